/* Gathers what is wrong with a record's fields, and raises it as one ValidationError. */
#ifndef DB_COLLECTIONS_PROBLEMS_H
#define DB_COLLECTIONS_PROBLEMS_H

#include "db/transaction/transaction.h"

void problems_clear(struct transaction *transaction);

/* Only a field's first problem is kept. */
void problems_add(struct transaction *transaction, const char *field, const char *problem);

bool problems_any(const struct transaction *transaction);

/* "title is required; score must be an integer". It lasts until the next problem is added. */
const char *problems_text(struct transaction *transaction);

_Noreturn void problems_raise(struct transaction *transaction);

/* Raises for one problem alone. */
_Noreturn void problem_raise(struct transaction *transaction, const char *field, const char *problem);

#endif

/* Objects that the collector has condemned and not yet deleted. No commit may write or refer to one. */
#ifndef DB_TRANSACTION_CONDEMNED_H
#define DB_TRANSACTION_CONDEMNED_H

#include "db/transaction/records.h"
#include "db/wire/condemned.h"

static inline bool object_condemned(struct transaction *transaction, uint64_t id)
{
    struct held_key room;

    return records_get(transaction, SENTENCE_KEY, READ_UNCHECKED) != NULL &&
           block_lists(records_get(transaction, block_key(&room, id), READ_UNCHECKED), id);
}

#endif

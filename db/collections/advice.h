/* Tells the developer which index a wasteful query lacks. */
#ifndef DB_COLLECTIONS_ADVICE_H
#define DB_COLLECTIONS_ADVICE_H

#include "db/collections/plan.h"

/* Logs a warning, unless this process has given the same advice before. It names fields, and never values. */
void advise_index(gem_query *query, const struct plan *plan, int64_t scanned);

#endif

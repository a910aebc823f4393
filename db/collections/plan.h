/* Chooses how to answer a query. Only its speed depends on the choice. */
#ifndef DB_COLLECTIONS_PLAN_H
#define DB_COLLECTIONS_PLAN_H

#include "db/collections/streams.h"

enum {
    ACCESS_LIMIT = 4
};

struct plan {
    /* Without the terms that have one value, and ending with the id. Empty if any order will do, or a search
     * ranks. */
    struct term order[ORDER_LIMIT];
    int order_count;

    uint64_t words; /* the index of words that a search reads, in place of any access; or 0 */
    /* Several are each in the order of ids, and a record must be in them all. */
    struct access accesses[ACCESS_LIMIT];
    int access_count;
    bool sorts;        /* the records do not come in that order */
    uint32_t to_check; /* a bit for each condition that only the record can tell */
    int summed_part;   /* the first access's part that has the field to be summed; or -1 */
};

/* Unless NULL, `summed` is a field that it would be good to find in the index. */
struct plan plan_choose(gem_query *query, bool needs_order, const struct declared_field *summed);

/* Appends the plan in words. */
void plan_explain(struct buffer *text, const gem_query *query, const struct plan *plan);

/* Appends the fields of an index that would serve the query, or nothing if none would. */
void plan_suggest(struct buffer *text, const gem_query *query, const struct plan *plan);

#endif

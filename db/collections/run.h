/* Carries a plan out, one record at a time. */
#ifndef DB_COLLECTIONS_RUN_H
#define DB_COLLECTIONS_RUN_H

#include "db/collections/plan.h"

struct run;

/* Unless needs_order is set or the query has a limit, an offset or a place, the records come in any order. */
struct run *run_start(gem_query *query, bool needs_order, const struct declared_field *summed);

/* False at the end. The entry has a suffix only if the plan has a summed part. */
bool run_next(struct run *run, struct stream_entry *entry);

/* How many records are left. A search with no conditions reads none of them. */
int64_t run_count(struct run *run);

const struct plan *run_plan(const struct run *run);

/* Frees a run, and gives back the memory that has been counted since it started. */
void run_end(struct run *run);

#endif

/*
 * Superseded versions that an old view still needs and that no longer fit in memory. For each key they are
 * older than any version in memory. No view outlives a stone, so what an earlier stone left here is simply
 * swept.
 */
#ifndef DB_STONE_HISTORY_H
#define DB_STONE_HISTORY_H

#include "db/stone/views.h"
#include "db/store/store.h"
#include "db/wire/key.h"

struct history;

struct history *history_new(TALLOC_CTX *owner, struct store *store);

/* Adds a version, inside the store's write transaction. Calls come in the order of superseded. */
void history_add(struct history *history, struct key key, struct sight version, uint64_t superseded);

/* False when the view has no need to look here. */
bool history_concerns(const struct history *history, uint64_t view);

/* Inside a read of the store: what the view saw, if a later commit superseded it. */
bool history_find(struct history *history, struct key key, uint64_t view, bool whole, struct sight *sight);

/* Inside a read of the store: the first key in the range, in that direction, that has any history. */
bool history_seek(struct history *history, struct range range, bool reverse, struct held_key *found);

/* Visits the next few records that a view needs. position starts empty. False when there are no more. */
typedef void record_visitor(void *data, struct slice record);
bool history_visit_needed(struct history *history, const struct views *views, struct buffer *position,
                          record_visitor *visit, void *data);

/* Deletes a little of what no view needs. Returns how many milliseconds to wait before calling again. */
int history_sweep(struct history *history, const struct views *views);

#endif

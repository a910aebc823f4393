/*
 * Superseded versions on disk. Those that a session's old view needs spill here when they no longer fit in
 * memory. Those that retained views need are saved with the batch that supersedes them, so they survive a
 * crash.
 */
#ifndef DB_STONE_HISTORY_H
#define DB_STONE_HISTORY_H

#include "db/stone/history_usage.h"
#include "db/stone/views.h"
#include "db/store/store.h"
#include "db/wire/key.h"

struct history;

/* A version, and the commit that superseded it. */
struct old_version {
    struct key key;
    struct sight sight;
    uint64_t superseded;
};

/*
 * At first only views from the recovered commit on count as whole. history_trust extends that back to the
 * oldest retained view, whose history the previous stone stored durably.
 */
struct history *history_new(TALLOC_CTX *owner, struct store *store, uint64_t recovered);
void history_trust(struct history *history, uint64_t retained);

/* Puts a version in the tree, inside the store's write transaction, on any thread. */
void history_store(struct store *store, const struct old_version *version, struct buffer *scratch);

/* Adds a version that is about to be stored to the usage, and returns its bytes. Call it once for each. */
size_t history_count(struct history *history, const struct old_version *version);

/* What the tree holds. What an earlier stone stored is added as the first sweep comes to it. */
const struct history_usage *history_usage(const struct history *history);

/* Notes that a batch which stored versions has become durable. */
void history_note_saved(struct history *history);

enum fate {
    FATE_SPILLED,
    FATE_SAVED, /* it was in the tree already */
    FATE_FORGOTTEN
};

/* Notes that a version has left memory. Calls come in the order of superseded. */
void history_note_gone(struct history *history, uint64_t superseded, enum fate fate);

/* Whether every version superseded since the view is still kept somewhere. */
bool history_is_whole(const struct history *history, uint64_t view);

/* Whether the view may need a version that is only in the history tree. */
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

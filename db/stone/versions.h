/*
 * The versioned map: what any live view sees, and what has changed since it.
 *
 * A key is in memory from its first write until that write is durable and no view needs what it superseded,
 * or that has spilled to the history tree. So the writer only ever changes keys whose truth is in memory, and
 * a key that is in neither place has not changed since any live view.
 */
#ifndef DB_STONE_VERSIONS_H
#define DB_STONE_VERSIONS_H

#include "db/stone/cache.h"
#include "db/stone/history.h"
#include "db/wire/record.h"

struct versions;

/* Who is asking: a view, and a session (0 for none) whose commits up to a sequence number it has seen too. */
struct viewpoint {
    uint64_t view;
    uint32_t session;
    uint64_t sequence;
};

/* It only reads the cache, whose newest commit must be the recovered one. */
struct versions *versions_new(TALLOC_CTX *owner, struct store *store, struct history *history,
                              struct cache *cache, size_t memory_limit);

/* Whether a commit that the viewpoint has not seen wrote the key, or a key of the range, which it names. */
bool versions_key_changed(struct versions *versions, struct key key, struct viewpoint viewpoint);
bool versions_range_changed(struct versions *versions, struct range range, struct viewpoint viewpoint,
                            struct held_key *changed);

/* The same for any of an object's state. */
bool versions_object_changed(struct versions *versions, uint64_t id, struct viewpoint viewpoint);

/* The key's newest record, which the caller releases; or NULL. */
struct record *versions_get(struct versions *versions, struct key key);

/* The sum that the key's newest record begins with. */
int64_t versions_sum(struct versions *versions, struct key key);

/* Takes over the record; NULL deletes. writer.view is the commit's number. Call it before cache_write. */
void versions_write(struct versions *versions, struct key key, struct record *record,
                    struct viewpoint writer);

struct scan {
    struct range range;
    bool reverse;
    bool whole_first; /* the record at range.from is wanted whatever its size */
    size_t steps;     /* how many keys to look at, counting those that the view cannot see */
    /* Called for each record that the view sees. Returning false ends the scan. */
    bool (*found)(void *data, struct key key, const struct sight *sight);
    void *data;
};

/* Scans a view, and says how far it got: range.from up to *stop, or in reverse, *stop up to range.to. */
void versions_scan(struct versions *versions, uint64_t view, const struct scan *scan, struct held_key *stop);

/*
 * Brings what was read from the store up to the newest commit. floor was durable when that read began, and no
 * later version may have left memory since. The run ends early once memory has added limit bytes to it. It
 * borrows from both, and lasts until the versions next change.
 */
void versions_overlay(struct versions *versions, const struct run *stored, uint64_t floor, size_t limit,
                      struct run *run);

/* Visits, in order, the keys that a commit which is not durable yet, or a later one, wrote. False if visit
 * was. */
bool versions_visit_written(struct versions *versions, uint64_t commit,
                            bool (*visit)(void *data, struct key key), void *data);

/* Visits each superseded record in memory that a view needs. */
void versions_visit_needed(struct versions *versions, const struct views *views, record_visitor *visit,
                           void *data);

/* Whether writes have run so far ahead of reclaiming and spilling that they must wait (invariant 8). */
bool versions_overfull(const struct versions *versions);

/* Bytes written since the last versions_take_changes. */
size_t versions_unwritten(const struct versions *versions);

/* Appends a struct change for each key written since the last call. What it points to stays until it is
 * durable. */
void versions_take_changes(struct versions *versions, struct buffer *changes);

/*
 * Appends a struct old_version for each version that the retained views need, and that no batch has saved.
 * They stay put until the commit newest is durable.
 */
void versions_take_history(struct versions *versions, uint64_t retained, uint64_t newest,
                           struct buffer *saved);

/*
 * Frees versions that no view needs, and past the memory limit spills those that are. True if more is to do.
 */
bool versions_reclaim(struct versions *versions, const struct views *views);

/* Part of stone_audit. The more keys are in memory, the more calls it lets pass between checks. */
void versions_audit(struct versions *versions, uint64_t batched);

#endif

/* Reads ranges of keys, merging the versions in memory with the current records and the history on disk. */
#include "db/core/audit.h"
#include "db/core/gauges.h"
#include "db/stone/version_map.h"
#include "db/store/repository.h"

enum {
    CHAIN_LIMIT = 512,   /* versions of one key: a block has room for no more */
    DELETION_STEPS = 512 /* keys that are looked at to find a range's last deletion */
};

/* Where a scan stands in each of the three places that hold keys. */
struct merge {
    struct versions *versions;
    const struct scan *scan;
    uint64_t view;
    /*
     * A key whose last write is no later than this is in memory only for the sake of older views. The store
     * has what this view sees of it (rule 4), so the scan passes over the entry, and never meets such a
     * deleted key.
     */
    uint64_t stored_through;
    struct entry *entry;
    bool has_item;
    struct store_item item;
    bool has_past;
    struct held_key past;
};

static void consider(const struct merge *merge, struct key key, bool *any, struct key *first)
{
    if (!range_has(merge->scan->range, key))
        return;
    if (!*any || (key_compare(key, *first) < 0) != merge->scan->reverse)
        *first = key;
    *any = true;
}

static bool next_key(const struct merge *merge, struct key *key)
{
    bool any = false;

    if (merge->entry != NULL)
        consider(merge, merge->entry->in_map.node.key, &any, key);
    if (merge->has_item)
        consider(merge, key_of_stored(merge->item.key), &any, key);
    if (merge->has_past)
        consider(merge, merge->past.key, &any, key);
    return any;
}

static bool entry_is_at(const struct merge *merge, struct key key)
{
    return merge->entry != NULL && key_compare(merge->entry->in_map.node.key, key) == 0;
}

static bool item_is_at(const struct merge *merge, struct key key)
{
    return merge->has_item && key_compare(key_of_stored(merge->item.key), key) == 0;
}

static bool past_is_at(const struct merge *merge, struct key key)
{
    return merge->has_past && key_compare(merge->past.key, key) == 0;
}

static struct sight look(struct merge *merge, struct key key)
{
    bool whole = merge->scan->whole_first && key_compare(key, merge->scan->range.from) == 0;
    struct sight sight = {0};

    if (past_is_at(merge, key) && history_find(merge->versions->history, key, merge->view, whole, &sight))
        return sight;
    if (entry_is_at(merge, key)) {
        const struct version *version = merge->entry->newest;
        while (version->commit > merge->view && version->older != NULL)
            version = version->older;
        sight = sight_of_version(version);
        sight.large = !whole && sight.bytes.size > STORE_SMALL_VALUE;
    } else if (item_is_at(merge, key)) {
        sight = sight_of_item(merge->versions->store, &merge->item, whole);
    }
    return sight;
}

static void move_past(struct merge *merge, struct key key)
{
    struct range rest = merge->scan->range;
    bool reverse = merge->scan->reverse;
    struct held_key next;

    if (entry_is_at(merge, key))
        merge->entry = keymap_step_above(merge->entry, rest, reverse, merge->stored_through);
    if (item_is_at(merge, key))
        merge->has_item = store_step(merge->versions->store, TREE_RECORDS, reverse, &merge->item);
    if (past_is_at(merge, key)) {
        if (reverse)
            rest.to = key;
        else
            rest.from = key_hold_next(&next, key);
        merge->has_past = history_seek(merge->versions->history, rest, reverse, &merge->past);
    }
}

void versions_scan(struct versions *versions, uint64_t view, const struct scan *scan, struct held_key *stop)
{
    struct merge merge;
    struct stored_key room;
    struct key key;
    bool wanted = true;

    store_read_begin(versions->store);
    merge.versions = versions;
    merge.scan = scan;
    merge.view = view;
    merge.stored_through = view < versions->durable ? view : versions->durable;
    merge.entry = keymap_start_above(&versions->entries, scan->range, scan->reverse, merge.stored_through);
    merge.has_item = store_seek(versions->store, TREE_RECORDS,
                                stored_key_of(&room, scan->reverse ? scan->range.to : scan->range.from),
                                scan->reverse, &merge.item);
    merge.has_past = history_concerns(versions->history, view) &&
                     history_seek(versions->history, scan->range, scan->reverse, &merge.past);

    bool more = next_key(&merge, &key);
    for (size_t step = 0; more && wanted && step < scan->steps; step++) {
        struct sight sight = look(&merge, key_hold(stop, key));
        gauge_add(&gauges->keys_examined, 1);
        if (sight.present)
            wanted = scan->found(scan->data, stop->key, &sight);
        move_past(&merge, stop->key);
        more = next_key(&merge, &key);
    }
    if (!more)
        key_hold(stop, scan->reverse ? scan->range.from : scan->range.to);
    else if (!scan->reverse)
        key_hold(stop, key);
    store_read_end(versions->store);
}

/* No earlier than the last deletion in the range that an overlay above floor leaves out. */
static uint64_t last_deletion(struct versions *versions, struct range range, uint64_t floor)
{
    uint64_t last = versions->last_deletion_gone;
    int steps = 0;

    for (struct entry *entry = keymap_start_above(&versions->entries, range, false, last); entry != NULL;
         entry = keymap_step_above(entry, range, false, last)) {
        if (++steps > DELETION_STEPS)
            return floor;
        if (entry->newest->record == NULL && entry->newest->commit <= floor && entry->newest->commit > last)
            last = entry->newest->commit;
    }
    return last;
}

/* Adds the versions that the views from floor on see, and returns about how many bytes they take. */
static size_t add_versions(struct run *run, const struct entry *entry, uint64_t floor)
{
    const struct version *each = entry->newest;
    size_t bytes = 0;

    for (int count = 1;; count++, each = each->older) {
        struct sight sight = sight_of_version(each);
        struct block_version version =
            version_of(entry->in_map.node.key, each->commit, sight.present ? &sight.bytes : NULL);
        const struct version *older = each->older;
        bytes += version.key.size + version.bytes.size + RECORD_OVERHEAD;
        /* The commit 0 says that the store had no record, so any deletion had left memory. */
        if (older != NULL && older->record == NULL && older->commit == 0)
            version.older = OLDER_NOTHING;
        else if (older != NULL && each->commit > floor && count < CHAIN_LIMIT && bytes < BLOCK_SIZE)
            version.older = OLDER_FOLLOWS;
        run_add(run, &version);
        if (older == NULL || version.older != OLDER_FOLLOWS)
            return bytes;
    }
}

void versions_overlay(struct versions *versions, const struct run *stored, uint64_t floor, size_t limit,
                      struct run *run)
{
    struct entry *entry = keymap_start_above(&versions->entries, stored->range, false, floor);
    size_t next = 0;
    size_t added = 0;

    REQUIRE(versions->durable <= floor); /* rule 11 */
    run->range = stored->range;
    run->versions.size = 0;
    while (entry != NULL || next < run_count(stored)) {
        int order = entry == NULL ? 1
                    : next == run_count(stored)
                        ? -1
                        : key_compare(entry->in_map.node.key, run_versions(stored)[next].key);
        if (order > 0) {
            run_add(run, &run_versions(stored)[next++]);
        } else if (added > limit) {
            run->range.to = entry->in_map.node.key;
            break;
        } else {
            added += add_versions(run, entry, floor);
            entry = keymap_step_above(entry, stored->range, false, floor);
            next += order == 0;
        }
    }
    run->since = last_deletion(versions, run->range, floor);
}

bool versions_visit_written(struct versions *versions, uint64_t commit,
                            bool (*visit)(void *data, struct key key), void *data)
{
    struct range all = {key_of(0), KEY_END};
    struct entry *entry = keymap_start_above(&versions->entries, all, false, commit - 1);

    while (entry != NULL && visit(data, entry->in_map.node.key))
        entry = keymap_step_above(entry, all, false, commit - 1);
    return entry == NULL;
}

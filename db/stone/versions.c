/* Recent versions in memory, merged with the current records and the history on disk. */
#include "db/stone/versions.h"

#include <bsd/sys/queue.h>
#include <stdlib.h>

#include "db/core/audit.h"
#include "db/core/gauges.h"
#include "db/core/log.h"
#include "db/stone/recent_records.h"
#include "db/store/repository.h"
#include "db/wire/keymap.h"

enum {
    RECLAIM_STEP = 16384,
    SPILL_STEP = 2048,
    SPILL_STEP_BYTES = 1 << 20,
    SPILL_LAG_LIMIT = 32 << 20,
    AUDITED_KEYS_PER_CALL = 4 /* on average */
};

struct version {
    struct version *older;
    struct entry *entry;
    struct record *record;
    uint64_t commit;
    uint64_t older_saved_in; /* the last commit of the batch that saves the older version, or 0 */
    STAILQ_ENTRY(version) in_order;
};

struct entry {
    struct stamped_node in_map; /* its stamp is the commit of the newest version */
    struct version *newest;
    uint32_t writer;          /* the session that wrote the newest version */
    uint64_t writer_sequence; /* and its number for that commit */
    uint64_t before_writer;   /* the newest commit by any other session */
    bool unwritten;
    SLIST_ENTRY(entry) next_unwritten;
};

struct versions {
    struct store *store;
    struct history *history;
    struct keymap entries;
    uint64_t durable; /* as of the last versions_reclaim, so it may lag */
    struct recent_records *recent;
    STAILQ_HEAD(, version) superseding; /* every version that has an older one, in commit order */
    struct version *last_saved;         /* in that list: how far saving has come. NULL for its start */
    uint64_t saved_for;                 /* the oldest retained view when last_saved was set */
    struct buffer scratch;
    SLIST_HEAD(, entry) unwritten;
    size_t unwritten_bytes;
    size_t memory;
    size_t memory_limit;
    size_t audits_skipped;
};

static size_t version_cost(const struct version *version)
{
    return sizeof *version + sizeof(struct entry) + version->entry->in_map.node.key.size +
           record_cost(version->record);
}

static void free_version(struct version *version)
{
    record_release(version->record);
    free(version);
}

static void free_chain(void *item)
{
    const struct entry *entry = item;

    for (struct version *version = entry->newest, *older; version != NULL; version = older) {
        older = version->older;
        free_version(version);
    }
}

static int free_versions(struct versions *versions)
{
    keymap_clear(&versions->entries, free_chain);
    return 0;
}

struct versions *versions_new(TALLOC_CTX *owner, struct store *store, struct history *history,
                              size_t memory_limit)
{
    struct versions *versions = must(talloc(owner, struct versions));

    *versions = (struct versions){.store = store,
                                  .history = history,
                                  .entries.stamped = true,
                                  .memory_limit = memory_limit,
                                  .scratch.owner = versions};
    versions->recent = recent_records_new(versions);
    STAILQ_INIT(&versions->superseding);
    talloc_set_destructor(versions, free_versions);
    return versions;
}

static bool entry_changed(const struct entry *entry, struct viewpoint viewpoint)
{
    bool own = viewpoint.session != 0 && entry->writer == viewpoint.session &&
               entry->writer_sequence <= viewpoint.sequence;

    return (own ? entry->before_writer : entry->newest->commit) > viewpoint.view;
}

static bool changed_in_history(struct versions *versions, struct range range, uint64_t view,
                               struct held_key *changed)
{
    struct held_key after;
    struct sight sight;
    bool found = false;

    store_read_begin(versions->store);
    while (!found && history_seek(versions->history, range, false, changed)) {
        gauge_add(&gauges->keys_examined, 1);
        found = history_find(versions->history, changed->key, view, false, &sight);
        range.from = key_hold_next(&after, changed->key);
    }
    store_read_end(versions->store);
    return found;
}

bool versions_key_changed(struct versions *versions, struct key key, struct viewpoint viewpoint)
{
    const struct entry *entry = keymap_find(&versions->entries, key);
    struct held_key next;
    struct held_key changed;

    if (entry != NULL && entry_changed(entry, viewpoint))
        return true;
    return history_concerns(versions->history, viewpoint.view) &&
           changed_in_history(versions, (struct range){key, key_hold_next(&next, key)}, viewpoint.view,
                              &changed);
}

bool versions_range_changed(struct versions *versions, struct range range, struct viewpoint viewpoint,
                            struct held_key *changed)
{
    for (struct entry *entry = keymap_start_above(&versions->entries, range, false, viewpoint.view);
         entry != NULL; entry = keymap_step_above(entry, range, false, viewpoint.view)) {
        gauge_add(&gauges->keys_examined, 1);
        if (entry_changed(entry, viewpoint)) {
            key_hold(changed, entry->in_map.node.key);
            return true;
        }
    }
    return history_concerns(versions->history, viewpoint.view) &&
           changed_in_history(versions, range, viewpoint.view, changed);
}

bool versions_object_changed(struct versions *versions, uint64_t id, struct viewpoint viewpoint)
{
    struct held_key changed;

    return versions_key_changed(versions, key_of(id), viewpoint) ||
           versions_range_changed(versions, range_of_contents(id), viewpoint, &changed);
}

static struct sight sight_of_item(struct store *store, struct store_item *item, bool whole)
{
    if (whole)
        store_complete(store, TREE_RECORDS, item);

    struct reader reader = reader_of(item->value);
    uint64_t commit = read_varint(&reader);
    return (struct sight){true, item->large, commit, read_rest(&reader)};
}

static struct sight sight_of_version(const struct version *version)
{
    if (version->record == NULL)
        return (struct sight){.commit = version->commit};
    return (struct sight){true, false, version->commit, record_slice(version->record)};
}

static struct record *load(struct versions *versions, struct key key, uint64_t *commit)
{
    struct stored_key room;
    struct store_item item;
    struct record *record = recent_records_find(versions->recent, key, commit);

    if (record != NULL)
        return record;
    *commit = 0;
    store_read_begin(versions->store);
    if (store_find(versions->store, TREE_RECORDS, stored_key_of(&room, key), &item)) {
        struct sight sight = sight_of_item(versions->store, &item, true);
        record = record_new(sight.bytes);
        *commit = sight.commit;
    }
    store_read_end(versions->store);
    return record;
}

struct record *versions_get(struct versions *versions, struct key key)
{
    const struct entry *entry = keymap_find(&versions->entries, key);
    uint64_t commit;

    return entry != NULL ? record_hold(entry->newest->record) : load(versions, key, &commit);
}

int64_t versions_sum(struct versions *versions, struct key key)
{
    struct record *record = versions_get(versions, key);
    int64_t sum = record_sum(record);

    record_release(record);
    return sum;
}

static void push_version(struct versions *versions, struct entry *entry, struct record *record,
                         uint64_t commit)
{
    struct version *version = must(malloc(sizeof *version));

    AUDIT(entry->newest == NULL || entry->newest->commit <= commit); /* rule 3 */
    *version = (struct version){.older = entry->newest, .entry = entry, .record = record, .commit = commit};
    entry->newest = version;
    versions->memory += version_cost(version);
}

void versions_write(struct versions *versions, struct key key, struct record *record, struct viewpoint writer)
{
    struct entry *entry = keymap_find(&versions->entries, key);

    if (entry == NULL) {
        uint64_t commit;
        struct record *stored = load(versions, key, &commit);
        entry = keymap_add(&versions->entries, key, sizeof *entry);
        push_version(versions, entry, stored, commit);
    }
    if (entry->writer != writer.session)
        entry->before_writer = entry->newest->commit;
    entry->writer = writer.session;
    entry->writer_sequence = writer.sequence;
    push_version(versions, entry, record, writer.view);
    keymap_stamp(entry, writer.view);
    STAILQ_INSERT_TAIL(&versions->superseding, entry->newest, in_order);

    versions->unwritten_bytes += version_cost(entry->newest);
    if (!entry->unwritten) {
        entry->unwritten = true;
        SLIST_INSERT_HEAD(&versions->unwritten, entry, next_unwritten);
    }
}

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

void versions_visit_needed(struct versions *versions, const struct views *views, record_visitor *visit,
                           void *data)
{
    const struct version *each;

    STAILQ_FOREACH(each, &versions->superseding, in_order)
    {
        if (each->older->record != NULL && views_need(views, each->older->commit, each->commit))
            visit(data, record_slice(each->older->record));
    }
}

bool versions_overfull(const struct versions *versions)
{
    return versions->memory > versions->memory_limit + SPILL_LAG_LIMIT;
}

size_t versions_unwritten(const struct versions *versions)
{
    return versions->unwritten_bytes;
}

void versions_take_changes(struct versions *versions, struct buffer *changes)
{
    struct entry *entry;

    SLIST_FOREACH (entry, &versions->unwritten, next_unwritten) {
        struct change change = {entry->in_map.node.key, entry->newest->record, entry->newest->commit};
        buffer_add(changes, &change, sizeof change);
        entry->unwritten = false;
    }
    SLIST_INIT(&versions->unwritten);
    versions->unwritten_bytes = 0;
}

static struct old_version older_than(const struct version *version)
{
    return (struct old_version){version->entry->in_map.node.key, sight_of_version(version->older),
                                version->commit};
}

void versions_take_history(struct versions *versions, uint64_t retained, uint64_t newest,
                           struct buffer *saved)
{
    if (retained < versions->saved_for)
        versions->last_saved = NULL;
    versions->saved_for = retained;
    if (retained >= newest)
        return;
    for (struct version *each = versions->last_saved != NULL ? STAILQ_NEXT(versions->last_saved, in_order)
                                                             : STAILQ_FIRST(&versions->superseding);
         each != NULL; each = STAILQ_NEXT(each, in_order)) {
        if (each->commit > retained && each->older_saved_in == 0) {
            struct old_version old = older_than(each);
            buffer_add(saved, &old, sizeof old);
            history_count(versions->history, &old);
            each->older_saved_in = newest;
        }
        versions->last_saved = each;
    }
}

/* Drops the version that was superseded first, and its key too if only the newest version is then left. */
static void drop_oldest(struct versions *versions)
{
    struct version *first = STAILQ_FIRST(&versions->superseding);
    struct entry *entry = first->entry;

    REQUIRE(first->commit <= versions->durable && first->older->older == NULL); /* rule 5 */
    STAILQ_REMOVE_HEAD(&versions->superseding, in_order);
    if (versions->last_saved == first)
        versions->last_saved = NULL;
    versions->memory -= version_cost(first->older);
    free_version(first->older);
    first->older = NULL;
    if (first == entry->newest) {
        recent_records_note(versions->recent, entry->in_map.node.key, first->record, first->commit);
        versions->memory -= version_cost(first);
        free_version(first);
        keymap_delete(&versions->entries, entry);
    }
}

bool versions_reclaim(struct versions *versions, const struct views *views)
{
    const struct version *first;
    size_t spilled = 0;
    size_t spilled_bytes = 0;
    bool more = false;

    versions->durable = views->durable;
    for (size_t step = 0; (first = STAILQ_FIRST(&versions->superseding)) != NULL; step++) {
        bool saved = first->older_saved_in != 0;
        bool wanted = (saved ? sessions_need : views_need)(views, first->older->commit, first->commit);
        if (first->commit > views->durable || first->older_saved_in > views->durable ||
            (wanted && versions->memory <= versions->memory_limit))
            break;

        bool needed = wanted && !saved;
        more = step == RECLAIM_STEP || spilled == SPILL_STEP || spilled_bytes >= SPILL_STEP_BYTES ||
               (needed && spilled == 0 && !store_try_begin(versions->store));
        if (more)
            break;
        if (needed) {
            struct old_version old = older_than(first);
            history_store(versions->store, &old, &versions->scratch);
            spilled_bytes += history_count(versions->history, &old);
            spilled++;
        }
        history_note_gone(versions->history, first->commit,
                          needed  ? FATE_SPILLED
                          : saved ? FATE_SAVED
                                  : FATE_FORGOTTEN);
        drop_oldest(versions);
    }
    if (spilled > 0)
        store_commit(versions->store);
    return more;
}

/* Rule 4. A damaged page proves nothing. */
static bool store_agrees(struct versions *versions, const struct entry *entry)
{
    struct sight kept = sight_of_version(entry->newest);
    struct sight stored = {.commit = kept.commit};
    struct stored_key room;
    struct store_item item;

    store_risk_begin();
    store_read_begin(versions->store);
    if (store_find(versions->store, TREE_RECORDS, stored_key_of(&room, entry->in_map.node.key), &item))
        stored = sight_of_item(versions->store, &item, false);

    bool agrees =
        stored.present == kept.present && stored.commit == kept.commit &&
        (stored.large ? stored.bytes.size <= kept.bytes.size : stored.bytes.size == kept.bytes.size) &&
        (stored.bytes.size == 0 || memcmp(stored.bytes.data, kept.bytes.data, stored.bytes.size) == 0);
    store_read_end(versions->store);
    return !store_risk_end() || agrees;
}

void versions_audit(struct versions *versions, uint64_t batched)
{
    const struct version *each;
    size_t memory = 0;
    size_t superseding = 0;
    uint64_t last = 0;

    if (versions->audits_skipped++ < versions->entries.count / AUDITED_KEYS_PER_CALL)
        return;
    versions->audits_skipped = 0;
    for (struct entry *entry = keymap_first(&versions->entries); entry != NULL; entry = keymap_next(entry)) {
        const struct stamped_node *parent = (struct stamped_node *)RB_PARENT(&entry->in_map.node, links);
        AUDIT(entry->in_map.stamp == entry->newest->commit &&
              entry->in_map.stamp <= entry->in_map.subtree_stamp);
        AUDIT(parent == NULL || entry->in_map.subtree_stamp <= parent->subtree_stamp);
        AUDIT(entry->newest->older != NULL && entry->unwritten == (entry->newest->commit > batched));
        AUDIT(entry->newest->commit > versions->durable || store_agrees(versions, entry));
        for (each = entry->newest; each != NULL; each = each->older) {
            memory += version_cost(each);
            superseding += each->older != NULL;
        }
    }
    STAILQ_FOREACH(each, &versions->superseding, in_order)
    {
        AUDIT(each->older != NULL && each->commit >= last);
        last = each->commit;
        superseding--;
    }
    AUDIT(memory == versions->memory && superseding == 0);
}

/* Recent versions in memory: adding them, checking commits against them, and letting them go. */
#include "db/stone/versions.h"

#include <stdlib.h>

#include "db/core/audit.h"
#include "db/core/gauges.h"
#include "db/core/log.h"
#include "db/stone/version_map.h"
#include "db/store/repository.h"

enum {
    RECLAIM_STEP = 16384,
    SPILL_STEP = 2048,
    SPILL_STEP_BYTES = 1 << 20,
    SPILL_LAG_LIMIT = 32 << 20,
    AUDITED_KEYS_PER_CALL = 4 /* on average */
};

static size_t version_cost(const struct version *version)
{
    return sizeof *version + offsetof(struct entry, first_two) + version->entry->in_map.node.key.size +
           record_cost(version->record);
}

static void free_version(struct version *version)
{
    const struct version *in_entry = version->entry->first_two;

    record_release(version->record);
    if (version != &in_entry[0] && version != &in_entry[1])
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
                              struct cache *cache, size_t memory_limit)
{
    struct versions *versions = must(talloc(owner, struct versions));

    *versions = (struct versions){.store = store,
                                  .history = history,
                                  .cache = cache,
                                  .last_deletion_gone = cache_shared(cache)->header->newest,
                                  .entries = {.stamped = true, .keeps_index = true},
                                  .memory_limit = memory_limit,
                                  .scratch.owner = versions};
    STAILQ_INIT(&versions->superseding);
    STAILQ_INIT(&versions->unwritten);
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

/* The record of a key that is not in memory. A key is usually read before it is written, so the cache has it.
 */
static struct record *load(struct versions *versions, struct key key, uint64_t *commit)
{
    struct cache_reader reader = {.view = UINT64_MAX, .hints = &versions->hints};
    struct sighting sighting;
    struct stored_key room;
    struct store_item item;
    struct record *record = NULL;
    enum cache_answer answer = page_cache_get(cache_shared(versions->cache), &reader, key, &sighting);

    *commit = 0;
    if (answer == CACHE_NONE)
        return NULL;
    if (answer == CACHE_FOUND && !sighting.large) {
        *commit = sighting.commit;
        return record_new(sighting.bytes);
    }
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
    struct version *version = entry->newest == NULL                   ? &entry->first_two[0]
                              : entry->newest == &entry->first_two[0] ? &entry->first_two[1]
                                                                      : must(malloc(sizeof *version));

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
        STAILQ_INSERT_TAIL(&versions->unwritten, entry, next_unwritten);
    }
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

    STAILQ_FOREACH(entry, &versions->unwritten, next_unwritten)
    {
        struct change change = {entry->in_map.node.key, entry->newest->record, entry->newest->commit};
        buffer_add(changes, &change, sizeof change);
        entry->unwritten = false;
    }
    STAILQ_INIT(&versions->unwritten);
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
    if (first->record == NULL)
        versions->last_deletion_gone = first->commit;
    versions->memory -= version_cost(first->older);
    free_version(first->older);
    first->older = NULL;
    if (first == entry->newest) {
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

/* Rule 10. */
static bool cache_agrees(struct versions *versions, const struct entry *entry)
{
    struct sighting cached;

    for (const struct version *each = entry->newest, *newer = NULL; each != NULL;
         newer = each, each = each->older) {
        struct cache_reader reader = {.view = newer != NULL ? each->commit : UINT64_MAX,
                                      .hints = &versions->hints};
        struct sight kept = sight_of_version(each);
        if (each->commit == 0 || (newer != NULL && newer->commit == each->commit))
            continue;

        enum cache_answer answer =
            page_cache_get(cache_shared(versions->cache), &reader, entry->in_map.node.key, &cached);
        if (answer == CACHE_MISSING || answer == CACHE_TOO_YOUNG)
            return answer == CACHE_MISSING || newer != NULL;
        if (kept.present != (answer == CACHE_FOUND) ||
            (kept.present &&
             (cached.commit != kept.commit ||
              (!cached.large && (cached.bytes.size != kept.bytes.size ||
                                 memcmp(cached.bytes.data, kept.bytes.data, kept.bytes.size) != 0)))))
            return false;
    }
    return true;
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
        AUDIT(cache_agrees(versions, entry));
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

/* Keeps a view's copies of records, and a session's of large ones. */
#include "db/session/copies.h"

#include "db/core/log.h"
#include "db/wire/block.h"

enum {
    /* The held copies are swept when they have doubled, from this many on, or grown by so many bytes. */
    SWEEP_FROM = 64,
    SWEEP_BYTES = 4 << 20
};

struct record_copy *copy_put(struct keymap *map, struct key key, uint64_t commit, struct record *record)
{
    struct record_copy *copy = keymap_find(map, key);

    if (copy == NULL)
        copy = keymap_add(map, key, sizeof *copy);
    record_release(copy->record);
    copy->record = record;
    copy->commit = commit;
    return copy;
}

static void release_copy(void *copy)
{
    record_release(((struct record_copy *)copy)->record);
}

void copies_free(struct keymap *map)
{
    if (map->count > 0)
        keymap_clear(map, release_copy);
}

void copies_sweep(struct view_copies *copies)
{
    if (copies->held.count == 0)
        return;
    for (struct record_copy *copy = keymap_first(&copies->held), *next; copy != NULL; copy = next) {
        next = keymap_next(copy);
        if (copy->record->holders == 1) {
            release_copy(copy);
            keymap_delete(&copies->held, copy);
        }
    }
    copies->held_after_sweep = copies->held.count;
    copies->bytes_since_sweep = 0;
}

static void retire(struct view_copies *copies, struct recent_copy *copy)
{
    if (copy->record->holders > 1) {
        copies->bytes_since_sweep += copy->record->size;
        copy_put(&copies->held, copy->key, copy->commit, copy->record);
    } else {
        record_release(copy->record);
    }
    if (copy->key.size > SHORT_SUBKEY)
        free((void *)copy->key.sub);
}

/* The copy that a new one replaces, or NULL. No limit counts these, so a view has only one large one. */
static struct recent_copy *choose_replaced(struct view_copies *copies, const struct record *record)
{
    struct recent_copy *oldest = copies->recent;

    for (size_t i = 0; record->size > BLOCK_RECORD_LIMIT && i < copies->recent_count; i++) {
        if (copies->recent[i].record->size > BLOCK_RECORD_LIMIT)
            return &copies->recent[i];
    }
    if (copies->recent_count < RECENT_COPIES)
        return NULL;
#pragma GCC unroll 8
    for (size_t i = 1; i < RECENT_COPIES; i++)
        oldest = copies->recent[i].used_at < oldest->used_at ? &copies->recent[i] : oldest;
    return oldest;
}

struct recent_copy *copies_add(struct view_copies *copies, struct key key, uint64_t commit,
                               struct record *record)
{
    struct recent_copy *copy = choose_replaced(copies, record);

    if (copy == NULL) {
        copy = &copies->recent[copies->recent_count++];
    } else {
        retire(copies, copy);
        if (copies->held.count > SWEEP_FROM + 2 * copies->held_after_sweep ||
            copies->bytes_since_sweep > SWEEP_BYTES)
            copies_sweep(copies);
    }

    uint8_t *subkey = key.size > SHORT_SUBKEY ? must(malloc(key.size)) : copy->short_subkey;
    copy->key = (struct key){key.id, key.size > 0 ? memcpy(subkey, key.sub, key.size) : subkey, key.size};
    copies->marks[copy - copies->recent] = copies_mark(key);
    copy->record = record;
    copy->commit = commit;
    copy->used_at = ++copies->uses;
    return copy;
}

void copies_age(struct view_copies *copies)
{
    while (copies->recent_count > 0)
        retire(copies, &copies->recent[--copies->recent_count]);
    memset(copies->marks, 0, sizeof copies->marks);
}

void copies_clear(struct view_copies *copies)
{
    copies_age(copies);
    copies_free(&copies->held);
    copies->held_after_sweep = copies->bytes_since_sweep = 0;
}

void large_records_clear(struct large_records *large)
{
    copies_free(&large->copies);
    TAILQ_INIT(&large->by_age);
    large->size = 0;
}

static int free_large(struct large_records *large)
{
    large_records_clear(large);
    return 0;
}

struct large_records *large_records_new(TALLOC_CTX *owner, size_t limit)
{
    struct large_records *large = must(talloc(owner, struct large_records));

    *large = (struct large_records){.limit = limit};
    TAILQ_INIT(&large->by_age);
    talloc_set_destructor(large, free_large);
    return large;
}

/* A record notes only one transaction that it is lent to, so a second gets a copy of its own. */
struct record *large_records_find(struct large_records *large, struct key key, uint64_t commit)
{
    struct record_copy *copy = keymap_find(&large->copies, key);

    if (copy == NULL || copy->commit != commit)
        return NULL;
    TAILQ_REMOVE(&large->by_age, copy, by_age);
    TAILQ_INSERT_TAIL(&large->by_age, copy, by_age);
    return copy->record->holders == 1 ? record_hold(copy->record) : record_new(record_slice(copy->record));
}

static size_t cost_of(struct key key, const struct record *record)
{
    return sizeof(struct record_copy) + key.size + record_cost(record);
}

static void forget(struct large_records *large, struct record_copy *copy)
{
    large->size -= cost_of(copy->node.key, copy->record);
    TAILQ_REMOVE(&large->by_age, copy, by_age);
    release_copy(copy);
    keymap_delete(&large->copies, copy);
}

void large_records_keep(struct large_records *large, struct key key, uint64_t commit, struct record *record)
{
    struct record_copy *copy = keymap_find(&large->copies, key);

    if (copy != NULL)
        forget(large, copy);
    if (cost_of(key, record) <= large->limit) {
        copy = copy_put(&large->copies, key, commit, record_hold(record));
        TAILQ_INSERT_TAIL(&large->by_age, copy, by_age);
        large->size += cost_of(key, record);
    }
    while (large->size > large->limit)
        forget(large, TAILQ_FIRST(&large->by_age));
}

/* The session's cache: an ordered map with known gaps, evicted by second chance. */
#include "db/session/cache.h"

#include "db/core/log.h"

enum {
    ENTRY_OVERHEAD = 32 /* malloc's, and a share of the map's index */
};

static size_t entry_cost(const struct cached *entry)
{
    return sizeof *entry + entry->node.key.size + ENTRY_OVERHEAD + record_cost(entry->record);
}

static void release_entry(void *item)
{
    record_release(((struct cached *)item)->record);
}

void cache_clear(struct cache *cache)
{
    keymap_clear(&cache->entries, release_entry);
    TAILQ_INIT(&cache->by_age);
    cache->size = 0;
}

static int free_cache(struct cache *cache)
{
    cache_clear(cache);
    return 0;
}

struct cache *cache_new(TALLOC_CTX *owner, size_t limit)
{
    struct cache *cache = must(talloc(owner, struct cache));

    *cache = (struct cache){.limit = limit};
    TAILQ_INIT(&cache->by_age);
    talloc_set_destructor(cache, free_cache);
    return cache;
}

static void forget(struct cache *cache, struct cached *entry)
{
    struct cached *previous = keymap_previous(entry);

    if (previous != NULL && !(entry->knowledge == KNOWN_ABSENT && entry->gap_follows))
        previous->gap_follows = false;
    cache->size -= entry_cost(entry);
    TAILQ_REMOVE(&cache->by_age, entry, by_age);
    release_entry(entry);
    keymap_delete(&cache->entries, entry);
}

void cache_trim(struct cache *cache)
{
    while (cache->size > cache->limit) {
        struct cached *oldest = TAILQ_FIRST(&cache->by_age);
        if (oldest->used) {
            oldest->used = false;
            TAILQ_REMOVE(&cache->by_age, oldest, by_age);
            TAILQ_INSERT_TAIL(&cache->by_age, oldest, by_age);
        } else {
            forget(cache, oldest);
        }
    }
}

static bool is_at(const struct cached *entry, struct key key)
{
    return entry != NULL && key_compare(entry->node.key, key) == 0;
}

/*
 * The last entry at or before the key. It is usually the key's own, which the index finds without a search.
 * Every write looks for its object's bookkeeping, and then it is usually the object's first.
 */
static struct cached *nearest_to(struct cache *cache, struct key key)
{
    struct cached *entry = keymap_find(&cache->entries, key);

    if (entry == NULL && key.size == 1 && key_is_bookkeeping(key))
        entry = keymap_find(&cache->entries, key_of(key.id));
    return entry != NULL ? entry : keymap_before(&cache->entries, key);
}

static bool is_settled(const struct cached *entry)
{
    return entry->knowledge == KNOWN_ABSENT || entry->knowledge == KNOWN_RECORD;
}

bool cache_get(struct cache *cache, struct key key, struct cached **entry)
{
    struct cached *nearest = nearest_to(cache, key);

    if (nearest == NULL)
        return false;
    nearest->used = true;
    *entry = is_at(nearest, key) ? nearest : NULL;
    return *entry != NULL ? is_settled(nearest) : nearest->gap_follows;
}

static enum seek_result seek_forward(struct cache *cache, struct range range, struct cached **found)
{
    struct cached *entry = nearest_to(cache, range.from);

    *found = NULL;
    if (!is_at(entry, range.from)) {
        if (entry == NULL || !entry->gap_follows)
            return SEEK_NEEDS_RANGE;
        entry->used = true;
        entry = keymap_next(entry);
    }
    for (; key_compare(entry->node.key, range.to) < 0; entry = keymap_next(entry)) {
        *found = entry;
        entry->used = true;
        if (entry->knowledge == KNOWN_RECORD)
            return SEEK_FOUND;
        if (entry->knowledge != KNOWN_ABSENT || !entry->gap_follows)
            return SEEK_NEEDS_RANGE;
    }
    entry->used = true;
    return SEEK_NONE;
}

static enum seek_result seek_backward(struct cache *cache, struct range range, struct cached **found)
{
    *found = NULL;
    for (struct cached *entry = keymap_before(&cache->entries, range.to); entry != NULL && entry->gap_follows;
         entry = keymap_previous(entry)) {
        int order = key_compare(entry->node.key, range.from);
        entry->used = true;
        if (order < 0 || (order == 0 && entry->knowledge == KNOWN_ABSENT))
            return SEEK_NONE;
        *found = entry;
        if (entry->knowledge != KNOWN_ABSENT)
            return entry->knowledge == KNOWN_RECORD ? SEEK_FOUND : SEEK_NEEDS_RECORD;
    }
    return SEEK_NEEDS_RANGE;
}

enum seek_result cache_seek(struct cache *cache, struct range range, bool reverse, struct cached **entry)
{
    return reverse ? seek_backward(cache, range, entry) : seek_forward(cache, range, entry);
}

/* The key's entry, made if need be. nearest is the last entry at or before it. */
static struct cached *entry_for(struct cache *cache, struct key key, struct cached *nearest, uint64_t commit)
{
    if (is_at(nearest, key))
        return nearest;

    struct cached *entry = keymap_add(&cache->entries, key, sizeof *entry);
    entry->gap_follows = nearest != NULL && nearest->gap_follows;
    entry->knowledge = entry->gap_follows ? KNOWN_ABSENT : KNOWN_NOTHING;
    entry->commit = commit;
    TAILQ_INSERT_TAIL(&cache->by_age, entry, by_age);
    cache->size += entry_cost(entry);
    return entry;
}

static void learn(struct cache *cache, struct cached *entry, const struct news *news)
{
    static const uint8_t knowledge_of[] = {
        [HOLDING_NOTHING] = KNOWN_ABSENT, [HOLDING_RECORD] = KNOWN_RECORD, [HOLDING_LARGE] = KNOWN_LARGE};

    cache->size -= entry_cost(entry);
    record_release(entry->record);
    entry->record = news->holding == HOLDING_RECORD ? record_new(news->bytes) : NULL;
    entry->knowledge = knowledge_of[news->holding];
    entry->commit = news->commit;
    cache->size += entry_cost(entry);
}

void cache_add(struct cache *cache, const struct news *news)
{
    struct cached *entry = entry_for(cache, news->key, nearest_to(cache, news->key), news->commit);

    if (entry->knowledge != KNOWN_RECORD)
        learn(cache, entry, news);
}

void cache_cover(struct cache *cache, struct range range, uint64_t view)
{
    const struct cached *end = entry_for(cache, range.to, nearest_to(cache, range.to), view);

    for (struct cached *entry = entry_for(cache, range.from, nearest_to(cache, range.from), view);
         entry != end; entry = keymap_next(entry)) {
        entry->gap_follows = true;
        if (entry->knowledge == KNOWN_NOTHING) {
            entry->knowledge = KNOWN_ABSENT;
            entry->commit = view;
        }
    }
}

void cache_update(struct cache *cache, const struct news *news, bool wanted)
{
    struct cached *nearest = nearest_to(cache, news->key);
    bool deleted = news->holding == HOLDING_NOTHING;

    if (!is_at(nearest, news->key) && (deleted || !(wanted || (nearest != NULL && nearest->gap_follows))))
        return;

    struct cached *entry = entry_for(cache, news->key, nearest, news->commit);
    learn(cache, entry, news);
    /* Left in place, a queue's removed elements would pile up in front of every look at its head. */
    if (deleted && entry->gap_follows) {
        const struct cached *previous = keymap_previous(entry);
        if (previous != NULL && previous->gap_follows)
            forget(cache, entry);
    }
}

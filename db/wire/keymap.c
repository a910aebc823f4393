/* The ordered map, on libbsd's red-black tree, and its hash index. */
#include "db/wire/keymap.h"

#include <stdlib.h>
#include <sys/random.h>

#include "db/core/log.h"

enum {
    CACHE_LINE = 64,
    INDEXED_FROM = 32,                          /* below it, the tree is as quick */
    BUCKET_SIZE = sizeof(struct keynode *) + 1, /* with its filter */
    GROWTH = 4,
    KEPT_BUCKETS = 65536,
    SHRINK_AT = 64 /* buckets for each key */
};

/* Clients choose keys, and must not be able to choose ones that share a bucket. */
static uint64_t seeds[2] = {0x9e3779b97f4a7c15, 0xbf58476d1ce4e5b9};

static __attribute__((constructor)) void choose_seeds(void)
{
    uint64_t chosen[2];

    if (getrandom(chosen, sizeof chosen, GRND_NONBLOCK) == sizeof chosen)
        memcpy(seeds, chosen, sizeof seeds);
}

static uint64_t mix(uint64_t a, uint64_t b)
{
    __uint128_t product = (__uint128_t)(a ^ seeds[0]) * (b ^ seeds[1]);

    return (uint64_t)product ^ (uint64_t)(product >> 64);
}

uint64_t key_hash(struct key key)
{
    uint64_t hash = mix(key.id, key.size);
    uint64_t tail = 0;
    size_t at = 0;

    for (; key.size - at >= sizeof hash; at += sizeof hash)
        hash = mix(hash, load_u64(key.sub + at));
    for (; at < key.size; at++)
        tail = tail << 8 | key.sub[at];
    return mix(hash, tail);
}

/*
 * Each bucket has a filter, with a bit set for each of its keys. The filters are small enough to stay in the
 * processor's cache, and spare most searches for an absent key a visit to any node. A bucket whose filter is
 * 0 is empty, whatever it holds.
 */
struct place {
    struct keynode **bucket;
    uint8_t *filter;
    uint8_t bit;
};

/* Keys that count upward, in their last byte or else in their id, get neighbouring buckets. */
static inline struct place place_of(const struct keymap *map, struct key key)
{
    uint8_t last = key.size > 0 ? key.sub[key.size - 1] : (uint8_t)key.id;
    uint64_t hash =
        key_hash(key.size > 0 ? (struct key){key.id, key.sub, key.size - 1} : key_of(~(key.id >> 8)));
    size_t index = (hash + last) & (map->bucket_count - 1);

    return (struct place){&map->buckets[index], (uint8_t *)(map->buckets + map->bucket_count) + index,
                          (uint8_t)(1U << (hash >> 61))};
}

static int compare(const struct keynode *a, const struct keynode *b)
{
    return key_compare(a->key, b->key);
}

static struct stamped_node *stamped(struct keynode *node)
{
    return (struct stamped_node *)node;
}

static uint64_t subtree_stamp(struct keynode *node)
{
    return node != NULL ? stamped(node)->subtree_stamp : 0;
}

static void restamp_subtree(const struct keytree *tree, struct keynode *node)
{
    if (!((const struct keymap *)tree)->stamped)
        return;

    uint64_t left = subtree_stamp(RB_LEFT(node, links));
    uint64_t right = subtree_stamp(RB_RIGHT(node, links));
    uint64_t below = left > right ? left : right;
    stamped(node)->subtree_stamp = stamped(node)->stamp > below ? stamped(node)->stamp : below;
}

/* The generated functions call this for each node that gains descendants. They all name the tree head. */
#undef RB_AUGMENT
#define RB_AUGMENT(node) restamp_subtree(head, node)

RB_GENERATE_INTERNAL(keytree, keynode, links, compare, __attribute__((unused)) static) /* NOLINT */

static void *allocate(const struct keymap *map, size_t size)
{
    return map->arena != NULL ? arena_carve(map->arena, size) : must(malloc(size));
}

static void deallocate(const struct keymap *map, void *memory)
{
    if (map->arena == NULL)
        free(memory);
    else if (memory != NULL)
        arena_free(memory);
}

static void index_node(struct keymap *map, struct keynode *node)
{
    struct place place = place_of(map, node->key);

    node->same_bucket = *place.filter != 0 ? *place.bucket : NULL;
    *place.bucket = node;
    *place.filter |= place.bit;
}

/* bucket_count is a power of two, or 0 for no index. */
static void rebuild_index(struct keymap *map, size_t bucket_count)
{
    deallocate(map, (void *)map->buckets);
    map->buckets = NULL;
    map->bucket_count = bucket_count;
    if (bucket_count == 0)
        return;
    map->buckets = allocate(map, bucket_count * BUCKET_SIZE);
    memset((void *)(map->buckets + bucket_count), 0, bucket_count);
    for (struct keynode *node = keymap_first(map); node != NULL; node = keymap_next(node))
        index_node(map, node);
}

void *keymap_find(struct keymap *map, struct key key)
{
    if (map->buckets == NULL)
        return RB_FIND(keytree, &map->tree, &(struct keynode){.key = key});

    struct place place = place_of(map, key);
    if ((*place.filter & place.bit) == 0)
        return NULL;

    /* The rest of the struct, and the subkey after it, are about to be read. Let those misses overlap. */
    struct keynode *node = *place.bucket;
    __builtin_prefetch((const char *)node + CACHE_LINE + sizeof *node / 2);
    __builtin_prefetch((const char *)node + 2 * (size_t)CACHE_LINE + sizeof *node / 2);
    while (node != NULL && key_compare(node->key, key) != 0)
        node = node->same_bucket;
    return node;
}

void *keymap_from(struct keymap *map, struct key key)
{
    struct keynode wanted = {.key = key};

    return RB_NFIND(keytree, &map->tree, &wanted);
}

void *keymap_before(struct keymap *map, struct key key)
{
    struct keynode *best = NULL;

    for (struct keynode *node = RB_ROOT(&map->tree); node != NULL;) {
        if (key_compare(node->key, key) < 0) {
            best = node;
            node = RB_RIGHT(node, links);
        } else {
            node = RB_LEFT(node, links);
        }
    }
    return best;
}

void *keymap_first(struct keymap *map)
{
    return RB_MIN(keytree, &map->tree);
}

void *keymap_next(void *item)
{
    return RB_NEXT(keytree, NULL, item);
}

void *keymap_previous(void *item)
{
    return RB_PREV(keytree, NULL, item);
}

static struct keynode *within(struct keynode *node, struct range range)
{
    return node != NULL && range_has(range, node->key) ? node : NULL;
}

void *keymap_start(struct keymap *map, struct range range, bool reverse)
{
    return within(reverse ? keymap_before(map, range.to) : keymap_from(map, range.from), range);
}

void *keymap_step(void *item, struct range range, bool reverse)
{
    return within(reverse ? keymap_previous(item) : keymap_next(item), range);
}

static struct keynode *child(struct keynode *node, bool right)
{
    return right ? RB_RIGHT(node, links) : RB_LEFT(node, links);
}

/* The subtree's first node, in that direction, whose stamp is above floor; or NULL. */
static struct keynode *first_above(struct keynode *node, bool reverse, uint64_t floor)
{
    for (; subtree_stamp(node) > floor; node = child(node, !reverse)) {
        struct keynode *found = first_above(child(node, reverse), reverse, floor);
        if (found != NULL)
            return found;
        if (stamped(node)->stamp > floor)
            return node;
    }
    return NULL;
}

void *keymap_step_above(void *item, struct range range, bool reverse, uint64_t floor)
{
    struct keynode *node = item;
    struct keynode *found;

    while ((found = first_above(child(node, !reverse), reverse, floor)) == NULL) {
        /* What follows this subtree is the nearest ancestor that it comes before. */
        while (RB_PARENT(node, links) != NULL && node == child(RB_PARENT(node, links), !reverse))
            node = RB_PARENT(node, links);
        node = within(RB_PARENT(node, links), range);
        if (node == NULL || stamped(node)->stamp > floor)
            return node;
    }
    return within(found, range);
}

void *keymap_start_above(struct keymap *map, struct range range, bool reverse, uint64_t floor)
{
    struct keynode *node = keymap_start(map, range, reverse);

    return node == NULL || stamped(node)->stamp > floor ? node
                                                        : keymap_step_above(node, range, reverse, floor);
}

void keymap_stamp(void *item, uint64_t stamp)
{
    stamped(item)->stamp = stamp;
    for (struct keynode *node = item; node != NULL && subtree_stamp(node) < stamp;
         node = RB_PARENT(node, links))
        stamped(node)->subtree_stamp = stamp;
}

/* talloc has a largest chunk. Past it, the buckets' lists grow longer instead. */
static bool may_grow_index(const struct keymap *map)
{
    return map->arena == NULL || GROWTH * map->bucket_count * BUCKET_SIZE <= BUFFER_LIMIT;
}

/* A key that belongs right after the last one added needs no search. */
static void insert(struct keymap *map, struct keynode *node)
{
    struct keynode *parent = map->added;
    struct keynode **link = &RB_ROOT(&map->tree);

    if (parent != NULL && compare(parent, node) < 0 &&
        (map->after_added == NULL || compare(node, map->after_added) < 0)) {
        link = &RB_RIGHT(parent, links);
        /* If that place is taken, the node that follows is the first of that subtree, and has no left child.
         */
        if (map->after_added != NULL && *link != NULL) {
            parent = map->after_added;
            link = &RB_LEFT(parent, links);
        }
    } else {
        for (parent = map->after_added = NULL; *link != NULL;) {
            parent = *link;
            if (compare(node, parent) < 0) {
                map->after_added = parent;
                link = &RB_LEFT(parent, links);
            } else {
                link = &RB_RIGHT(parent, links);
            }
        }
    }
    RB_SET(node, parent, links);
    *link = map->added = node;
    keytree_RB_INSERT_COLOR(&map->tree, node);
}

void *keymap_add(struct keymap *map, struct key key, size_t size)
{
    struct keynode *node = allocate(map, size + key.size);
    uint8_t *sub = (uint8_t *)node + size;

    memset(node, 0, size);
    memcpy(sub, key.sub, key.size);
    node->key = (struct key){key.id, sub, key.size};
    insert(map, node);
    map->count++;
    if (2 * map->count > map->bucket_count && map->count >= INDEXED_FROM && may_grow_index(map))
        rebuild_index(map, map->bucket_count == 0 ? 8 * INDEXED_FROM : GROWTH * map->bucket_count);
    else if (map->buckets != NULL)
        index_node(map, node);
    return node;
}

void keymap_delete(struct keymap *map, void *item)
{
    struct keynode *node = item;

    if (map->buckets != NULL) {
        struct place place = place_of(map, node->key);
        struct keynode **link = place.bucket;
        while (*link != node)
            link = &(*link)->same_bucket;
        *link = node->same_bucket;
        if (*place.bucket == NULL)
            *place.filter = 0;
    }
    RB_REMOVE(keytree, &map->tree, node);
    map->added = NULL;
    deallocate(map, node);

    /* An empty map holds no memory, however it was emptied, unless it keeps its index. */
    map->count--;
    if (map->count < map->bucket_count / SHRINK_AT &&
        !(map->keeps_index && map->bucket_count <= KEPT_BUCKETS))
        rebuild_index(map, map->count < INDEXED_FROM && !map->keeps_index ? 0 : map->bucket_count / GROWTH);
}

static void free_tree(const struct keymap *map, struct keynode *node, void (*release)(void *item))
{
    while (node != NULL) {
        struct keynode *right = RB_RIGHT(node, links);
        free_tree(map, RB_LEFT(node, links), release);
        if (release != NULL)
            release(node);
        deallocate(map, node);
        node = right;
    }
}

void keymap_clear(struct keymap *map, void (*release)(void *item))
{
    free_tree(map, RB_ROOT(&map->tree), release);
    deallocate(map, (void *)map->buckets);
    keymap_forget(map);
}

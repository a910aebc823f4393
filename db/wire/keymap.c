/* The ordered map, on libbsd's red-black tree. */
#include "db/wire/keymap.h"

#include <stdlib.h>

#include "db/core/log.h"

static int compare(const struct keynode *a, const struct keynode *b)
{
    return key_compare(a->key, b->key);
}

RB_GENERATE_INTERNAL(keymap, keynode, links, compare, __attribute__((unused)) static) /* NOLINT */

void *keymap_find(struct keymap *map, struct key key)
{
    struct keynode wanted = {.key = key};

    return RB_FIND(keymap, map, &wanted);
}

void *keymap_from(struct keymap *map, struct key key)
{
    struct keynode wanted = {.key = key};

    return RB_NFIND(keymap, map, &wanted);
}

static struct keynode *last_below(const struct keymap *map, struct key key, bool or_equal)
{
    struct keynode *best = NULL;

    for (struct keynode *node = RB_ROOT(map); node != NULL;) {
        int order = key_compare(node->key, key);
        if (order == 0 && or_equal)
            return node;
        if (order < 0) {
            best = node;
            node = RB_RIGHT(node, links);
        } else {
            node = RB_LEFT(node, links);
        }
    }
    return best;
}

void *keymap_upto(struct keymap *map, struct key key)
{
    return last_below(map, key, true);
}

void *keymap_before(struct keymap *map, struct key key)
{
    return last_below(map, key, false);
}

void *keymap_first(struct keymap *map)
{
    return RB_MIN(keymap, map);
}

void *keymap_next(void *item)
{
    return RB_NEXT(keymap, NULL, item);
}

void *keymap_previous(void *item)
{
    return RB_PREV(keymap, NULL, item);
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

void *keymap_add(struct keymap *map, struct key key, size_t size)
{
    struct keynode *node = must(malloc(size + key.size));
    uint8_t *sub = (uint8_t *)node + size;

    memset(node, 0, size);
    memcpy(sub, key.sub, key.size);
    node->key = (struct key){key.id, sub, key.size};
    RB_INSERT(keymap, map, node);
    return node;
}

void keymap_delete(struct keymap *map, void *item)
{
    RB_REMOVE(keymap, map, item);
    free(item);
}

static void free_tree(struct keynode *node, void (*release)(void *item))
{
    while (node != NULL) {
        struct keynode *right = RB_RIGHT(node, links);
        free_tree(RB_LEFT(node, links), release);
        if (release != NULL)
            release(node);
        free(node);
        node = right;
    }
}

void keymap_clear(struct keymap *map, void (*release)(void *item))
{
    free_tree(RB_ROOT(map), release);
    RB_INIT(map);
}

/*
 * An ordered map in memory from keys to structs whose first member is a struct keynode. The map allocates
 * them with malloc, or from an arena: there may be millions, and talloc's 96-byte header would double their
 * size. Whoever owns a map without an arena empties it in a talloc destructor.
 */
#ifndef DB_WIRE_KEYMAP_H
#define DB_WIRE_KEYMAP_H

#include <bsd/sys/tree.h>

#include "db/core/arena.h"
#include "db/wire/key.h"

struct keynode {
    RB_ENTRY(keynode) links;
    struct keynode *same_bucket;
    struct key key;
};

/* All zeros is an empty map. */
struct keymap {
    RB_HEAD(keytree, keynode) tree;
    size_t count;
    struct keynode **buckets; /* a hash index for keymap_find, which a small map does without */
    size_t bucket_count;
    struct keynode *added; /* the last one, unless any has been deleted since; and the one that follows it */
    struct keynode *after_added;
    struct arena *arena; /* or NULL. Set it while the map is empty */
    bool stamped;        /* each struct begins with a struct stamped_node. Set it while the map is empty */
    bool keeps_index; /* for a map that fills and empties all the time. Only keymap_clear then frees it all */
};

/* A node with a number, by which a scan can pass over whole subtrees without looking into them. */
struct stamped_node {
    struct keynode node;
    uint64_t stamp;
    uint64_t subtree_stamp; /* no stamp in its subtree is higher */
};

/* A hash that differs from process to process. */
uint64_t key_hash(struct key key);

/* The lookups return the struct, or NULL. */
void *keymap_find(struct keymap *map, struct key key);   /* in constant time */
void *keymap_from(struct keymap *map, struct key key);   /* the first at or after the key */
void *keymap_before(struct keymap *map, struct key key); /* the last before it */
void *keymap_first(struct keymap *map);
void *keymap_next(void *item);
void *keymap_previous(void *item);

/* The first struct of a scan over the range in that direction, and the one after it. NULL past the range. */
void *keymap_start(struct keymap *map, struct range range, bool reverse);
void *keymap_step(void *item, struct range range, bool reverse);

/* The same in a stamped map, for only the structs whose stamps are above floor. */
void *keymap_start_above(struct keymap *map, struct range range, bool reverse, uint64_t floor);
void *keymap_step_above(void *item, struct range range, bool reverse, uint64_t floor);

/* Sets the stamp of a struct in a stamped map. */
void keymap_stamp(void *item, uint64_t stamp);

/* Adds a zeroed struct of that size, with a copy of a key that the map must not have yet. */
void *keymap_add(struct keymap *map, struct key key, size_t size) __attribute__((returns_nonnull));

/* Removes and frees a struct. */
void keymap_delete(struct keymap *map, void *item);

/* Frees every struct, after passing it to release if that is not NULL. */
void keymap_clear(struct keymap *map, void (*release)(void *item));

/* Empties a map whose arena is being reset, and frees nothing. */
static inline void keymap_forget(struct keymap *map)
{
    *map = (struct keymap){.arena = map->arena, .stamped = map->stamped, .keeps_index = map->keeps_index};
}

#endif

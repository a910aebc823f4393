/* Keeps a key that is read many times from filling the footprint. */
#include "db/transaction/read_set.h"

#include "db/wire/keymap.h"

enum {
    FIRST_SLOTS = 32,
    KEY_OVERHEAD = 32,
    /* Past this, a key that is not in the table goes to the footprint each time that it is read. */
    KEY_BYTES_LIMIT = 4 << 20
};

struct read_key {
    uint64_t id;
    uint32_t size;
    uint8_t sub[];
};

void read_set_init(struct read_set *set, struct arena *arena, struct space *space)
{
    *set = (struct read_set){.footprint.operations.owner = arena_pool(arena), .arena = arena, .space = space};
}

static struct key key_in(const struct read_key *read)
{
    return (struct key){read->id, read->sub, read->size};
}

/* The slot that has the key, or else the empty one where it belongs. */
static struct read_key **slot_for(const struct read_set *set, struct key key)
{
    for (uint64_t at = key_hash(key);; at++) {
        struct read_key **slot = &set->slots[at & (set->slot_count - 1)];
        if (*slot == NULL || key_compare(key_in(*slot), key) == 0)
            return slot;
    }
}

static void grow(struct read_set *set)
{
    struct read_key **old = set->slots;
    size_t old_count = set->slot_count;

    set->slot_count = old == NULL ? FIRST_SLOTS : 4 * old_count;
    set->slots = arena_carve(set->arena, set->slot_count * sizeof(struct read_key *));
    memset((void *)set->slots, 0, set->slot_count * sizeof(struct read_key *));
    if (old == NULL)
        return;
    for (size_t i = 0; i < old_count; i++) {
        if (old[i] != NULL)
            *slot_for(set, key_in(old[i])) = old[i];
    }
    arena_free((void *)old);
}

/* A small set is not worth counting, and a large one is counted in steps. */
static void count_growth(struct read_set *set)
{
    size_t size =
        set->footprint.operations.capacity + set->key_bytes + set->slot_count * sizeof(struct read_key *);

    if (size > set->counted + 4096) {
        space_count_in_total(set->space, size - set->counted);
        set->counted = size;
    }
}

void read_set_add_key(struct read_set *set, struct key key)
{
    if (2 * set->count >= set->slot_count)
        grow(set);

    struct read_key **slot = slot_for(set, key);
    if (*slot != NULL)
        return;
    footprint_add_key(&set->footprint, key);
    if (set->key_bytes < KEY_BYTES_LIMIT) {
        struct read_key *read = *slot = arena_carve(set->arena, sizeof *read + key.size);
        read->id = key.id;
        read->size = (uint32_t)key.size;
        if (key.size > 0)
            memcpy(read->sub, key.sub, key.size);
        set->count++;
        set->key_bytes += KEY_OVERHEAD + key.size;
    }
    count_growth(set);
}

void read_set_add_range(struct read_set *set, struct range range)
{
    footprint_add_range(&set->footprint, range);
    count_growth(set);
}

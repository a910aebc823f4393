/* Keeps a key that is read many times from filling the footprint. */
#include "db/transaction/read_set.h"

#include "db/wire/keymap.h"

enum {
    FIRST_SLOTS = 128,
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
    set->footprint = (struct footprint){.operations.owner = arena_pool(arena)};
    set->arena = arena;
    set->space = space;
    set->slots = NULL;
    set->first_count = set->counted = set->slot_count = set->count = set->key_bytes = 0;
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

static __attribute__((noinline)) void add_to_footprint(struct read_set *set, struct key key)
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

void read_set_add_key(struct read_set *set, struct key key)
{
    struct short_key *each = set->first;

    for (; each < set->first + set->first_count; each++) {
        if (each->id == key.id && each->size == key.size &&
            (key.size == 0 || memcmp(each->sub, key.sub, key.size) == 0))
            return;
    }
    if (set->first_count == READ_SET_FIRST_KEYS || key.size > sizeof each->sub) {
        add_to_footprint(set, key);
        return;
    }
    set->first_count++;
    each->id = key.id;
    each->size = (uint8_t)key.size;
    if (key.size > 0)
        memcpy(each->sub, key.sub, key.size);
}

void read_set_add_range(struct read_set *set, struct range range)
{
    footprint_add_range(&set->footprint, range);
    count_growth(set);
}

void read_set_write(const struct read_set *set, struct buffer *operations)
{
    struct operation assertion = {.code = OPERATION_ASSERT};

    for (const struct short_key *each = set->first; each < set->first + set->first_count; each++) {
        assertion.key = (struct key){each->id, each->sub, each->size};
        write_operation(operations, &assertion);
    }
    buffer_add(operations, set->footprint.operations.data, set->footprint.operations.size);
}

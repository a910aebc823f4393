/* Keeps a key that is read many times from filling the footprint. */
#include "db/transaction/read_set.h"

#include "db/core/log.h"
#include "db/wire/keymap.h"

enum {
    /* Past this many bytes of keys, a key that is new goes to the footprint each time that it is read. */
    SPELLED_LIMIT = 4 << 20
};

struct spelled_key {
    uint64_t id;
    uint16_t size;
    uint8_t sub[];
} __attribute__((packed));

void read_set_init(struct read_set *set, TALLOC_CTX *owner)
{
    *set = (struct read_set){.footprint.operations.owner = owner,
                             .spelled.owner = owner,
                             .slots = set->first_slots,
                             .slot_count = READ_SET_FIRST_SLOTS};
}

static struct key key_in(const struct read_set *set, uint32_t slot)
{
    const struct spelled_key *spelled = (const struct spelled_key *)(set->spelled.data + slot - 1);

    return (struct key){spelled->id, spelled->sub, spelled->size};
}

/* The slot that has the key, or else the empty one where it belongs. */
static uint32_t *slot_for(const struct read_set *set, struct key key)
{
    for (uint64_t at = key_hash(key);; at++) {
        uint32_t *slot = &set->slots[at & (set->slot_count - 1)];
        if (*slot == 0 || key_compare(key_in(set, *slot), key) == 0)
            return slot;
    }
}

static void grow(struct read_set *set)
{
    uint32_t *old = set->slots;
    size_t old_count = set->slot_count;

    set->slot_count *= 4;
    set->slots = must(talloc_zero_array(set->spelled.owner, uint32_t, set->slot_count));
    for (size_t i = 0; i < old_count; i++) {
        if (old[i] != 0)
            *slot_for(set, key_in(set, old[i])) = old[i];
    }
    if (old != set->first_slots)
        talloc_free(old);
}

void read_set_add_key(struct read_set *set, struct key key)
{
    uint32_t *slot = slot_for(set, key);

    if (*slot != 0)
        return;
    footprint_add_key(&set->footprint, key);
    if (set->spelled.size > SPELLED_LIMIT)
        return;

    struct spelled_key *spelled =
        (struct spelled_key *)buffer_reserve(&set->spelled, sizeof *spelled + key.size);
    spelled->id = key.id;
    spelled->size = (uint16_t)key.size;
    if (key.size > 0)
        memcpy(spelled->sub, key.sub, key.size);
    *slot = (uint32_t)set->spelled.size + 1;
    set->spelled.size += sizeof *spelled + key.size;
    if (2 * ++set->count > set->slot_count)
        grow(set);
}

void read_set_clear(struct read_set *set)
{
    footprint_clear(&set->footprint);
    if (set->count == 0)
        return;
    if (set->slots != set->first_slots)
        talloc_free(set->slots);
    memset(set->first_slots, 0, sizeof set->first_slots);
    set->slots = set->first_slots;
    set->slot_count = READ_SET_FIRST_SLOTS;
    set->count = 0;
    buffer_clear(&set->spelled);
}

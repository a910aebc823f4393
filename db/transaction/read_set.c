/* Keeps a key that is read many times from filling the footprint. */
#include "db/transaction/read_set.h"

#include "db/wire/key_set.h"
#include "db/wire/keymap.h"

enum {
    FIRST_SLOTS = 128,
    FIRST_GROUP_PLACES = 128,
    GROUP_LIMIT = 16 << 10, /* at this many, their keys move to the footprint */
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
    set->groups = NULL;
    set->has_latest = false;
    set->first_id_bits = set->group_places = set->group_count = 0;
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
    size_t size = set->footprint.operations.capacity + set->key_bytes +
                  set->slot_count * sizeof(struct read_key *) + set->group_places * sizeof *set->groups;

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

/* The group's place, or else the empty one where it belongs. */
static inline struct id_group *place_for(const struct read_set *set, uint64_t number)
{
    for (uint64_t at = number * UINT64_C(0x9e3779b97f4a7c15) >> 32;; at++) {
        struct id_group *place = &set->groups[at & (set->group_places - 1)];
        if (place->bits == 0 || place->number == number)
            return place;
    }
}

static void move_groups_to_footprint(struct read_set *set)
{
    for (size_t i = 0; i < set->group_places; i++) {
        for (struct id_group *group = &set->groups[i]; group->bits != 0; group->bits &= group->bits - 1)
            footprint_add_key(&set->footprint,
                              key_of(64 * group->number + (uint64_t)__builtin_ctzll(group->bits)));
    }
    set->group_count = 0;
}

static inline void mark_id(struct read_set *set, uint64_t id)
{
    struct id_group *group = place_for(set, id / 64);

    set->group_count += group->bits == 0;
    group->number = id / 64;
    group->bits |= (uint64_t)1 << id % 64;
}

static __attribute__((noinline)) void make_room_for_group(struct read_set *set)
{
    struct id_group *old = set->groups;
    size_t old_places = set->group_places;

    if (set->group_count >= GROUP_LIMIT) {
        move_groups_to_footprint(set);
    } else {
        set->group_places = old == NULL ? FIRST_GROUP_PLACES : 4 * old_places;
        set->groups = arena_carve(set->arena, set->group_places * sizeof *old);
        memset(set->groups, 0, set->group_places * sizeof *old);
        for (size_t i = 0; old != NULL && i < old_places; i++) {
            if (old[i].bits != 0)
                *place_for(set, old[i].number) = old[i];
        }
        if (old != NULL)
            arena_free(old);
    }
    count_growth(set);
}

static bool is_among_first(const struct read_set *set, struct key key)
{
    if ((set->first_id_bits >> key.id % 64 & 1) == 0)
        return false;
    for (size_t i = set->first_count; i > 0; i--) {
        const struct short_key *each = &set->first[i - 1];
        if (each->id == key.id && each->size == key.size &&
            (key.size == 0 || memcmp(each->sub, key.sub, key.size) == 0))
            return true;
    }
    return false;
}

static __attribute__((noinline)) void add_other_key(struct read_set *set, struct key key)
{
    if (is_among_first(set, key))
        return;
    if (set->first_count == READ_SET_FIRST_KEYS || key.size > READ_SET_SHORT_SUBKEY) {
        add_to_footprint(set, key);
        return;
    }

    struct short_key *added = &set->first[set->first_count++];
    set->first_id_bits |= (uint64_t)1 << key.id % 64;
    added->id = key.id;
    added->size = (uint8_t)key.size;
    if (key.size > 0)
        memcpy(added->sub, key.sub, key.size);
}

void read_set_add_key(struct read_set *set, struct key key)
{
    if (key.size > 0 || set->first_count < READ_SET_FIRST_KEYS) {
        add_other_key(set, key);
        return;
    }
    if (2 * set->group_count >= set->group_places)
        make_room_for_group(set);
    mark_id(set, key.id);
}

static inline struct key key_of_bound(const struct short_bound *bound)
{
    return (struct key){bound->id, bound->sub, bound->size};
}

static inline bool is_bound(const struct short_bound *bound, struct key key)
{
    return bound->size == key.size && key_compare(key_of_bound(bound), key) == 0;
}

static inline void set_bound(struct short_bound *bound, struct key key)
{
    bound->id = key.id;
    bound->size = key.size;
    if (key.size > 0)
        memcpy(bound->sub, key.sub, key.size);
}

static struct range latest_range(const struct read_set *set)
{
    return (struct range){key_of_bound(&set->latest_from), key_of_bound(&set->latest_to)};
}

static __attribute__((noinline)) void add_other_range(struct read_set *set, const struct range *range,
                                                      bool is_short)
{
    if (set->has_latest)
        footprint_add_range(&set->footprint, latest_range(set));
    set->has_latest = is_short;
    if (is_short) {
        set_bound(&set->latest_from, range->from);
        set_bound(&set->latest_to, range->to);
    } else {
        footprint_add_range(&set->footprint, *range);
    }
    count_growth(set);
}

void read_set_add_range(struct read_set *set, struct range range)
{
    bool is_short = range.from.size <= READ_SET_SHORT_BOUND && range.to.size <= READ_SET_SHORT_BOUND;

    if (is_short && set->has_latest && is_bound(&set->latest_to, range.from))
        set_bound(&set->latest_to, range.to);
    else if (is_short && set->has_latest && is_bound(&set->latest_from, range.to))
        set_bound(&set->latest_from, range.from);
    else
        add_other_range(set, &range, is_short);
}

static bool is_in_groups(const struct read_set *set, struct key key)
{
    return key.size == 0 && set->group_count > 0 &&
           (place_for(set, key.id / 64)->bits >> key.id % 64 & 1) != 0;
}

void read_set_write(struct read_set *set, struct buffer *operations)
{
    struct operation assertion = {.code = OPERATION_ASSERT};

    for (const struct short_key *each = set->first; each < set->first + set->first_count; each++) {
        assertion.key = (struct key){each->id, each->sub, each->size};
        if (!is_in_groups(set, assertion.key))
            write_operation(operations, &assertion);
    }
    /* The footprint keeps them within its bound. */
    move_groups_to_footprint(set);
    buffer_add(operations, set->footprint.operations.data, set->footprint.operations.size);
    if (set->has_latest) {
        assertion = assertion_of_range(latest_range(set));
        write_operation(operations, &assertion);
    }
}

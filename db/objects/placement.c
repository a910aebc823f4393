/* Follows an index's paths from one element. */
#include "db/objects/placement.h"

#include "db/core/value.h"
#include "db/objects/elements.h"
#include "db/objects/slots.h"
#include "db/objects/sort_key.h"

struct walk {
    struct placement *placement;
    struct transaction *transaction;
    const struct index *index;
    gem_value element;
    bool anew;
};

bool ids_have(struct slice ids, uint64_t id)
{
    for (struct reader reader = reader_of(ids); reader.left > 0;) {
        if (read_u64(&reader) == id)
            return true;
    }
    return false;
}

struct key dependency_key(struct held_key *room, uint64_t object, uint64_t target, struct slice subkey)
{
    key_hold(room, key_of_bookkeeping(object));
    store_u64(room->bytes + room->key.size, target);
    room->key.size += sizeof target;
    return key_extend(room, subkey);
}

static void watch(const struct walk *walk, uint64_t id)
{
    struct placement *placement = walk->placement;

    if (!walk->index->of_format_1 && id == id_of(walk->element.object))
        placement->linked = id;
    else if (!ids_have(buffer_slice(&placement->watched), id))
        write_u64(&placement->watched, id);
}

static bool get_slot(const struct walk *walk, const struct found *from, gem_value slot, gem_value *value)
{
    struct held_key room;
    struct key key = from->kind == GEM_OBJECT ? key_of(from->id) : element_key(&room, from, slot);

    if (walk->anew)
        records_rely_on(walk->transaction, key, RELY_ON_KEY);
    if (from->kind == GEM_OBJECT)
        return slots_get(from, slot, value);

    const struct record *record = records_get(walk->transaction, key, READ_UNCHECKED);
    if (record != NULL)
        *value = element_value(GEM_DICT, record);
    return record != NULL;
}

/* The value lasts until the next read. */
static gem_value follow(const struct walk *walk, gem_value from, gem_value slot, bool is_last)
{
    uint64_t id = from.type == GEM_REFERENCE ? id_of(from.object) : 0;
    struct found found;
    gem_value value;

    if (!try_find_object(walk->transaction, id, READ_UNCHECKED, &found))
        return gem_nil();

    bool has_slots = found.kind == GEM_OBJECT ||
                     (found.kind == GEM_DICT && (is_table(&found) || !walk->index->of_format_1));
    if (has_slots)
        watch(walk, id);
    if (!has_slots || !get_slot(walk, &found, slot, &value)) {
        if (walk->anew)
            path_check_step(walk->index, &found, slot);
        return gem_nil();
    }
    if (is_last && walk->anew && value.type == GEM_REFERENCE &&
        try_find_object(walk->transaction, id_of(value.object), READ_UNCHECKED, &found))
        path_check_end(walk->index, &found, id, slot);
    return value;
}

static void follow_paths(const struct walk *walk)
{
    gem_value value = walk->element;

    for (const char *at = walk->index->paths;; at++) {
        size_t size = strcspn(at, ".,");
        value = follow(walk, value, gem_string_sized(at, size), at[size] != '.');
        at += size;
        if (*at == '.')
            continue;
        sort_key_add(&walk->placement->sort_key, value);
        walk->placement->alone &= value.type != GEM_NIL;
        value = walk->element;
        if (*at == '\0')
            return;
    }
}

void placement_find(struct placement *placement, struct transaction *transaction, const struct index *index,
                    struct slice subkey, gem_value element, enum placing placing)
{
    placement->sort_key.size = placement->watched.size = 0;
    placement->linked = 0;
    placement->alone = index->unique;
    follow_paths(&(struct walk){placement, transaction, index, element, placing == PLACE_ANEW});
    key_hold(&placement->entry, tagged_key(index->id, SUBKEY_ENTRY));
    key_extend(&placement->entry, buffer_slice(&placement->sort_key));
    if (!placement->alone)
        key_extend(&placement->entry, subkey);
}

void placement_write_entry(struct buffer *record, struct slice subkey, gem_value element)
{
    write_value(record, element);
    if (subkey.data[0] != SUBKEY_ENTRY)
        write_value(record, key_of_element((struct key){0, subkey.data, subkey.size}));
}

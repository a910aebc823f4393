/* Looks slots up in an object's record, and rewrites it. */
#include "db/objects/slots.h"

#include "db/core/value.h"
#include "db/objects/parents.h"

struct reader slots_of(const struct found *object)
{
    struct reader slots = object->rest;

    read_value_inline(&slots); /* the class */
    return slots;
}

bool slots_next(struct reader *slots, gem_value *name, gem_value *value)
{
    struct reader rest = *slots;

    if (rest.left == 0)
        return false;
    *name = read_value_inline(&rest);
    *value = read_value_inline(&rest);
    *slots = rest;
    return true;
}

int64_t slots_count(const struct found *object)
{
    gem_value name;
    gem_value value;
    int64_t count = 0;

    for (struct reader slots = slots_of(object); slots_next(&slots, &name, &value);)
        count++;
    return count;
}

static bool comes_after(gem_value name, gem_value other)
{
    return key_compare((struct key){0, name.bytes, name.size}, (struct key){0, other.bytes, other.size}) > 0;
}

/* A table keeps its slots in the order of a dict's keys. Any other object adds them at the end. */
static const uint8_t *place_for(const struct found *object, gem_value wanted)
{
    struct reader slots = slots_of(object);
    const uint8_t *place = slots.at;
    gem_value name;
    gem_value value;

    while (slots_next(&slots, &name, &value) && !(is_table(object) && comes_after(name, wanted)))
        place = slots.at;
    return place;
}

static __attribute__((noinline)) const uint8_t *skip_any_value(const uint8_t *at, const uint8_t *end)
{
    struct reader reader = {at, (size_t)(end - at), false};

    read_value_inline(&reader);
    return end - reader.left;
}

/* Where the next value begins, or the end. Short strings, integers and references take a short cut. */
static inline const uint8_t *skip_value(const uint8_t *at, const uint8_t *end)
{
    if (end - at >= 2 && at[0] == TAG_STRING && at[1] < 0x80 && at[1] + 3 <= end - at)
        return at + at[1] + 3;
    if (at == end || (*at != TAG_INT && *at != TAG_REFERENCE))
        return skip_any_value(at, end);
    while (++at < end && *at >= 0x80)
        continue;
    return at < end ? at + 1 : end;
}

_Static_assert(GEM_KEY_LIMIT < 1 << 14, "the size of a name takes one or two bytes");

bool slots_find(const struct found *object, const char *name, size_t size, gem_value *value,
                struct slice *bytes)
{
    const uint8_t *end = object->rest.at + object->rest.left;
    size_t spelled = size + (size < 0x80 ? 3 : 4); /* with its tag, its size and its NUL */

    if (size > GEM_KEY_LIMIT)
        return false;
    for (const uint8_t *at = skip_value(object->rest.at, end), *after; at < end;
         at = skip_value(after, end)) {
        after = skip_value(at, end);
        if ((size_t)(after - at) != spelled ||
            (size > 0 && (after[-2] != (uint8_t)name[size - 1] || memcmp(after - 1 - size, name, size) != 0)))
            continue;

        struct reader rest = {after, (size_t)(end - after), false};
        *value = read_value_inline(&rest);
        *bytes = (struct slice){at, (size_t)(rest.at - at)};
        return true;
    }
    return false;
}

static bool locate(const struct found *object, gem_value wanted, gem_value *value, struct slice *bytes)
{
    if (wanted.type == GEM_STRING && slots_find(object, wanted.string, wanted.size, value, bytes))
        return true;
    if (wanted.type != GEM_INT || !is_table(object))
        check_name(wanted, "a slot's name");
    bytes->size = 0;
    return false;
}

bool slots_get(const struct found *object, gem_value name, gem_value *value)
{
    struct slice bytes;

    return locate(object, name, value, &bytes);
}

bool slots_seek(const struct found *table, struct range range, bool reverse, struct held_key *found,
                gem_value *value)
{
    const struct found dict = {.id = table->id, .kind = GEM_DICT};
    struct held_key room;
    gem_value name;
    gem_value each;
    bool any = false;

    for (struct reader slots = slots_of(table); (reverse || !any) && slots_next(&slots, &name, &each);) {
        if (range_has(range, element_key(&room, &dict, name))) {
            key_hold(found, room.key);
            *value = each;
            any = true;
        }
    }
    return any;
}

static void check_size(size_t size)
{
    if (size > RECORD_LIMIT)
        gem_raise_hint(GEM_LIMIT_ERROR, "keep large values in an array or a dict",
                       "an object's slots may take %zu bytes together, not %zu", RECORD_LIMIT, size);
}

/* Raises unless the slots can be stored, and there is room for them. */
static void check_slots(struct transaction *transaction, const gem_value *names, const gem_value *values,
                        size_t count)
{
    size_t size = 0;

    for (size_t i = 0; i < count; i++) {
        check_name(names[i], "a slot's name");
        check_value(transaction, values[i]);
        size += names[i].size + values[i].size;
    }
    check_size(size);
    transaction_for_writing(SMALL_WRITE + size);
}

static struct slice add_slots(struct buffer *record, const gem_value *names, const gem_value *values,
                              size_t count)
{
    for (size_t i = 0; i < count; i++) {
        write_value(record, names[i]);
        write_value(record, values[i]);
    }
    return buffer_slice(record);
}

void slots_fill(struct transaction *transaction, gem_object *object, const gem_value *names,
                const gem_value *values, size_t count)
{
    struct buffer *record = &transaction->scratch;

    check_slots(transaction, names, values, count);

    struct slice empty = record_slice(find_object(transaction, object, READ_UNCHECKED).record);
    record->size = 0;
    buffer_add(record, empty.data, empty.size);
    records_put(transaction, key_of(id_of(object)), add_slots(record, names, values, count));
    buffer_clear(record);
}

uint64_t slots_create(struct transaction *transaction, unsigned kind, gem_value class_name,
                      const gem_value *names, const gem_value *values, size_t count)
{
    check_slots(transaction, names, values, count);
    spell_object(transaction, kind, &class_name, 1);

    uint64_t id = records_create(transaction, add_slots(&transaction->scratch, names, values, count));
    buffer_clear(&transaction->scratch);
    return id;
}

bool slots_change(const struct found *object, gem_value name, const gem_value *value)
{
    struct slice whole = record_slice(object->record);
    struct buffer *changed = &object->transaction->scratch;
    struct slice slot;
    gem_value old;
    bool existed = locate(object, name, &old, &slot);

    if (!existed && value == NULL)
        return false;
    if (!existed)
        slot.data = place_for(object, name);

    size_t size = whole.size - slot.size + (value != NULL ? value->size : 0);
    check_size(size);
    if (!object->record->written)
        space_require(size);

    size_t before = (size_t)(slot.data - whole.data);
    changed->size = 0;
    buffer_add(changed, whole.data, before);
    if (value != NULL) {
        write_value(changed, name);
        write_value(changed, *value);
    }
    buffer_add(changed, slot.data + slot.size, whole.size - before - slot.size);
    records_put(object->transaction, key_of(object->id), buffer_slice(changed));
    buffer_clear(changed);
    if (existed)
        parents_note_removed(object->transaction, object->id, old);
    return existed;
}

/* Looks slots up in an object's record, and rewrites it. */
#include "db/objects/slots.h"

struct reader slots_of(const struct found *object)
{
    struct reader slots = object->rest;

    read_value(&slots); /* the class */
    return slots;
}

bool slots_next(struct reader *slots, gem_value *name, gem_value *value)
{
    if (slots->left == 0)
        return false;
    *name = read_value(slots);
    *value = read_value(slots);
    return true;
}

/* Finds the bytes of the record that hold the slot. If there is none, they are the empty run at its end. */
static bool locate(const struct found *object, gem_value wanted, gem_value *value, struct slice *bytes)
{
    struct reader slots = slots_of(object);
    gem_value name;

    for (bytes->data = slots.at; slots_next(&slots, &name, value); bytes->data = slots.at) {
        if (gem_equal(name, wanted)) {
            bytes->size = (size_t)(slots.at - bytes->data);
            return true;
        }
    }
    check_name(wanted, "a slot's name");
    bytes->size = 0;
    return false;
}

bool slots_get(const struct found *object, gem_value name, gem_value *value)
{
    struct slice bytes;

    return locate(object, name, value, &bytes);
}

bool slots_change(const struct found *object, gem_value name, const gem_value *value)
{
    struct slice whole = record_slice(object->record);
    struct buffer *changed = &object->session->scratch;
    struct slice slot;
    gem_value old;
    bool existed = locate(object, name, &old, &slot);

    if (!existed && value == NULL)
        return false;

    size_t size = whole.size - slot.size + (value != NULL ? value->size : 0);
    if (size > RECORD_LIMIT)
        gem_raise_hint(GEM_LIMIT_ERROR, "keep large values in an array or a dict",
                       "an object's slots may take %zu bytes together, not %zu", RECORD_LIMIT, size);
    if (!object->record->counted)
        space_require(size);

    size_t before = (size_t)(slot.data - whole.data);
    changed->size = 0;
    buffer_add(changed, whole.data, before);
    if (value != NULL) {
        write_value(changed, name);
        write_value(changed, *value);
    }
    buffer_add(changed, slot.data + slot.size, whole.size - before - slot.size);
    records_put(object->session, key_of(object->id), buffer_slice(changed));
    buffer_clear(changed);
    return existed;
}

/* The public functions on objects. Each checks its arguments, finds the object, and leaves the rest to its
 * kind. */
#include <inttypes.h>
#include <stdio.h>

#include "db/core/value.h"
#include "db/objects/elements.h"
#include "db/objects/slots.h"

enum {
    SMALL_WRITE = 256 /* about what a write costs besides its value */
};

gem_object *gem_root(void)
{
    return handle_of(ID_ROOT);
}

static gem_object *create(gem_kind kind, const gem_value *class_name)
{
    gem_session *session = session_for_writing(SMALL_WRITE);

    session->scratch.size = 0;
    write_value(&session->scratch, gem_int(kind));
    if (class_name != NULL)
        write_value(&session->scratch, *class_name);
    return handle_of(records_create(session, buffer_slice(&session->scratch)));
}

gem_object *gem_new_object(const char *class_name)
{
    gem_value name = gem_string(class_name);

    check_name(name, "a class's name");
    return create(GEM_OBJECT, &name);
}

gem_object *gem_new_array(void)
{
    return create(GEM_ARRAY, NULL);
}

gem_object *gem_new_dict(void)
{
    return create(GEM_DICT, NULL);
}

gem_kind gem_kind_of(gem_object *object)
{
    return find_object(session_for_reading(), object, READ_SETTLED).kind;
}

const char *gem_class_of(gem_object *object)
{
    static const char *const names[] = {[GEM_ARRAY] = "Array", [GEM_DICT] = "Dict"};
    struct found found = find_object(session_for_reading(), object, READ_SETTLED);

    if (found.kind != GEM_OBJECT)
        return names[found.kind];
    return lend_value(found.session, found.record, read_value(&found.rest)).string;
}

uint64_t gem_id(gem_object *object)
{
    return id_of(object);
}

gem_object *gem_find(uint64_t id)
{
    struct found found;

    return try_find_object(session_for_reading(), id, READ_ASSERTED, &found) ? handle_of(id) : NULL;
}

int64_t gem_size(gem_object *object)
{
    struct found found = find_object(session_for_reading(), object, READ_ASSERTED);
    gem_value name;
    gem_value value;
    int64_t count = 0;

    if (found.kind != GEM_OBJECT)
        return elements_count(&found);
    for (struct reader slots = slots_of(&found); slots_next(&slots, &name, &value);)
        count++;
    return count;
}

/* The record that holds the key's value, or NULL if the key is not there. */
static struct record *look_up(gem_session *session, gem_object *object, gem_value key, gem_value *value)
{
    struct found found = find_object(session, object, READ_ASSERTED);

    if (found.kind == GEM_OBJECT)
        return slots_get(&found, key, value) ? found.record : NULL;

    struct record *record = elements_get(&found, key);
    if (record != NULL)
        *value = element_value(record);
    return record;
}

gem_value gem_value_at(gem_object *object, gem_value key)
{
    gem_session *session = session_for_reading();
    gem_value value;
    struct record *record = look_up(session, object, key, &value);

    return record != NULL ? lend_value(session, record, value) : gem_nil();
}

bool gem_has_key(gem_object *object, gem_value key)
{
    gem_value value;

    return look_up(session_for_reading(), object, key, &value) != NULL;
}

static gem_value as_type(gem_object *object, gem_value key, gem_value value, gem_type type)
{
    char name[96];

    if (value.type == type)
        return value;
    if (value.type == GEM_INT && type == GEM_DOUBLE)
        return gem_double((double)value.integer);

    if (key.type == GEM_INT)
        snprintf(name, sizeof name, "%" PRId64, key.integer);
    else
        snprintf(name, sizeof name, "\"%.*s\"", (int)(key.size < 80 ? key.size : 80), key.string);
    gem_raise_hint(GEM_TYPE_ERROR, value.type == GEM_NIL ? "the getter's _or form takes a default" : NULL,
                   "%s of %s %" PRIu64 " is %s, not %s", name, gem_class_of(object), id_of(object),
                   value.type == GEM_NIL && !gem_has_key(object, key) ? "missing" : type_phrase(value.type),
                   type_phrase(type));
}

gem_value gem_typed_at(gem_object *object, gem_value key, gem_type type)
{
    return as_type(object, key, gem_value_at(object, key), type);
}

gem_value gem_typed_at_or(gem_object *object, gem_value key, gem_type type, gem_value otherwise)
{
    gem_value value = gem_value_at(object, key);

    return value.type == GEM_NIL ? otherwise : as_type(object, key, value, type);
}

/* Checking a reference reads another object, so it comes before this one is found. */
static struct found find_to_store(gem_object *object, gem_value value)
{
    gem_session *session = session_for_writing(value.size < RECORD_LIMIT ? SMALL_WRITE + value.size : 0);

    check_value(session, value);
    return find_object(session, object, READ_ASSERTED);
}

void gem_set_at(gem_object *object, gem_value key, gem_value value)
{
    struct found found = find_to_store(object, value);

    if (found.kind == GEM_OBJECT)
        slots_change(&found, key, &value);
    else if (found.kind == GEM_ARRAY)
        array_set(&found, key, value);
    else
        dict_set(&found, key, value);
}

bool gem_remove_key(gem_object *object, gem_value key)
{
    struct found found = find_to_store(object, gem_nil());

    if (found.kind == GEM_ARRAY)
        gem_raise_hint(GEM_TYPE_ERROR, "gem_pop removes the last element; to remove others, use a dict",
                       "gem_remove does not apply to an array");
    return found.kind == GEM_OBJECT ? slots_change(&found, key, NULL) : dict_remove(&found, key);
}

void gem_add_value(gem_object *collection, gem_value value)
{
    struct found found = find_to_store(collection, value);

    if (found.kind != GEM_ARRAY)
        refuse_kind(&found, "gem_add");
    array_set(&found, gem_int(elements_count(&found)), value);
}

gem_value gem_pop(gem_object *array)
{
    struct found found = find_to_store(array, gem_nil());

    if (found.kind != GEM_ARRAY)
        refuse_kind(&found, "gem_pop");
    return array_pop(&found);
}

void gem_touch(gem_object *object)
{
    struct found found = find_to_store(object, gem_nil());
    struct buffer *implied = &found.session->scratch;

    implied->size = 0;
    write_value(implied, gem_int(found.kind));
    records_put(found.session, key_of(found.id),
                found.record != NULL ? record_slice(found.record) : buffer_slice(implied));
}

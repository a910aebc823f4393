/* The public functions on objects. Each checks its arguments, finds the object, and leaves the rest to its
 * kind. */
#include <inttypes.h>
#include <stdio.h>

#include "db/core/value.h"
#include "db/objects/elements.h"
#include "db/objects/index.h"
#include "db/objects/parents.h"
#include "db/objects/slots.h"
#include "db/objects/table.h"
#include "db/transaction/condemned.h"

gem_object *gem_root(void)
{
    return handle_of(ID_ROOT);
}

gem_object *gem_new_object(const char *class_name)
{
    return object_new(GEM_OBJECT, class_name);
}

gem_object *gem_new_array(void)
{
    return object_new(GEM_ARRAY, NULL);
}

gem_object *gem_new_dict(void)
{
    return object_new(GEM_DICT, NULL);
}

gem_kind gem_kind_of(gem_object *object)
{
    return find_object(transaction_for_reading(), object, READ_UNCHECKED).kind;
}

const char *gem_class_of(gem_object *object)
{
    struct found found = find_object(transaction_for_reading(), object, READ_UNCHECKED);

    if (found.kind != GEM_OBJECT)
        return kind_class(found.kind);
    return lend_value(found.transaction, found.record, read_value(&found.rest)).string;
}

uint64_t gem_id(gem_object *object)
{
    return id_of(object);
}

gem_object *gem_find(uint64_t id)
{
    struct transaction *transaction = transaction_for_reading();
    struct found found;

    if (id == ID_APPLICATIONS || !try_find_object(transaction, id, READ_ASSERTED, &found))
        return NULL;
    return object_condemned(transaction, id) ? NULL : handle_of(id);
}

int64_t gem_size(gem_object *object)
{
    struct found found = find_object(transaction_for_reading(), object, READ_ASSERTED);

    if (found.kind == GEM_COUNTER)
        refuse_kind(&found, "gem_size");
    if (found.kind == GEM_INDEX)
        index_require_live(&found);
    return found.kind == GEM_OBJECT ? slots_count(&found) : elements_count(&found);
}

/* The record that holds the key's value, or NULL if the key is not there. */
static struct record *look_up(const struct found *found, gem_value key, gem_value *value)
{
    if (found->kind == GEM_OBJECT)
        return slots_get(found, key, value) ? found->record : NULL;
    if (found->kind == GEM_COUNTER || found->kind == GEM_QUEUE)
        refuse_kind(found, "looking up a key");

    struct record *record = found->kind == GEM_INDEX ? index_look_up(found, key) : elements_get(found, key);
    if (record != NULL)
        *value = element_value(found->kind, record);
    return record;
}

gem_value gem_get_with(gem_object *object, gem_value key)
{
    struct found found = find_object(transaction_for_reading(), object, READ_ASSERTED);
    gem_value value;

    if (found.kind == GEM_BAG)
        refuse_kind(&found, "gem_get");

    struct record *record = look_up(&found, key, &value);
    return record != NULL ? lend_value(found.transaction, record, value) : gem_nil();
}

bool gem_has_with(gem_object *object, gem_value key)
{
    struct found found = find_object(transaction_for_reading(), object, READ_ASSERTED);
    gem_value value;

    return look_up(&found, key, &value) != NULL;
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
    else if (key.type != GEM_STRING)
        snprintf(name, sizeof name, "%s", type_phrase(key.type));
    else
        snprintf(name, sizeof name, "\"%.*s\"", (int)(key.size < 80 ? key.size : 80), key.string);
    gem_raise_hint(GEM_TYPE_ERROR, value.type == GEM_NIL ? "the getter's _or form takes a default" : NULL,
                   "%s of %s %" PRIu64 " is %s, not %s", name, gem_class_of(object), id_of(object),
                   value.type == GEM_NIL && !gem_has_with(object, key) ? "missing" : type_phrase(value.type),
                   type_phrase(type));
}

gem_value gem_get_typed(gem_object *object, gem_value key, gem_type type)
{
    return as_type(object, key, gem_get_with(object, key), type);
}

gem_value gem_get_typed_or(gem_object *object, gem_value key, gem_type type, gem_value otherwise)
{
    gem_value value = gem_get_with(object, key);

    return value.type == GEM_NIL ? otherwise : as_type(object, key, value, type);
}

struct edit {
    struct transaction *transaction;
    gem_object *object;
    gem_value key;
    gem_value value;
    bool existed;
};

static void apply(struct edit *edit, gem_callback *change)
{
    if (upkeep_needed(edit->transaction, edit->object))
        upkeep_around(edit->transaction, edit->object, edit->key, change, edit);
    else
        change(edit);
}

static void set(void *data)
{
    const struct edit *edit = data;
    struct found found = find_object(edit->transaction, edit->object, READ_ASSERTED);

    if (found.kind == GEM_OBJECT && is_table(&found))
        table_make_room(&found, edit->key);
    if (found.kind == GEM_OBJECT)
        slots_change(&found, edit->key, &edit->value);
    else if (found.kind == GEM_ARRAY)
        array_set(&found, edit->key, edit->value);
    else if (found.kind == GEM_DICT)
        dict_set(&found, edit->key, edit->value);
    else
        refuse_kind(&found, "gem_set");
}

void gem_set_with(gem_object *object, gem_value key, gem_value value)
{
    struct edit edit = {transaction_to_store(value), object, key, value, false};

    apply(&edit, set);
    parents_note_stored(edit.transaction, id_of(object), value);
}

static void remove_key(void *data)
{
    struct edit *edit = data;
    struct found found = find_object(edit->transaction, edit->object, READ_ASSERTED);

    if (found.kind == GEM_OBJECT)
        edit->existed = slots_change(&found, edit->key, NULL);
    else if (found.kind == GEM_DICT)
        edit->existed = dict_remove(&found, edit->key);
    else if (found.kind == GEM_BAG)
        edit->existed = bag_remove(&found, edit->key);
    else if (found.kind == GEM_ARRAY)
        gem_raise_hint(GEM_TYPE_ERROR, "gem_pop removes the last element; to remove others, use a dict",
                       "gem_remove does not apply to an array");
    else
        refuse_kind(&found, "gem_remove");
}

bool gem_remove_with(gem_object *object, gem_value key)
{
    struct edit edit = {transaction_to_store(gem_nil()), object, key, gem_nil(), false};

    apply(&edit, remove_key);
    return edit.existed;
}

static void add_to_bag(void *data)
{
    const struct edit *edit = data;

    bag_add(&(struct found){.transaction = edit->transaction, .id = id_of(edit->object), .kind = GEM_BAG},
            edit->key);
}

void gem_add_with(gem_object *collection, gem_value value)
{
    struct found found = find_object(transaction_to_store(value), collection, READ_UNCHECKED);

    if (found.kind == GEM_ARRAY)
        array_set(&found, gem_int(elements_count(&found)), value);
    else if (found.kind == GEM_QUEUE)
        queue_add(&found, value);
    else if (found.kind == GEM_BAG)
        apply(&(struct edit){found.transaction, collection, value, value, false}, add_to_bag);
    else
        refuse_kind(&found, "gem_add");
    parents_note_stored(found.transaction, found.id, value);
}

gem_value gem_pop(gem_object *array)
{
    struct found found = find_kind(transaction_to_store(gem_nil()), array, GEM_ARRAY, "gem_pop");

    return array_pop(&found);
}

void gem_touch(gem_object *object)
{
    struct found found = find_object(transaction_to_store(gem_nil()), object, READ_ASSERTED);

    records_put(found.transaction, key_of(found.id),
                found.record != NULL ? record_slice(found.record)
                                     : spell_object(found.transaction, found.kind, NULL, 0));
}

void gem_read_strongly(gem_object *object)
{
    struct found found = find_object(transaction_for_reading(), object, READ_UNCHECKED);

    records_rely_on(found.transaction, key_of(found.id), RELY_ON_STATE);
}

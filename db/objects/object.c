/* The public functions that make and read objects. Each finds the object, and leaves the rest to its kind. */
#include <inttypes.h>
#include <stdio.h>

#include "db/core/value.h"
#include "db/objects/elements.h"
#include "db/objects/index.h"
#include "db/objects/rules.h"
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

    if (id == ID_APPLICATIONS || !try_find_object(transaction, id, READ_ASSERTED, &found) ||
        (found.traits & TRAIT_DELETED) != 0)
        return NULL;
    return object_condemned(transaction, id) ? NULL : handle_of(id);
}

int64_t gem_size(gem_object *object)
{
    struct found found = find_object(transaction_for_reading(), object, READ_ASSERTED);

    if (found.kind == GEM_COUNTER)
        refuse_kind(&found, "gem_size");
    if (found.kind == GEM_INDEX)
        index_require_ready(&found);
    return found.kind == GEM_OBJECT ? slots_count(&found) : elements_count(&found);
}

static struct record *look_up_renamed(struct found *record, gem_value name, gem_value *value)
{
    gem_value slot = declared_rules.slot_of(record, name);

    if (slot.type == GEM_NIL)
        return NULL;
    *record = find_object(record->transaction, handle_of(record->id), READ_ASSERTED);
    return slots_get(record, slot, value) ? record->record : NULL;
}

/* The record that holds the key's value, or NULL if the key is not there. */
static struct record *look_up(struct found *found, gem_value key, gem_value *value)
{
    if (found->kind == GEM_OBJECT && slots_get(found, key, value))
        return found->record;
    if (found->kind == GEM_OBJECT)
        return (found->traits & TRAIT_RECORD) != 0 ? look_up_renamed(found, key, value) : NULL;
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

/* The types of field whose values are objects: refs, lists and JSON. */
#include "db/collections/fields.h"

#include <gempool/cursor.h>

#include <inttypes.h>
#include <math.h>

#include "db/collections/loads.h"
#include "db/core/value.h"
#include "db/objects/edits.h"
#include "db/objects/elements.h"
#include "db/objects/slots.h"
#include "db/objects/table.h"

enum {
    JSON_TABLE_LIMIT = 1000000
};

/* A deletion removes the element that this relies on, and relies on there being no new ref to it. */
static bool is_record_of(struct checker *checker, const struct collection *target, const struct found *record)
{
    struct held_key room;
    gem_value id;

    if (!slots_get(record, target->declaration->fields[FIELD_OF_ID].slot, &id) ||
        (id.type != GEM_INT && id.type != GEM_STRING))
        return false;
    element_key(&room, &(struct found){.id = target->dict, .kind = GEM_DICT}, id);
    if (checker->will_adopt == NULL)
        records_rely_on(checker->transaction, room.key, RELY_ON_KEY);

    const struct record *element = records_get(checker->transaction, room.key, READ_UNCHECKED);
    return element != NULL &&
           gem_equal(element_value(GEM_DICT, element), gem_reference(handle_of(record->id)));
}

static bool ref_fits(struct checker *checker, const struct declared_field *field, gem_value *value)
{
    struct collection target;
    bool exists = collection_find(checker->transaction, field->to, &target);
    struct found found;

    if (exists && value->type != GEM_REFERENCE && checker->origin != ORIGIN_STORED)
        *value = gem_reference(collection_look_up(&target, *value, READ_ASSERTED));
    if (value->type == GEM_REFERENCE &&
        try_find_object(checker->transaction, id_of(value->object), READ_UNCHECKED, &found)) {
        bool is_record = exists && (found.traits & TRAIT_RECORD) != 0 && found.parent == target.dict;
        if (is_record && is_record_of(checker, &target, &found) && !load_hides(&target, value->object))
            return true;
        if (checker->will_adopt != NULL && checker->will_adopt(checker->data, field->to, found.id))
            return true;
        /* Those that the stored records refer to were checked before the adoption began. */
        if (exists && target.adopting && checker->will_adopt == NULL && (found.traits & TRAIT_RECORD) == 0)
            return true;
    }
    return problem_is(checker->problem, "must be a record of %s", field->to);
}

static bool can_be_in_a_field(const struct found *found)
{
    return (found->kind == GEM_ARRAY || found->kind == GEM_DICT || is_table(found)) &&
           found->id >= ID_FIRST_FREE && (found->traits & TRAIT_COLLECTION) == 0;
}

static bool json_fits(struct checker *checker, gem_value value, int depth, int64_t *tables)
{
    if (value.type != GEM_REFERENCE)
        return (value.type != GEM_BYTES && (value.type != GEM_DOUBLE || isfinite(value.real))) ||
               problem_is(checker->problem, "must be JSON");

    struct found found = find_object(checker->transaction, value.object, READ_UNCHECKED);
    if (!can_be_in_a_field(&found))
        return problem_is(checker->problem, "must be JSON, which has no records or other objects in it");
    if (depth >= JSON_DEPTH_LIMIT || ++*tables > JSON_TABLE_LIMIT)
        return problem_is(checker->problem, "must be JSON of at most %d levels and %d tables",
                          JSON_DEPTH_LIMIT, JSON_TABLE_LIMIT);
    for (gem_cursor *each = gem_scan(value.object); gem_next(each);) {
        if (!json_fits(checker, gem_cursor_value(each), depth + 1, tables)) {
            gem_cursor_close(each);
            return false;
        }
    }
    return true;
}

static bool file_fits(struct checker *checker, const struct declared_field *field, gem_value value)
{
    struct found found;
    gem_value bytes;

    if (value.type != GEM_REFERENCE ||
        !try_find_object(checker->transaction, id_of(value.object), READ_ASSERTED, &found) ||
        found.kind != GEM_OBJECT || !slots_get(&found, gem_string("bytes"), &bytes) ||
        !gem_equal(read_value(&found.rest), gem_string("Upload")))
        return problem_is(checker->problem, "must be an uploaded file");
    return count_fits(field, (int64_t)bytes.size, checker->problem);
}

bool element_fits(struct checker *checker, const struct declared_field *field, gem_value *value, int depth)
{
    int64_t tables = 0;

    if (field->element == FIELD_JSON)
        return json_fits(checker, *value, depth, &tables);
    if (field->element == FIELD_FILE)
        return file_fits(checker, field, *value);
    if (field->element == FIELD_REF)
        return ref_fits(checker, field, value);
    return field->element == FIELD_ANY || scalar_fits(field, value, checker->origin, checker->problem);
}

static bool is_list(struct transaction *transaction, gem_value value)
{
    if (value.type != GEM_REFERENCE)
        return false;

    struct found found = find_object(transaction, value.object, READ_UNCHECKED);
    return can_be_in_a_field(&found) &&
           (object_shape(value.object) == GEM_ARRAY || gem_size(value.object) == 0);
}

static bool list_fits(struct checker *checker, const struct declared_field *field, gem_value *list)
{
    char problem[PROBLEM_SIZE];

    /* A form with one box ticked sends one value. */
    if (checker->origin == ORIGIN_OUTSIDE && list->type == GEM_STRING) {
        gem_object *one = object_new(GEM_ARRAY | TRAIT_TABLE | TRAIT_LIST | TRAIT_PART, NULL);
        gem_add(one, *list);
        *list = gem_reference(one);
    }
    if (!is_list(checker->transaction, *list))
        return problem_is(checker->problem, "must be a list");
    for (gem_cursor *each = gem_scan(list->object); gem_next(each);) {
        gem_value element = gem_cursor_value(each);
        if (!element_fits(checker, field, &element, 0)) {
            gem_cursor_close(each);
            memcpy(problem, checker->problem, sizeof problem);
            return problem_is(checker->problem, "has an element that %s", problem);
        }
    }
    return count_fits(field, gem_size(list->object), checker->problem);
}

bool value_fits(struct checker *checker, const struct declared_field *field, gem_value *value)
{
    return field->type == FIELD_LIST ? list_fits(checker, field, value)
                                     : element_fits(checker, field, value, 0);
}

gem_value objects_of_json(const json_t *json)
{
    const char *key;
    json_t *each;
    size_t at;

    if (!json_is_array(json) && !json_is_object(json))
        return json_is_null(json) ? JSON_NULL_VALUE : scalar_of_json(json);

    gem_object *table = json_is_array(json)
                            ? object_new(GEM_ARRAY | TRAIT_TABLE | TRAIT_LIST | TRAIT_PART, NULL)
                            : object_new(GEM_OBJECT | TRAIT_TABLE | TRAIT_PART, TABLE_CLASS);
    json_array_foreach (json, at, each)
        gem_add(table, objects_of_json(each));
    json_object_foreach ((json_t *)json, key, each)
        gem_set(table, key, objects_of_json(each));
    return gem_reference(table);
}

gem_value value_by_default(const struct declared_field *field)
{
    if (field->default_value != NULL)
        return objects_of_json(field->default_value);
    if (field->type != FIELD_LIST || field->optional)
        return gem_nil();
    return gem_reference(object_new(GEM_ARRAY | TRAIT_TABLE | TRAIT_LIST | TRAIT_PART, NULL));
}

/*
 * A table that nothing else has is taken as it is, so that the program's own handle on it leads into the
 * record.
 */
static bool is_free_to_take(const struct found *table, uint64_t holder)
{
    if ((table->traits & TRAIT_IN_FIELD) != 0)
        return false;
    return table->parent == holder ||
           (table->parent == 0 && writes_creation(table->transaction->writes, table->id) != NULL);
}

void table_seize(struct transaction *transaction, gem_object *table)
{
    records_rely_on(transaction, key_of(id_of(table)), RELY_ON_STATE);
    upkeep_refuse_writers(transaction, id_of(table));
}

static void make_part_of(struct transaction *transaction, gem_object *object, uint64_t holder)
{
    struct found table = find_object(transaction, object, READ_ASSERTED);

    put_first_record(&table, (struct header){table.kind, table.traits | TRAIT_PART | TRAIT_IN_FIELD, holder},
                     read_rest(&table.rest));
}

static gem_object *copy_table(struct transaction *transaction, gem_object *table)
{
    struct range rest = range_of_contents(id_of(table));
    uint64_t copy = id_of(object_new(GEM_DICT, NULL));
    const struct record *record;
    struct held_key next;

    records_put(transaction, key_of(copy),
                record_slice(find_object(transaction, table, READ_ASSERTED).record));
    for (struct held_key at; (record = records_seek(transaction, rest, false, &at, READ_ASSERTED)) != NULL;) {
        space_require(record->size);
        records_put(transaction, (struct key){copy, at.bytes, at.key.size}, record_slice(record));
        rest.from = key_hold_next(&next, at.key);
    }
    return handle_of(copy);
}

static void change(struct transaction *transaction, enum edit_kind kind, gem_object *table, gem_value key,
                   gem_value value)
{
    edit_make(&(struct edit){kind, transaction, table, key, value, false});
}

static gem_value take_json(struct checker *checker, gem_value value, uint64_t holder)
{
    struct transaction *transaction = checker->transaction;

    if (value.type != GEM_REFERENCE)
        return value;

    struct found found = find_object(transaction, value.object, READ_UNCHECKED);
    gem_object *table =
        is_free_to_take(&found, holder) ? value.object : copy_table(transaction, value.object);
    if (table == value.object || checker->origin == ORIGIN_STORED)
        table_seize(transaction, value.object);
    make_part_of(transaction, table, holder);
    for (gem_cursor *each = gem_scan(table); gem_next(each);) {
        gem_value inner = gem_cursor_value(each);
        gem_value taken = take_json(checker, inner, id_of(table));
        if (!gem_equal(taken, inner))
            change(transaction, EDIT_SET, table, gem_cursor_key(each), taken);
    }
    return gem_reference(table);
}

/* A record's list is always an array. A new table that is a dict has its elements under the keys that one
 * has. */
static gem_value take_list(struct checker *checker, const struct declared_field *field, gem_object *given,
                           uint64_t holder)
{
    struct transaction *transaction = checker->transaction;
    struct found found = find_object(transaction, given, READ_UNCHECKED);
    bool is_empty_table = found.kind == GEM_OBJECT;
    bool is_new_table = is_table(&found) && writes_creation(transaction->writes, found.id) != NULL;
    bool in_place = is_free_to_take(&found, holder) && (found.kind != GEM_DICT || is_new_table);
    unsigned traits = (in_place ? found.traits & TRAIT_TABLE : TRAIT_TABLE) | TRAIT_PART | TRAIT_IN_FIELD;
    gem_object *list = in_place ? given : object_new(GEM_ARRAY, NULL);

    if (in_place || checker->origin == ORIGIN_STORED)
        table_seize(transaction, given);
    traits |= (traits & TRAIT_TABLE) != 0 ? TRAIT_LIST : 0;
    found = find_object(transaction, list, READ_ASSERTED);
    put_first_record(&found, (struct header){GEM_ARRAY, traits, holder}, (struct slice){0});
    if (found.kind == GEM_DICT && records_get(transaction, length_key(found.id), READ_UNCHECKED) != NULL)
        records_delete(transaction, length_key(found.id));
    for (gem_cursor *each = is_empty_table ? NULL : gem_scan(given); each != NULL && gem_next(each);) {
        gem_value element = gem_cursor_value(each);
        gem_value converted = element;
        element_fits(checker, field, &converted, 0);
        if (!in_place)
            change(transaction, EDIT_ADD, list, gem_int(0), converted);
        else if (!gem_equal(converted, element))
            change(transaction, EDIT_SET, list, gem_cursor_key(each), converted);
    }
    return gem_reference(list);
}

gem_value value_take(struct checker *checker, const struct declared_field *field, gem_value value,
                     uint64_t holder)
{
    if (field->type == FIELD_LIST && value.type == GEM_REFERENCE)
        return take_list(checker, field, value.object, holder);
    return field->type == FIELD_JSON ? take_json(checker, value, holder) : value;
}

bool value_is_taken(struct transaction *transaction, const struct declared_field *field, gem_value value,
                    uint64_t holder)
{
    if (value.type != GEM_REFERENCE || (field->type != FIELD_LIST && field->type != FIELD_JSON))
        return true;

    struct found table = find_object(transaction, value.object, READ_UNCHECKED);
    return (table.traits & TRAIT_IN_FIELD) != 0 && table.parent == holder &&
           (field->type == FIELD_JSON || table.kind == GEM_ARRAY);
}

/* What the plain functions on objects do to a collection's dict, to its records, and to the tables in those.
 */
#include "db/objects/rules.h"

#include "db/collections/problems.h"
#include "db/collections/records.h"
#include "db/core/value.h"
#include "db/objects/elements.h"
#include "db/objects/slots.h"
#include "db/objects/table.h"

static bool edit_record(const struct found *found, struct edit *edit)
{
    size_t mark = records_mark(edit->transaction);
    struct collection collection;
    struct draft draft;

    record_require_alive(found);
    if ((edit->kind != EDIT_SET && edit->kind != EDIT_REMOVE) || !collection_of_record(found, &collection))
        return false;

    const struct declaration *declaration = collection.declaration;
    const struct declared_field *field = field_shown_as(declaration, edit->key);
    const struct declared_field *stored = field != NULL ? field : field_in_slot(declaration, edit->key);
    /* The data of a field that the code no longer has can be removed on purpose. */
    if (field == NULL && edit->kind == EDIT_REMOVE &&
        (stored != NULL ? stored->retired : gem_has_with(edit->object, edit->key)))
        return false;
    /* Code from before the collection was declared goes by its slots. */
    field = stored != NULL && !declaration->has_own ? stored : field_named(declaration, edit->key);

    size_t position = (size_t)(field - declaration->fields);
    if (position < FIRST_DECLARED_FIELD)
        gem_raise(GEM_USAGE_ERROR, "only gempool sets a record's %s", field->name);
    draft_begin(&draft, &collection, edit->object);
    edit->existed = draft.fields[position].value.type != GEM_NIL;

    /* Such code also hashes passwords itself, though a shell does not. */
    bool is_hash = field->hashes && !declaration->has_own && is_stored_password(edit->value);
    draft_assign(&draft, field, edit->value, is_hash ? ORIGIN_STORED : ORIGIN_CODE);
    draft_update(&draft, false);
    records_take_back(edit->transaction, mark);
    return true;
}

struct replacement {
    const struct collection *collection;
    const struct edit *edit;
    gem_object *old;
};

static void replace(void *data)
{
    const struct replacement *replacement = data;

    if (replacement->old != NULL)
        gem_remove_with(replacement->edit->object, replacement->edit->key);
    record_store(replacement->collection, replacement->edit->key, replacement->edit->value);
}

static bool edit_collection(const struct found *dict, struct edit *edit)
{
    struct collection collection;

    if ((edit->kind != EDIT_SET && edit->kind != EDIT_REMOVE) ||
        !collection_of_dict(edit->transaction, dict->id, &collection))
        return false;
    element_key(&(struct held_key){0}, dict, edit->key);

    gem_object *old = collection_get(&collection, edit->key, READ_ASSERTED);
    bool is_record = old != NULL && gem_collection_of(old) != NULL;
    if (edit->value.type == GEM_NIL && is_record)
        edit->existed = gem_delete(old);
    else if (edit->value.type == GEM_NIL)
        return edit->kind == EDIT_SET && (gem_remove_with(edit->object, edit->key), true);
    else if (is_record && !gem_equal(edit->value, gem_reference(old)))
        gem_raise_hint(GEM_USAGE_ERROR, "change its fields, or delete it first",
                       "%s already has a record with that id", collection.declaration->name);
    else if (!gem_equal(edit->value, gem_reference(old)))
        all_or_nothing(edit->transaction, replace, &(struct replacement){&collection, edit, old});
    return true;
}

/* Where a table is. */
struct place {
    struct collection collection;
    gem_object *record;
    const struct declared_field *field;
    int depth; /* 1 for the field's own value */
};

/* False if it has been taken out of its record. */
static bool find_place(const struct found *table, struct place *place)
{
    struct found holder = *table;
    uint64_t top = 0;
    gem_value name;
    gem_value value;

    for (place->depth = 0; (holder.traits & TRAIT_IN_FIELD) != 0; place->depth++) {
        top = holder.id;
        if (place->depth > JSON_DEPTH_LIMIT ||
            !try_find_object(table->transaction, holder.parent, READ_UNCHECKED, &holder))
            return false;
    }
    if (!collection_of_record(&holder, &place->collection))
        return false;
    place->record = handle_of(holder.id);
    holder = find_object(table->transaction, place->record, READ_ASSERTED);
    for (struct reader slots = slots_of(&holder); slots_next(&slots, &name, &value);) {
        place->field = gem_equal(value, gem_reference(handle_of(top)))
                           ? field_in_slot(place->collection.declaration, name)
                           : NULL;
        if (place->field != NULL)
            return place->field->type == FIELD_LIST || place->field->type == FIELD_JSON;
    }
    return false;
}

struct table_edit {
    const struct place *place;
    struct edit *edit;
};

static void check_and_edit_table(void *data)
{
    const struct place *place = ((struct table_edit *)data)->place;
    struct edit *edit = ((struct table_edit *)data)->edit;
    struct checker checker = {.transaction = edit->transaction, .origin = ORIGIN_CODE};
    bool is_list = place->field->type == FIELD_LIST;
    struct draft draft;

    if (edit->kind == EDIT_SET || edit->kind == EDIT_ADD) {
        if (!element_fits(&checker, place->field, &edit->value, place->depth))
            problem_raise(edit->transaction, field_label(place->field),
                          is_list ? gem_format("has an element that %s", checker.problem) : checker.problem);
        /* A table that only moves within its holder, as in a sort, stays the same table. */
        if (!is_list && !value_is_taken(edit->transaction, place->field, edit->value, id_of(edit->object)))
            edit->value = value_take(&checker, place->field, edit->value, id_of(edit->object));
    }
    edit_make(edit);
    if (is_list && !count_fits(place->field, gem_size(edit->object), checker.problem))
        problem_raise(edit->transaction, field_label(place->field), checker.problem);

    size_t mark = records_mark(edit->transaction);
    draft_begin(&draft, &place->collection, place->record);
    draft_update(&draft, false);
    records_take_back(edit->transaction, mark);
}

static bool edit_table(const struct found *table, struct edit *edit)
{
    struct place place;

    if (!find_place(table, &place))
        return false;
    all_or_nothing(edit->transaction, check_and_edit_table, &(struct table_edit){&place, edit});
    return true;
}

static bool edit(const struct found *found, struct edit *edit)
{
    if ((found->traits & TRAIT_RECORD) != 0)
        return edit_record(found, edit);
    return (found->traits & TRAIT_COLLECTION) != 0 ? edit_collection(found, edit) : edit_table(found, edit);
}

static gem_value slot_of(const struct found *record, gem_value name)
{
    struct collection collection;

    record_require_alive(record);

    const struct declared_field *field =
        collection_of_record(record, &collection) ? field_shown_as(collection.declaration, name) : NULL;
    return field != NULL && !gem_equal(field->slot, name) ? field->slot : gem_nil();
}

static gem_value name_of(const struct found *record, gem_value slot)
{
    struct collection collection;

    if (!collection_of_record(record, &collection))
        return slot;

    const struct declared_field *field = field_in_slot(collection.declaration, slot);
    if (field == NULL || field->shown == NULL)
        return collection.declaration->has_own ? gem_nil() : slot;
    return gem_string(field->shown);
}

static void check_path(const struct found *record, gem_value slot)
{
    struct collection collection;

    if (!collection_of_record(record, &collection) || field_in_slot(collection.declaration, slot) != NULL ||
        collection.adopting)
        return;

    const struct declared_field *field = field_named(collection.declaration, slot);
    gem_raise_hint(GEM_USAGE_ERROR, "declare the index with the collection, or give its path that name",
                   "the field %s of %s is stored as %s", field->shown, collection.declaration->name,
                   field->slot.string);
}

static void check_spread(const struct found *table)
{
    struct place place;

    if (find_place(table, &place) && place.field->type == FIELD_LIST)
        problem_raise(table->transaction, field_label(place.field), "must be a list, with no gaps or names");
}

static void check_unrooted(const struct found *dict, gem_value key)
{
    struct collection collection;

    if (collection_of_dict(dict->transaction, dict->id, &collection) &&
        gem_equal(key, gem_string(collection.declaration->name)))
        gem_raise_hint(
            GEM_USAGE_ERROR, "delete its records; or take it out of the code, and drop the collection first",
            "the root's %s is a declared collection, and cannot be replaced", collection.declaration->name);
}

const struct rules declared_rules = {edit, slot_of, name_of, check_path, check_spread, check_unrooted};

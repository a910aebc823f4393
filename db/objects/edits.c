/* The public functions that change objects. Each leaves the change to the object's kind. */
#include "db/objects/edits.h"

#include "db/core/value.h"
#include "db/objects/elements.h"
#include "db/objects/index.h"
#include "db/objects/parents.h"
#include "db/objects/rules.h"
#include "db/objects/slots.h"
#include "db/objects/table.h"

static void set(struct found *found, const struct edit *edit)
{
    if (found->kind == GEM_OBJECT && is_table(found))
        table_make_room(found, edit->key);
    if (found->kind == GEM_OBJECT)
        slots_change(found, edit->key, &edit->value);
    else if (found->kind == GEM_ARRAY)
        array_set(found, edit->key, edit->value);
    else if (found->kind == GEM_DICT)
        dict_set(found, edit->key, edit->value);
    else
        refuse_kind(found, "gem_set");
}

static bool remove_key(const struct found *found, gem_value key)
{
    if (found->kind == GEM_OBJECT)
        return slots_change(found, key, NULL);
    if (found->kind == GEM_DICT)
        return dict_remove(found, key);
    if (found->kind == GEM_BAG)
        return bag_remove(found, key);
    if (found->kind == GEM_ARRAY)
        gem_raise_hint(GEM_TYPE_ERROR, "gem_pop removes the last element; to remove others, use a dict",
                       "gem_remove does not apply to an array");
    refuse_kind(found, "gem_remove");
}

static void add(const struct found *found, gem_value value)
{
    if (found->kind == GEM_ARRAY)
        array_set(found, gem_int(elements_count(found)), value);
    else if (found->kind == GEM_QUEUE)
        queue_add(found, value);
    else if (found->kind == GEM_BAG)
        bag_add(found, value);
    else
        refuse_kind(found, "gem_add");
}

static struct found find_edited(const struct edit *edit)
{
    bool changes_slots = edit->kind == EDIT_SET || edit->kind == EDIT_REMOVE;

    return find_object(edit->transaction, edit->object, changes_slots ? READ_ASSERTED : READ_UNCHECKED);
}

static void change(struct found *found, struct edit *edit)
{
    if (edit->kind == EDIT_SET)
        set(found, edit);
    else if (edit->kind == EDIT_REMOVE)
        edit->existed = remove_key(found, edit->key);
    else if (edit->kind == EDIT_ADD)
        add(found, edit->value);
    else if (found->kind == GEM_ARRAY)
        edit->value = array_pop(found);
    else
        refuse_kind(found, "gem_pop");
}

static void find_and_change(void *data)
{
    struct found found = find_edited(data);

    change(&found, data);
}

static void make(gem_kind kind, struct edit *edit)
{
    if (kind != GEM_QUEUE && upkeep_needed(edit->transaction, edit->object))
        upkeep_around(edit->transaction, edit->object, &edit->key, 1, find_and_change, edit);
    else
        find_and_change(edit);
    if (edit->kind == EDIT_SET || edit->kind == EDIT_ADD)
        parents_note_stored(edit->transaction, id_of(edit->object), edit->value);
}

void edit_make(struct edit *edit)
{
    make(find_edited(edit).kind, edit);
}

static void check_key_of_root(const struct edit *edit)
{
    const struct found root = {.transaction = edit->transaction, .id = ID_ROOT, .kind = GEM_DICT};
    const struct record *record = elements_get(&root, edit->key);
    gem_value old = record != NULL ? element_value(GEM_DICT, record) : gem_nil();

    if (old.type != GEM_REFERENCE || gem_equal(old, edit->value))
        return;

    struct found dict = find_object(edit->transaction, old.object, READ_UNCHECKED);
    if ((dict.traits & TRAIT_COLLECTION) != 0)
        declared_rules.check_unrooted(&dict, edit->key);
}

static struct edit request(enum edit_kind kind, gem_object *object, gem_value key, gem_value value)
{
    struct edit edit = {kind, transaction_to_store(value), object, key, value, false};
    struct found found = find_edited(&edit);

    if (found.id == ID_ROOT && (kind == EDIT_SET || kind == EDIT_REMOVE))
        check_key_of_root(&edit);
    if (kind == EDIT_ADD && found.kind == GEM_BAG)
        edit.key = value;
    if ((found.traits & TRAITS_DECLARED) == 0 || !declared_rules.edit(&found, &edit))
        make(found.kind, &edit);
    return edit;
}

void gem_set_with(gem_object *object, gem_value key, gem_value value)
{
    request(EDIT_SET, object, key, value);
}

bool gem_remove_with(gem_object *object, gem_value key)
{
    return request(EDIT_REMOVE, object, key, gem_nil()).existed;
}

void gem_add_with(gem_object *collection, gem_value value)
{
    request(EDIT_ADD, collection, gem_int(INT64_MAX), value);
}

gem_value gem_pop(gem_object *array)
{
    return request(EDIT_POP, array, gem_int(0), gem_nil()).value;
}

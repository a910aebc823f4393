/* Makes records of plain objects: the elements of a dict that is declared, and a table that is stored in one.
 */
#include <gempool/cursor.h>

#include "db/collections/draft_steps.h"
#include "db/collections/problems.h"
#include "db/core/value.h"
#include "db/objects/elements.h"
#include "db/objects/slots.h"
#include "db/objects/table.h"

/* A table that is a dict, or an empty one from format 1, gets its keys as slots. An index finds the same in
 * it. */
static void gather_slots(struct transaction *transaction, gem_object *dict)
{
    struct range rest = range_of_contents(id_of(dict));
    struct buffer slots = {.owner = gem_context()};
    struct held_key next;

    write_value(&slots, gem_string(TABLE_CLASS));
    for (gem_cursor *each = gem_scan(dict); gem_next(each);) {
        write_value(&slots, gem_cursor_key(each));
        write_value(&slots, gem_cursor_value(each));
        space_require(slots.size);
    }
    table_seize(transaction, dict);
    for (struct held_key at; records_seek(transaction, rest, false, &at, READ_UNCHECKED) != NULL;) {
        records_delete(transaction, at.key);
        rest.from = key_hold_next(&next, at.key);
    }

    struct found found = find_object(transaction, dict, READ_UNCHECKED);
    put_first_record(&found, (struct header){GEM_OBJECT, TRAIT_TABLE, 0}, buffer_slice(&slots));
    talloc_free(slots.data);
}

static bool can_be_record(const struct collection *collection, gem_value element)
{
    struct transaction *transaction = collection->transaction;
    struct collection other;
    struct held_key at;
    struct found found;

    if (element.type != GEM_REFERENCE || id_is_implied_dict(id_of(element.object)))
        return false;
    found = find_object(transaction, element.object, READ_UNCHECKED);
    if ((found.traits & (TRAIT_DELETED | TRAIT_COLLECTION | TRAIT_IN_FIELD)) != 0 ||
        (collection_of_record(&found, &other) && other.dict != collection->dict))
        return false;
    return found.kind == GEM_OBJECT ||
           (found.kind == GEM_DICT && !index_next(transaction, found.id, &(struct index){0}) &&
            records_seek(
                transaction,
                (struct range){tagged_key(found.id, SUBKEY_INTEGER), tagged_key(found.id, SUBKEY_STRING)},
                false, &at, READ_UNCHECKED) == NULL);
}

/* Checks the values that an object has. Those that fit as they are, and so need no write, are left as not
 * given. */
static void draft_check_own(struct draft *draft, gem_value key, enum origin origin)
{
    struct transaction *transaction = draft->checker.transaction;
    gem_value id = draft->fields[FIELD_OF_ID].value;

    if (id.type != GEM_NIL && !gem_equal(id, key))
        problems_add(transaction, "id", "must be the key that the record is under");
    if (key.type == GEM_INT && key.integer >= ID_LIMIT && id.type == GEM_NIL)
        problems_add(transaction, "id", "must be below 2^52");
    if (id.type == GEM_NIL)
        draft_set_automatic(draft, FIELD_OF_ID, key);
    for (size_t i = FIELD_OF_CREATED; i < count_fields(draft); i++) {
        const struct declared_field *field = field_at(draft, i);
        gem_value value = draft->fields[i].value;
        if (value.type == GEM_NIL || field->retired)
            continue;

        /* Code from before the collection was declared hashes passwords itself. */
        bool is_hash = field->type == FIELD_PASSWORD && !draft->collection->declaration->has_own;
        draft_set(draft, field, value, is_hash ? ORIGIN_STORED : origin);
        if (origin == ORIGIN_STORED && value_is_taken(transaction, field, value, id_of(draft->object)))
            draft->fields[i].given = false;
    }
}

static void adopt(void *data)
{
    struct draft *draft = data;

    if (gem_kind_of(draft->object) == GEM_DICT)
        gather_slots(draft->checker.transaction, draft->object);
    draft_write_changes(draft);
}

bool record_conform(const struct collection *collection, struct checker *checker, gem_value key,
                    gem_value element, enum conforming how)
{
    struct transaction *transaction = collection->transaction;
    struct draft draft;
    bool differs = false;

    if (!can_be_record(collection, element)) {
        problems_clear(transaction);
        problems_add(transaction, "it",
                     "must be a table of named fields, and no record of another collection");
        return false;
    }
    draft_begin(&draft, collection, element.object);
    draft.checker = *checker;
    draft_check_own(&draft, key, ORIGIN_STORED);
    draft_complete(&draft, false, how == CONFORM_WRITE);
    if (problems_any(transaction) || how == CONFORM_TRY)
        return !problems_any(transaction);
    draft_set_missing_times(&draft);

    struct header header = object_header(element.object);
    differs = (header.traits & TRAIT_RECORD) == 0 || header.parent != collection->dict;
    if (differs && how == CONFORM_AUDIT)
        problems_add(transaction, "it", "is not marked as a record of the collection");
    for (size_t i = 0; i < count_fields(&draft); i++) {
        differs |= draft.fields[i].given;
        if (draft.fields[i].given && how == CONFORM_AUDIT &&
            !(field_at(&draft, i)->optional && draft.fields[i].origin == ORIGIN_CODE))
            problems_add(transaction, field_label(field_at(&draft, i)),
                         "is missing, or is not the record's own");
    }
    if (differs && how == CONFORM_WRITE)
        all_or_nothing(transaction, adopt, &draft);
    return !problems_any(transaction);
}

static void adopt_and_enter(void *data)
{
    struct draft *draft = data;

    adopt(draft);
    draft_enter(draft);
    raise_id_offset(draft->collection, draft->fields[FIELD_OF_ID].value);
}

static void store_whole_or_not(void *data)
{
    all_or_nothing(((struct draft *)data)->checker.transaction, adopt_and_enter, data);
}

void record_store(const struct collection *collection, gem_value key, gem_value element)
{
    const struct declaration *declaration = collection->declaration;
    struct draft draft;

    if (!can_be_record(collection, element) || gem_collection_of(element.object) != NULL)
        gem_raise(GEM_TYPE_ERROR,
                  "%s is a declared collection, and takes only a table of named fields that is no record yet",
                  declaration->name);
    draft_begin(&draft, collection, element.object);
    for (gem_cursor *each = gem_scan(element.object); gem_next(each);) {
        gem_value name = gem_cursor_key(each);
        const struct declared_field *field = field_in_slot(declaration, name);
        if (field != NULL && (!declaration->has_own || field == field_shown_as(declaration, name)))
            continue;
        field = field_named(declaration, name);
        gem_raise_hint(GEM_USAGE_ERROR, "use the collection's create",
                       "a table that has the renamed field %s cannot be stored in %s as it is", field->shown,
                       declaration->name);
    }
    draft_check_own(&draft, key, ORIGIN_CODE);
    draft_complete(&draft, true, true);
    draft_finish_checks(&draft);
    draft_set_missing_times(&draft);
    draft_write(&draft, store_whole_or_not);
}

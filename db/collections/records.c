/* Drafts, and the public functions that make, find and change records. */
#include "db/collections/records.h"

#include <gempool/cursor.h>
#include <inttypes.h>

#include "db/collections/draft_steps.h"
#include "db/collections/own.h"
#include "db/collections/prepare.h"
#include "db/collections/problems.h"
#include "db/collections/services.h"
#include "db/core/clock.h"
#include "db/core/spelling.h"
#include "db/core/value.h"
#include "db/objects/edits.h"
#include "db/objects/elements.h"
#include "db/objects/slots.h"
#include "db/objects/sort_key.h"
#include "db/objects/table.h"

#define RECORD_TRAITS (TRAIT_RECORD | TRAIT_PART)

enum {
    ID_HEADROOM = 1000 /* so that a program that counts its own ids seldom changes the collection's state */
};

struct collection_services collection_services = {clock_wall_ms, NULL, NULL};

void draft_begin(struct draft *draft, const struct collection *collection, gem_object *object)
{
    struct transaction *transaction = collection->transaction;
    gem_value name;
    gem_value value;

    draft->collection = collection;
    draft->checker = (struct checker){.transaction = transaction};
    draft->object = object;
    memset(draft->fields, 0, count_fields(draft) * sizeof *draft->fields);
    problems_clear(transaction);
    if (object == NULL)
        return;

    struct found found = find_object(transaction, object, READ_ASSERTED);
    if (found.kind != GEM_OBJECT) {
        for (size_t i = 0; i < count_fields(draft); i++)
            draft->fields[i].value = gem_get_with(object, field_at(draft, i)->slot);
        return;
    }
    records_lend(transaction, found.record);
    for (struct reader slots = slots_of(&found); slots_next(&slots, &name, &value);) {
        const struct declared_field *field = field_in_slot(collection->declaration, name);
        if (field != NULL)
            draft->fields[field - field_at(draft, 0)].value = value;
    }
}

void draft_set(struct draft *draft, const struct declared_field *field, gem_value value, enum origin origin)
{
    struct draft_field *drafted = &draft->fields[field - field_at(draft, 0)];

    /* Code from before the field was a password hashes it itself. */
    if (field->type == FIELD_PASSWORD && !field->hashes)
        origin = ORIGIN_STORED;
    draft->checker.origin = origin;
    if (origin == ORIGIN_OUTSIDE && is_blank(field, value))
        value = gem_nil();
    if (value.type == GEM_NIL && field->type == FIELD_LIST && !field->optional && origin == ORIGIN_OUTSIDE)
        value = value_by_default(&(struct declared_field){.type = FIELD_LIST});
    if (value.type == GEM_NIL) {
        *drafted = (struct draft_field){gem_nil(), origin, true};
    } else if (value_fits(&draft->checker, field, &value)) {
        *drafted = (struct draft_field){value, origin, true};
    } else {
        problems_add(draft->checker.transaction, field_label(field), draft->checker.problem);
        drafted->value = gem_nil();
    }
}

void draft_assign(struct draft *draft, const struct declared_field *field, gem_value value,
                  enum origin origin)
{
    if (!gem_equal(value, draft->fields[field - field_at(draft, 0)].value) ||
        (field->hashes && value.type == GEM_STRING && !is_stored_password(value)))
        draft_set(draft, field, value, origin);
}

static void require(struct draft *draft, size_t position)
{
    if (draft->fields[position].value.type == GEM_NIL && !field_at(draft, position)->optional)
        problems_add(draft->checker.transaction, field_label(field_at(draft, position)), "is required");
}

void draft_complete(struct draft *draft, bool is_new, bool is_written)
{
    for (size_t i = FIRST_DECLARED_FIELD; i < count_fields(draft); i++) {
        const struct declared_field *field = field_at(draft, i);
        bool has_default = field->default_value != NULL || (field->type == FIELD_LIST && !field->optional &&
                                                            count_fits(field, 0, draft->checker.problem));
        bool takes_default = !field->optional || (!draft->fields[i].given && (is_new || field->is_new));
        if (draft->fields[i].value.type != GEM_NIL || !has_default || !takes_default)
            require(draft, i);
        else if (is_written)
            draft_set(draft, field, value_by_default(field), ORIGIN_CODE);
        else
            draft->fields[i] = (struct draft_field){gem_nil(), ORIGIN_CODE, true};
    }
}

void draft_set_automatic(struct draft *draft, size_t position, gem_value value)
{
    draft->fields[position] = (struct draft_field){value, ORIGIN_STORED, true};
}

void draft_set_missing_times(struct draft *draft)
{
    if (draft->fields[FIELD_OF_CREATED].value.type == GEM_NIL)
        draft_set_automatic(draft, FIELD_OF_CREATED, time_of_ms(collection_services.now_ms()));
    if (draft->fields[FIELD_OF_UPDATED].value.type == GEM_NIL)
        draft_set_automatic(draft, FIELD_OF_UPDATED, draft->fields[FIELD_OF_CREATED].value);
}

static void check_unique(struct draft *draft, const struct wanted_index *wanted)
{
    struct transaction *transaction = draft->checker.transaction;
    gem_object *index = gem_index(handle_of(draft->collection->dict), wanted->name);
    struct buffer *key = &transaction->scratch;
    bool is_complete = index != NULL;

    key->size = 0;
    buffer_add_byte(key, SUBKEY_ENTRY);
    for (const struct term *term = wanted->terms; term < wanted->terms + wanted->term_count; term++) {
        gem_value value = draft->fields[term->field - field_at(draft, 0)].value;
        sort_key_add(key, value, term->nocase, term->descending);
        is_complete &= value.type != GEM_NIL;
    }
    if (!is_complete || key->size > GEM_INDEX_KEY_LIMIT)
        return;

    const struct record *entry =
        records_get(transaction, (struct key){id_of(index), key->data, key->size}, READ_ASSERTED);
    if (entry == NULL || element_value(GEM_INDEX, entry).object == draft->object)
        return;
    for (const struct term *term = wanted->terms; term < wanted->terms + wanted->term_count; term++)
        problems_add(transaction, field_label(term->field),
                     wanted->term_count == 1 ? "is already taken"
                                             : gem_format("is already taken, as part of %s", wanted->text));
}

void draft_check_unique(struct draft *draft)
{
    const struct declaration *declaration = draft->collection->declaration;

    for (size_t i = 0; i < declaration->index_count; i++) {
        if (declaration->indexes[i].unique)
            check_unique(draft, &declaration->indexes[i]);
    }
}

/* The indexes refuse a duplicate themselves, so they are asked only once the write has failed. */
static void raise_with_duplicates(struct draft *draft)
{
    draft_check_unique(draft);
    if (problems_any(draft->checker.transaction))
        problems_raise(draft->checker.transaction);
}

/* Other requests may run while a password is hashed, so this comes before anything is written. */
void draft_finish_checks(struct draft *draft)
{
    if (problems_any(draft->checker.transaction))
        raise_with_duplicates(draft);
    collection_rely(draft->collection);
    for (size_t i = FIRST_DECLARED_FIELD; i < count_fields(draft); i++) {
        struct draft_field *field = &draft->fields[i];
        if (!field_at(draft, i)->hashes || !field->given || field->value.type != GEM_STRING ||
            field->origin == ORIGIN_STORED)
            continue;
        if (collection_services.hash_password == NULL)
            gem_raise(GEM_USAGE_ERROR, "this program cannot hash passwords");
        if (memchr(field->value.string, 0, field->value.size) != NULL)
            problem_raise(draft->checker.transaction, field_label(field_at(draft, i)),
                          "must not have a NUL in it");
        field->value = gem_string(collection_services.hash_password(
            gem_format("%.*s", (int)field->value.size, field->value.string)));
    }
}

static void take_tables(struct draft *draft)
{
    for (size_t i = FIRST_DECLARED_FIELD; i < count_fields(draft); i++) {
        draft->checker.origin = draft->fields[i].origin;
        if (draft->fields[i].given && draft->fields[i].value.type == GEM_REFERENCE)
            draft->fields[i].value =
                value_take(&draft->checker, field_at(draft, i), draft->fields[i].value, id_of(draft->object));
    }
}

/* Writes the drafted fields, and after them the object's slots that no field has. */
static void put_record(void *data)
{
    struct draft *draft = data;
    struct transaction *transaction = draft->checker.transaction;
    struct found found = find_object(transaction, draft->object, READ_UNCHECKED);
    struct buffer *record = &transaction->scratch;
    gem_value class_name = read_value(&(struct reader){found.rest.at, found.rest.left, false});
    gem_value name;
    gem_value value;

    record->size = 0;
    write_header(record, (struct header){GEM_OBJECT, RECORD_TRAITS, draft->collection->dict});
    write_value(record, is_table(&found) && strcmp(class_name.string, TABLE_CLASS) == 0
                            ? gem_string(draft->collection->declaration->class_name)
                            : class_name);
    for (size_t i = 0; i < count_fields(draft); i++) {
        if (draft->fields[i].value.type == GEM_NIL)
            continue;
        space_require(record->size + draft->fields[i].value.size);
        write_value(record, field_at(draft, i)->slot);
        write_value(record, draft->fields[i].value);
    }
    for (struct reader slots = slots_of(&found); slots_next(&slots, &name, &value);) {
        if (field_in_slot(draft->collection->declaration, name) == NULL) {
            write_value(record, name);
            write_value(record, value);
        }
    }
    records_put(transaction, key_of(found.id), buffer_slice(record));
    buffer_clear(record);
}

void draft_write_changes(void *data)
{
    struct draft *draft = data;
    struct transaction *transaction = draft->checker.transaction;
    gem_value slots[ALL_FIELDS_LIMIT];
    size_t count = 0;

    take_tables(draft);
    for (size_t i = 0; i < count_fields(draft); i++) {
        if (draft->fields[i].given)
            slots[count++] = field_at(draft, i)->slot;
    }
    if (upkeep_needed(transaction, draft->object))
        upkeep_around(transaction, draft->object, slots, count, put_record, draft);
    else
        put_record(draft);
}

static gem_handling take_duplicate(const gem_exception *exception, void *data)
{
    (void)data;
    return gem_exception_is(exception, GEM_DUPLICATE_KEY) ? GEM_UNWIND : GEM_PASS;
}

void draft_write(struct draft *draft, gem_callback *write)
{
    const gem_exception *duplicate = gem_guard(write, take_duplicate, draft);

    if (duplicate == NULL)
        return;

    const char *message = gem_format("%s", gem_exception_message(duplicate));
    raise_with_duplicates(draft);
    gem_raise(GEM_DUPLICATE_KEY, "%s", message);
}

void draft_update(struct draft *draft, bool is_upkeep)
{
    for (size_t i = FIRST_DECLARED_FIELD; i < count_fields(draft); i++) {
        if (draft->fields[i].given)
            require(draft, i);
    }
    draft_finish_checks(draft);
    if (!is_upkeep)
        draft_set_automatic(draft, FIELD_OF_UPDATED, time_of_ms(collection_services.now_ms()));
    draft_write(draft, draft_write_changes);
}

void raise_id_offset(const struct collection *collection, gem_value id)
{
    if (id.type == GEM_INT && id.integer > collection->id_offset)
        gem_set(handle_of(collection->state), "id offset", id.integer + ID_HEADROOM);
}

void draft_enter(struct draft *draft)
{
    edit_make(&(struct edit){EDIT_SET, draft->checker.transaction, handle_of(draft->collection->dict),
                             draft->fields[FIELD_OF_ID].value, gem_reference(draft->object), false});
}

/*
 * Each session has a block of object ids, and another's block may be higher. So it takes a new block when the
 * collection has a record above its own. That makes ids rise from one commit to the next with no conflict.
 */
static void pass_highest_id(const struct collection *collection)
{
    struct range integers = {tagged_key(collection->dict, SUBKEY_INTEGER),
                             tagged_key(collection->dict, SUBKEY_STRING)};
    struct held_key last;

    if (records_seek(collection->transaction, integers, true, &last, READ_UNNOTICED) != NULL &&
        key_of_element(last.key).integer > collection->id_offset)
        session_pass_id(collection->transaction->session,
                        (uint64_t)(key_of_element(last.key).integer - collection->id_offset));
}

static void write_new(void *data)
{
    struct draft *draft = data;
    const struct collection *collection = draft->collection;
    bool has_id = draft->fields[FIELD_OF_ID].given;

    if (!has_id)
        pass_highest_id(collection);
    draft->object = object_new(GEM_OBJECT, collection->declaration->class_name);
    if (!has_id)
        draft_set_automatic(draft, FIELD_OF_ID,
                            gem_int((int64_t)id_of(draft->object) + collection->id_offset));
    take_tables(draft);
    put_record(draft);
    draft_enter(draft);
    if (has_id)
        raise_id_offset(collection, draft->fields[FIELD_OF_ID].value);
}

static void set_fields(struct draft *draft, const gem_field *fields)
{
    for (const gem_field *each = fields; each != NULL && each->name != NULL; each++) {
        const struct declared_field *field =
            field_named(draft->collection->declaration, gem_string(each->name));
        size_t position = (size_t)(field - field_at(draft, 0));
        if (position == FIELD_OF_ID || (position < FIRST_DECLARED_FIELD && draft->object != NULL))
            gem_raise(GEM_USAGE_ERROR, "only gempool sets a record's %s", field->name);
        if (each->value.type == GEM_REFERENCE || each->value.size > RECORD_LIMIT ||
            (unsigned)each->value.type > GEM_REFERENCE)
            check_value(draft->checker.transaction, each->value);
        if (draft->object == NULL || each->convert)
            draft_set(draft, field, each->value, each->convert ? ORIGIN_OUTSIDE : ORIGIN_CODE);
        else
            draft_assign(draft, field, each->value, ORIGIN_CODE);
    }
}

void draft_set_id(struct draft *draft, gem_value id)
{
    if (id.type == GEM_INT ? id.integer >= ID_LIMIT : id.type != GEM_STRING || id.size > GEM_KEY_LIMIT)
        problems_add(draft->checker.transaction, "id", "must be an integer below 2^52, or short text");
    else if (collection_get(draft->collection, id, READ_ASSERTED) != NULL)
        problems_add(draft->checker.transaction, "id", "is already taken");
    draft_set_automatic(draft, FIELD_OF_ID, id);
}

gem_object *draft_create(struct draft *draft)
{
    draft_finish_checks(draft);
    draft_set_missing_times(draft);
    draft_write(draft, write_new);
    return draft->object;
}

gem_object *record_create(const struct collection *collection, const gem_field *fields, gem_value id)
{
    struct draft draft;

    draft_begin(&draft, collection, NULL);
    if (id.type != GEM_NIL)
        draft_set_id(&draft, id);
    set_fields(&draft, fields);
    draft_complete(&draft, true, true);
    return draft_create(&draft);
}

static _Noreturn void refuse_name(const char *name)
{
    gem_object *states = collection_states(false);
    const char *nearest = NULL;
    int best = 0;

    for (gem_cursor *each = states != NULL ? gem_scan(states) : NULL; each != NULL && gem_next(each);) {
        if (spelling_nearer(name, gem_cursor_key(each).string, &best))
            nearest = gem_format(": did you mean %s?", gem_cursor_key(each).string);
    }
    gem_raise(GEM_USAGE_ERROR, "there is no collection \"%s\"%s", name, nearest != NULL ? nearest : "");
}

struct collection collection_open(struct transaction *transaction, const char *name)
{
    struct collection collection;

    if (collection_find(transaction, name, &collection))
        return collection;

    const gem_declaration *own = own_named(name);
    if (own != NULL && !own->applied)
        prepare_in_place(own);
    if (!collection_find(transaction, name, &collection))
        refuse_name(name);
    return collection;
}

gem_object *gem_create_with(const char *collection, const gem_field *fields)
{
    struct collection opened = collection_open(transaction_for_writing(SMALL_WRITE), collection);

    return record_create(&opened, fields, gem_nil());
}

void record_require_alive(const struct found *record)
{
    gem_value id = gem_nil();

    if ((record->traits & TRAIT_DELETED) == 0)
        return;
    slots_get(record, gem_string("id"), &id);
    gem_raise(GEM_DEAD_OBJECT, "this record has been deleted, and has only its id left%s",
              id.type == GEM_INT ? gem_format(", %" PRId64, id.integer) : "");
}

void gem_update_with(gem_object *record, const gem_field *fields)
{
    struct found found = find_object(transaction_for_writing(SMALL_WRITE), record, READ_ASSERTED);
    size_t mark = records_mark(found.transaction);
    struct collection collection;
    struct draft draft;

    record_require_alive(&found);
    if (!collection_of_record(&found, &collection))
        gem_raise(GEM_TYPE_ERROR, "only a record of a declared collection can be updated");
    draft_begin(&draft, &collection, record);
    set_fields(&draft, fields);
    draft_update(&draft, false);
    records_take_back(found.transaction, mark);
}

gem_object *gem_record_with(const char *collection, gem_value id)
{
    struct collection opened = collection_open(transaction_for_reading(), collection);

    return collection_look_up(&opened, id, READ_ASSERTED);
}

const char *gem_collection_of(gem_object *object)
{
    struct found found = find_object(transaction_for_reading(), object, READ_UNCHECKED);
    struct collection collection;

    return collection_of_record(&found, &collection) ? collection.declaration->name : NULL;
}

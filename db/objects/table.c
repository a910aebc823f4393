/*
 * A table that is a dict stores the length that it had last. That is only where the search for its length
 * starts, so transactions that add different keys need not agree on it, and do not conflict.
 */
#include "db/objects/table.h"

#include "db/core/value.h"
#include "db/objects/elements.h"
#include "db/objects/parents.h"
#include "db/objects/rules.h"
#include "db/objects/slots.h"

struct header object_header(gem_object *object)
{
    struct found found = find_object(transaction_for_reading(), object, READ_UNCHECKED);

    return (struct header){found.kind, found.traits, found.parent};
}

static const struct record *element_under(const struct found *found, gem_value key)
{
    if (found->kind == GEM_DICT) {
        bool possible = key.type == GEM_INT || (key.type == GEM_STRING && key.size <= GEM_KEY_LIMIT &&
                                                utf8_valid(key.string, key.size));
        return possible ? elements_get(found, key) : NULL;
    }

    int64_t size = elements_count(found);
    return key.type == GEM_INT && key.integer > 0 && key.integer <= size
               ? elements_get(found, gem_int(key.integer - 1))
               : NULL;
}

void object_member(gem_object *object, const gem_value *key, struct member *member)
{
    struct found found = find_object(transaction_for_reading(), object, READ_UNCHECKED);
    struct slice slot;

    *member = (struct member){{found.kind, found.traits, found.parent}, gem_nil(), NULL};
    if (found.kind > GEM_DICT)
        return;
    /* Even with an impossible key, this must conflict with a commit that makes a table take such a key. */
    if (found.record != NULL)
        records_assert(found.transaction, key_of(found.id));
    if (found.kind != GEM_OBJECT) {
        const struct record *record = element_under(&found, *key);
        if (record != NULL)
            member->value = element_value(found.kind, record);
        return;
    }
    if (key->type == GEM_STRING && !slots_find(&found, key->string, key->size, &member->value, &slot) &&
        (found.traits & TRAIT_RECORD) != 0) {
        gem_value renamed = declared_rules.slot_of(&found, *key);
        found = find_object(found.transaction, object, READ_UNCHECKED);
        if (renamed.type == GEM_STRING)
            slots_find(&found, renamed.string, renamed.size, &member->value, &slot);
    }
    if (member->value.type == GEM_NIL && !value_is_json_null(member->value) && !is_table(&found))
        member->class_name = read_value(&found.rest).string;
}

gem_object *object_new(unsigned kind, const char *class_name)
{
    gem_value name = gem_string(class_name);
    bool has_class = kind % TRAIT_FIRST == GEM_OBJECT;

    if (has_class)
        check_name(name, "a class's name");
    return create_object(transaction_for_writing(SMALL_WRITE), kind, &name, has_class);
}

static void put_length(const struct found *table, int64_t length)
{
    if (length > 0)
        records_put_values(table->transaction, length_key(table->id), (gem_value[]){gem_int(length)}, 1);
    else
        records_delete(table->transaction, length_key(table->id));
}

static void fill_elements(const struct found *collection, const struct contents *contents)
{
    struct held_key room;

    for (size_t i = 0; i < contents->count; i++) {
        gem_value key = contents->keys != NULL ? contents->keys[i] : gem_int((int64_t)i);
        records_put_values(transaction_to_store(contents->values[i]), element_key(&room, collection, key),
                           &contents->values[i], 1);
    }
    records_add(collection->transaction, tagged_key(collection->id, SUBKEY_SIZE),
                ADDING((int64_t)contents->count));
    if (collection->kind == GEM_DICT && is_table(collection) && contents->length > 0)
        put_length(collection, contents->length);
}

void object_fill(gem_object *object, const struct contents *contents)
{
    struct found found = find_object(transaction_for_writing(SMALL_WRITE), object, READ_UNCHECKED);

    if (contents->count == 0)
        return;
    if (found.kind == GEM_OBJECT)
        slots_fill(found.transaction, object, contents->keys, contents->values, contents->count);
    else
        fill_elements(&found, contents);

    /* What is not a part was made only to be read, and takes no parts of its own. */
    for (size_t i = 0; i < contents->count && (found.traits & TRAIT_PART) != 0; i++) {
        if (!gem_equal(contents->values[i], gem_reference(contents->outermost)))
            parents_note_stored(found.transaction, found.id, contents->values[i]);
    }
}

gem_object *object_make(unsigned kind, const char *class_name, const struct contents *contents)
{
    struct transaction *transaction = transaction_for_writing(SMALL_WRITE);

    check_name(gem_string(class_name), "a class's name");

    uint64_t id = slots_create(transaction, kind, gem_string(class_name), contents->keys, contents->values,
                               contents->count);
    for (size_t i = 0; i < contents->count && (kind & TRAIT_PART) != 0; i++)
        parents_note_stored(transaction, id, contents->values[i]);
    return handle_of(id);
}

/* The first or last key of a dict within a range, or nil. A string's bytes are not kept. */
static gem_value end_key(const struct found *dict, struct range range, bool last, enum reading reading)
{
    struct held_key at;

    if (records_seek(dict->transaction, range, last, &at, reading) == NULL)
        return gem_nil();
    return at.bytes[0] == SUBKEY_INTEGER ? key_of_element(at.key) : gem_string("");
}

bool is_record(const struct found *found, bool asserted)
{
    if (!is_table(found))
        return found->kind == GEM_OBJECT;
    if (found->kind != GEM_DICT)
        return found->kind == GEM_OBJECT && slots_of(found).left > 0;
    return end_key(found, range_of_elements(found->id), false, asserted ? READ_ASSERTED : READ_UNCHECKED)
               .type == GEM_STRING;
}

gem_kind object_shape(gem_object *object)
{
    struct found found = find_object(transaction_for_reading(), object, READ_UNCHECKED);

    if (!is_table(&found))
        return found.kind;
    found = find_object(found.transaction, object, READ_ASSERTED);
    if (is_record(&found, true))
        return GEM_OBJECT;

    int64_t size = found.kind == GEM_OBJECT ? 0 : elements_count(&found);
    if (size == 0)
        return (found.traits & TRAIT_LIST) != 0 ? GEM_ARRAY : GEM_DICT;

    struct range all = range_of_elements(found.id);
    return gem_equal(end_key(&found, all, false, READ_ASSERTED), gem_int(1)) &&
                   gem_equal(end_key(&found, all, true, READ_ASSERTED), gem_int(size))
               ? GEM_ARRAY
               : GEM_DICT;
}

static bool has_position(const struct found *table, int64_t position, enum reading reading)
{
    struct held_key room;

    return records_get(table->transaction, element_key(&room, table, gem_int(position)), reading) != NULL;
}

static int64_t length_from(const struct found *table, int64_t length, enum reading reading)
{
    struct held_key first;
    struct held_key end;

    if (length > 0 && !has_position(table, length, reading)) {
        struct range before = {element_key(&first, table, gem_int(1)),
                               element_key(&end, table, gem_int(length))};
        return end_key(table, before, true, reading).integer;
    }
    while (length < INT64_MAX && has_position(table, length + 1, reading))
        length++;
    return length;
}

int64_t table_length(gem_object *table)
{
    struct found found = find_object(transaction_for_reading(), table, READ_ASSERTED);

    if (found.kind != GEM_DICT)
        return found.kind == GEM_ARRAY ? elements_count(&found) : 0;
    return length_from(&found,
                       record_sum(records_get(found.transaction, length_key(found.id), READ_ASSERTED)),
                       READ_ASSERTED);
}

void table_note_key(const struct found *table, gem_value key)
{
    if (key.type != GEM_INT || key.integer < 1)
        return;

    int64_t stored = record_sum(records_get(table->transaction, length_key(table->id), READ_UNCHECKED));
    int64_t length = length_from(table, stored, READ_UNCHECKED);
    /* Only a change at the end stores it, so that those conflict with each other and no others do. */
    if (key.integer == stored || (key.integer > stored && key.integer - 1 <= length))
        put_length(table, length);
}

static void spread_slots(const struct found *table)
{
    struct found dict = {.id = table->id, .kind = GEM_DICT};
    struct held_key room;
    gem_value name;
    gem_value value;
    int64_t count = 0;

    for (struct reader slots = slots_of(table); slots_next(&slots, &name, &value); count++)
        records_put_values(table->transaction, element_key(&room, &dict, name), &value, 1);
    records_add(table->transaction, tagged_key(table->id, SUBKEY_SIZE), ADDING(count));
}

/* Putting the size makes this conflict with any change that took the table for an array. */
static void spread_elements(const struct found *table)
{
    int64_t size = elements_count(table);

    records_put_values(table->transaction, tagged_key(table->id, SUBKEY_SIZE), (gem_value[]){gem_int(size)},
                       1);
    put_length(table, size);
}

static void spread(void *data)
{
    const struct found *table = data;

    if (table->kind == GEM_OBJECT)
        spread_slots(table);
    else
        spread_elements(table);
    put_first_record(table, (struct header){GEM_DICT, table->traits, table->parent}, (struct slice){0});
}

void table_spread(gem_object *table)
{
    struct found found = find_object(transaction_for_writing(SMALL_WRITE), table, READ_ASSERTED);
    size_t mark = records_mark(found.transaction);

    if (found.kind == GEM_DICT)
        return;
    records_lend(found.transaction, found.record);
    if ((found.traits & TRAIT_IN_FIELD) != 0)
        declared_rules.check_spread(&found);
    all_or_nothing(found.transaction, spread, &found);
    records_take_back(found.transaction, mark);
}

void table_make_room(struct found *table, gem_value key)
{
    gem_value value;

    if (key.type != GEM_INT && (table->record->size < 4 * TABLE_SLOT_LIMIT ||
                                slots_count(table) < TABLE_SLOT_LIMIT || slots_get(table, key, &value)))
        return;
    table_spread(handle_of(table->id));
    *table = find_object(table->transaction, handle_of(table->id), READ_ASSERTED);
}

/* Deletes a record, and follows the refs to it backwards. */
#include <inttypes.h>

#include "db/collections/records.h"

#include "db/core/log.h"
#include "db/core/value.h"
#include "db/objects/edits.h"
#include "db/objects/elements.h"
#include "db/objects/reorder.h"
#include "db/objects/slots.h"
#include "db/objects/sort_key.h"
#include "db/objects/table.h"
#include <gempool/cursor.h>

/* A field whose refs may lead to a record that is deleted. */
struct inbound {
    struct collection collection;
    const struct declared_field *field;
};

struct refusal {
    gem_object *holder;
    const struct inbound *inbound;
};

struct deletion {
    struct transaction *transaction;
    struct buffer inbounds; /* every ref of every collection */
    struct buffer doomed;   /* records yet to be deleted */
    struct buffer holders;  /* of refs to the record in hand */
    struct buffer refusals; /* which stand unless their holders are deleted too */
};

static void list_inbounds(struct deletion *deletion)
{
    gem_object *states = collection_states(false);
    struct inbound inbound;

    records_rely_on(deletion->transaction, tagged_key(id_of(states), SUBKEY_STRING), RELY_ON_PREFIX);
    for (gem_cursor *each = gem_scan(states); gem_next(each);) {
        if (!collection_find(deletion->transaction, gem_cursor_key(each).string, &inbound.collection))
            continue;
        collection_rely(&inbound.collection);

        const struct declaration *declaration = inbound.collection.declaration;
        for (inbound.field = declaration->fields;
             inbound.field < declaration->fields + declaration->field_count; inbound.field++) {
            if (inbound.field->to != NULL && !inbound.field->retired)
                buffer_add(&deletion->inbounds, &inbound, sizeof inbound);
        }
    }
}

static bool is_deleted(gem_object *record)
{
    return (object_header(record).traits & TRAIT_DELETED) != 0;
}

static bool holds(gem_object *holder, const struct declared_field *field, gem_object *record)
{
    gem_value value = gem_get_with(holder, field->slot);

    if (field->type != FIELD_LIST || value.type != GEM_REFERENCE)
        return gem_equal(value, gem_reference(record));
    for (gem_cursor *each = gem_scan(value.object); gem_next(each);) {
        if (gem_equal(gem_cursor_value(each), gem_reference(record))) {
            gem_cursor_close(each);
            return true;
        }
    }
    return false;
}

/* Holds the prefix of the entries that lead to the record. False if no index is ready to say. */
static bool find_entries(const struct inbound *inbound, gem_object *record, struct held_key *prefix)
{
    const struct declaration *declaration = inbound->collection.declaration;
    struct buffer *key = &inbound->collection.transaction->scratch;

    for (const struct wanted_index *wanted = declaration->indexes;
         wanted < declaration->indexes + declaration->index_count; wanted++) {
        uint64_t index =
            wanted->terms[0].field == inbound->field ? collection_index(&inbound->collection, wanted) : 0;
        if (index == 0)
            continue;
        key->size = 0;
        sort_key_add(key, gem_reference(record), false, wanted->terms[0].descending);
        key_hold(prefix, tagged_key(index, SUBKEY_ENTRY));
        key_extend(prefix, buffer_slice(key));
        return true;
    }
    return false;
}

/* Under either isolation, the commit conflicts with one that has made another ref to the record. */
static void find_holders(struct deletion *deletion, const struct inbound *inbound, gem_object *record)
{
    struct transaction *transaction = deletion->transaction;
    struct range rest = range_of_elements(inbound->collection.dict);
    const struct record *entry;
    struct held_key prefix;
    struct held_key end;
    struct held_key next;
    bool is_indexed = find_entries(inbound, record, &prefix);

    if (is_indexed)
        rest = range_of_prefix(&end, prefix.key);
    else
        records_rely_on(transaction, tagged_key(rest.from.id, SUBKEY_STRING), RELY_ON_PREFIX);
    records_rely_on(transaction, rest.from, RELY_ON_PREFIX);
    deletion->holders.size = 0;
    for (struct held_key at; (entry = records_seek(transaction, rest, false, &at, READ_UNCHECKED)) != NULL;) {
        gem_value holder = element_value(GEM_DICT, entry);
        rest.from = key_hold_next(&next, at.key);
        if (holder.type != GEM_REFERENCE)
            continue;
        if (!is_indexed)
            records_rely_on(transaction, key_of(id_of(holder.object)), RELY_ON_KEY);
        if (is_indexed || holds(holder.object, inbound->field, record))
            buffer_add(&deletion->holders, &holder.object, sizeof(gem_object *));
        space_require(deletion->holders.size);
    }
}

/* The list stays the same object, for those who have it in hand. */
static void take_out(gem_object *list, gem_object *record)
{
    for (int64_t i = gem_size(list) - 1; i >= 0; i--) {
        if (gem_equal(gem_get(list, i), gem_reference(record))) {
            array_move(list, i, gem_size(list) - 1);
            gem_pop(list);
        }
    }
}

static void deal_with(struct deletion *deletion, const struct inbound *inbound, gem_object *holder,
                      gem_object *record)
{
    struct draft draft;

    if (inbound->field->on_delete == ON_DELETE_CASCADE) {
        buffer_add(&deletion->doomed, &holder, sizeof(gem_object *));
    } else if (inbound->field->on_delete == ON_DELETE_REFUSE) {
        buffer_add(&deletion->refusals, &(struct refusal){holder, inbound}, sizeof(struct refusal));
    } else if (inbound->field->type == FIELD_LIST) {
        take_out(gem_as_object(gem_get_with(holder, inbound->field->slot)), record);
    } else if (gem_collection_of(holder) == NULL) {
        gem_remove_with(holder, inbound->field->slot); /* it has yet to be adopted */
    } else {
        draft_begin(&draft, &inbound->collection, holder);
        draft_set(&draft, inbound->field, gem_nil(), ORIGIN_CODE);
        draft_update(&draft, false);
    }
}

struct remains {
    gem_object *record;
    gem_value id;
};

static void put_remains(void *data)
{
    const struct remains *remains = data;
    struct found found = find_object(transaction_current(), remains->record, READ_ASSERTED);
    const gem_value values[] = {read_value(&found.rest), gem_string("id"), remains->id, gem_string("deleted"),
                                gem_bool(true)};

    records_put(found.transaction, key_of(found.id),
                spell_object(found.transaction, GEM_OBJECT | TRAIT_RECORD | TRAIT_DELETED, values,
                             sizeof values / sizeof *values));
}

/* A plain table may still refer to the record (invariant 7), so its object stays until the collector finds
 * it. */
void record_remove(const struct collection *collection, gem_object *record)
{
    struct remains remains = {record, gem_get(record, "id")};
    struct transaction *transaction = collection->transaction;

    if (collection_get(collection, remains.id, READ_ASSERTED) == record)
        edit_make(&(struct edit){EDIT_REMOVE, transaction, handle_of(collection->dict), remains.id, gem_nil(),
                                 false});
    if (upkeep_needed(transaction, record))
        upkeep_around(transaction, record, (gem_value[]){gem_nil()}, 1, put_remains, &remains);
    else
        put_remains(&remains);
}

static void delete_one(struct deletion *deletion, gem_object *record)
{
    struct found found = find_object(transaction_for_writing(SMALL_WRITE), record, READ_ASSERTED);
    const struct inbound *inbounds = (const struct inbound *)deletion->inbounds.data;
    struct collection collection;

    if (!collection_of_record(&found, &collection))
        return;
    record_remove(&collection, record);
    for (size_t i = 0; i < deletion->inbounds.size / sizeof *inbounds; i++) {
        if (strcmp(inbounds[i].field->to, collection.declaration->name) != 0)
            continue;
        find_holders(deletion, &inbounds[i], record);
        for (size_t j = 0; j < deletion->holders.size / sizeof(gem_object *); j++)
            deal_with(deletion, &inbounds[i], ((gem_object **)deletion->holders.data)[j], record);
    }
}

static void delete_all(void *data)
{
    struct deletion *deletion = data;

    list_inbounds(deletion);
    while (deletion->doomed.size > 0) {
        size_t mark = records_mark(deletion->transaction);
        deletion->doomed.size -= sizeof(gem_object *);
        delete_one(deletion, *(gem_object **)(deletion->doomed.data + deletion->doomed.size));
        records_take_back(deletion->transaction, mark);
    }

    const struct refusal *refusals = (const struct refusal *)deletion->refusals.data;
    for (size_t i = 0; i < deletion->refusals.size / sizeof *refusals; i++) {
        const struct inbound *inbound = refusals[i].inbound;
        if (!is_deleted(refusals[i].holder))
            gem_raise_hint(GEM_STILL_REFERENCED,
                           "delete that record first, or give the field on_delete \"cascade\" or \"clear\"",
                           "a record of %s is still the %s of a record of %s", inbound->field->to,
                           field_label(inbound->field), inbound->collection.declaration->name);
    }
}

bool gem_delete(gem_object *record)
{
    struct transaction *transaction = transaction_for_writing(SMALL_WRITE);

    if ((find_object(transaction, record, READ_ASSERTED).traits & TRAIT_DELETED) != 0)
        return false;
    if (gem_collection_of(record) == NULL)
        gem_raise_hint(GEM_TYPE_ERROR, "take any other object out of what holds it",
                       "only a record of a declared collection can be deleted");

    const struct buffer empty = {.owner = must(talloc_new(gem_context()))};
    struct deletion deletion = {transaction, empty, empty, empty, empty};
    buffer_add(&deletion.doomed, &record, sizeof(gem_object *));
    all_or_nothing(transaction, delete_all, &deletion);
    talloc_free(empty.owner);
    return true;
}

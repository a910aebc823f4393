/*
 * An array puts its size with every change, so any two changes conflict. A dict adds to its size, which
 * merges; that is exact because two transactions that disagree about whether a key is there have both written
 * it.
 */
#include "db/objects/elements.h"

#include <inttypes.h>

#include "db/core/value.h"
#include "db/objects/parents.h"
#include "db/objects/slots.h"
#include "db/objects/table.h"

static struct key size_key(const struct found *collection)
{
    return tagged_key(collection->id, SUBKEY_SIZE);
}

int64_t elements_count(const struct found *collection)
{
    int64_t count = record_sum(records_get(collection->transaction, size_key(collection), READ_ASSERTED));

    return count > 0 ? count : 0; /* a bag may be overdrawn */
}

struct record *elements_get(const struct found *collection, gem_value key)
{
    struct held_key room;
    struct record *record =
        records_get(collection->transaction, element_key(&room, collection, key), READ_ASSERTED);

    return element_is_overdrawn(collection->kind, record) ? NULL : record;
}

gem_value element_value(gem_kind kind, const struct record *record)
{
    struct reader reader = reader_of(record_slice(record));

    if (kind == GEM_BAG)
        read_value(&reader); /* how many */
    return read_value(&reader);
}

void elements_visit_ids(struct transaction *transaction, gem_object *collection, const char *function,
                        id_visitor *visit, void *data)
{
    struct found found = find_object(transaction, collection, READ_UNCHECKED);
    struct range range = range_of_elements(found.id);
    struct held_key position;
    const struct record *record;
    uint64_t ids[1024];
    size_t count = 0;

    if ((found.kind == GEM_OBJECT && !is_table(&found)) || found.kind == GEM_COUNTER)
        refuse_kind(&found, function);
    if (found.kind == GEM_OBJECT) {
        found = find_object(transaction, collection, READ_ASSERTED);
        gem_value name;
        gem_value value;
        for (struct reader slots = slots_of(&found);
             count < TABLE_SLOT_LIMIT && slots_next(&slots, &name, &value);) {
            if (value.type == GEM_REFERENCE)
                ids[count++] = id_of(value.object);
        }
    }
    for (struct held_key at;
         (record = records_seek(transaction, range, false, &at, READ_ASSERTED)) != NULL;) {
        gem_value element = element_value(found.kind, record);
        range.from = key_hold_next(&position, at.key);
        if (element.type == GEM_REFERENCE && !element_is_overdrawn(found.kind, record))
            ids[count++] = id_of(element.object);
        if (count == sizeof ids / sizeof ids[0]) {
            visit(transaction, ids, count, data);
            count = 0;
        }
    }
    if (count > 0)
        visit(transaction, ids, count, data);
}

static void put_value(struct transaction *transaction, struct key key, gem_value value)
{
    records_put_values(transaction, key, &value, 1);
}

/* Only a reference is of use once the record has been replaced. */
static gem_value old_value(const struct record *record)
{
    return record != NULL ? element_value(GEM_DICT, record) : gem_nil();
}

void array_set(const struct found *array, gem_value index, gem_value value)
{
    struct held_key room;
    struct key key = element_key(&room, array, index);
    int64_t size = elements_count(array);

    if (index.integer < 0 || index.integer > size)
        gem_raise(GEM_RANGE_ERROR, "index %" PRId64 " is outside an array of size %" PRId64, index.integer,
                  size);

    gem_value old =
        index.integer < size ? old_value(records_get(array->transaction, key, READ_UNCHECKED)) : gem_nil();
    put_value(array->transaction, key, value);
    put_value(array->transaction, size_key(array), gem_int(size + (index.integer == size)));
    parents_note_removed(array->transaction, array->id, old);
}

gem_value array_pop(const struct found *array)
{
    struct held_key room;
    int64_t size = elements_count(array);

    if (size == 0)
        return gem_nil();

    struct key key = element_key(&room, array, gem_int(size - 1));
    struct record *record = records_get(array->transaction, key, READ_ASSERTED);
    gem_value value =
        record != NULL ? lend_value(array->transaction, record, element_value(GEM_ARRAY, record)) : gem_nil();
    records_delete(array->transaction, key);
    put_value(array->transaction, size_key(array), gem_int(size - 1));
    parents_note_removed(array->transaction, array->id, value);
    return value;
}

static void count_key(const struct found *dict, gem_value key, int change)
{
    records_add(dict->transaction, size_key(dict), ADDING(change));
    if (is_table(dict))
        table_note_key(dict, key);
}

void dict_set(const struct found *dict, gem_value key, gem_value value)
{
    struct held_key room;
    const struct record *record =
        records_get(dict->transaction, element_key(&room, dict, key), READ_ASSERTED);
    bool is_new = record == NULL;
    gem_value old = old_value(record);

    put_value(dict->transaction, room.key, value);
    if (is_new)
        count_key(dict, key, 1);
    parents_note_removed(dict->transaction, dict->id, old);
}

bool dict_remove(const struct found *dict, gem_value key)
{
    struct held_key room;
    const struct record *record =
        records_get(dict->transaction, element_key(&room, dict, key), READ_ASSERTED);
    gem_value old = old_value(record);

    if (record == NULL)
        return false;
    records_delete(dict->transaction, room.key);
    count_key(dict, key, -1);
    parents_note_removed(dict->transaction, dict->id, old);
    return true;
}

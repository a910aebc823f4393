/* Finds objects, and spells and checks their keys and values. */
#include "db/objects/layout.h"

#include <inttypes.h>
#include <math.h>

#include "db/core/value.h"

#define SIGN_BIT ((uint64_t)1 << 63)

struct slice spell_object(struct transaction *transaction, unsigned kind, const gem_value *values,
                          size_t count)
{
    transaction->scratch.size = 0;
    write_header(&transaction->scratch, (struct header){kind % TRAIT_FIRST, kind - kind % TRAIT_FIRST, 0});
    for (size_t i = 0; i < count; i++)
        write_value(&transaction->scratch, values[i]);
    return buffer_slice(&transaction->scratch);
}

gem_object *create_object(struct transaction *transaction, unsigned kind, const gem_value *values,
                          size_t count)
{
    return handle_of(records_create(transaction, spell_object(transaction, kind, values, count)));
}

void put_first_record(const struct found *found, struct header header, struct slice rest)
{
    struct buffer *record = &found->transaction->scratch;

    record->size = 0;
    write_header(record, header);
    buffer_add(record, rest.data, rest.size);
    records_put(found->transaction, key_of(found->id), buffer_slice(record));
    buffer_clear(record);
}

bool try_find_object(struct transaction *transaction, uint64_t id, enum reading reading, struct found *found)
{
    *found = (struct found){.transaction = transaction, .id = id, .kind = GEM_DICT};
    if (id_is_implied_dict(id))
        return true;
    if (!id_is_possible(id))
        return false;
    found->record = records_get(transaction, key_of(id), reading);
    if (found->record == NULL)
        return false;
    found->rest = reader_of(record_slice(found->record));

    struct header header = read_header(&found->rest);
    found->kind = header.kind;
    found->traits = header.traits;
    found->parent = header.parent;
    return true;
}

struct found find_object(struct transaction *transaction, gem_object *object, enum reading reading)
{
    struct found found;

    if (object == NULL)
        gem_raise_hint(GEM_TYPE_ERROR, "gem_get_object gives NULL for a key that is missing",
                       "the object is NULL");
    if (!try_find_object(transaction, id_of(object), reading, &found))
        gem_raise_hint(GEM_DEAD_OBJECT,
                       "a new object ends with its transaction unless that commits with the object reachable",
                       "there is no object %" PRIu64 " in this session's view", id_of(object));
    return found;
}

struct found find_kind(struct transaction *transaction, gem_object *object, gem_kind kind,
                       const char *function)
{
    struct found found = find_object(transaction, object, READ_UNCHECKED);

    if (found.kind != kind)
        refuse_kind(&found, function);
    return found;
}

const char *kind_phrase(gem_kind kind)
{
    static const char *const phrases[] = {
        [GEM_OBJECT] = "an object",  [GEM_ARRAY] = "an array", [GEM_DICT] = "a dict",
        [GEM_COUNTER] = "a counter", [GEM_QUEUE] = "a queue",  [GEM_BAG] = "a bag",
        [GEM_INDEX] = "an index"};

    return phrases[kind];
}

const char *kind_class(gem_kind kind)
{
    static const char *const names[] = {[GEM_ARRAY] = "Array", [GEM_DICT] = "Dict", [GEM_COUNTER] = "Counter",
                                        [GEM_QUEUE] = "Queue", [GEM_BAG] = "Bag",   [GEM_INDEX] = "Index"};

    return names[kind];
}

void refuse_kind(const struct found *found, const char *function)
{
    gem_raise(GEM_TYPE_ERROR, "%s does not apply to %s", function, kind_phrase(found->kind));
}

struct key tagged_key(uint64_t id, enum subkey_tag tag)
{
    static const uint8_t tags[] = {SUBKEY_BOOKKEEPING, SUBKEY_SIZE,           SUBKEY_INTEGER, SUBKEY_STRING,
                                   SUBKEY_ENTRY,       SUBKEY_AFTER_ELEMENTS, SUBKEY_MEMBER};

    return (struct key){id, &tags[tag], 1};
}

struct range range_of_elements(uint64_t id)
{
    return (struct range){tagged_key(id, SUBKEY_INTEGER), tagged_key(id, SUBKEY_AFTER_ELEMENTS)};
}

void check_name(gem_value name, const char *what)
{
    if (name.type != GEM_STRING)
        gem_raise(GEM_TYPE_ERROR, "%s must be a string, not %s", what, type_phrase(name.type));
    if (name.size > GEM_KEY_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "%s may have %d bytes, not %zu", what, GEM_KEY_LIMIT, name.size);
    if (!utf8_valid(name.string, name.size))
        gem_raise(GEM_TYPE_ERROR, "%s must be UTF-8", what);
}

/* Equal elements must be spelled alike. */
static void spell_bag_element(struct held_key *room, gem_value element)
{
    struct buffer bytes = {.data = room->bytes, .capacity = sizeof room->bytes};

    if ((element.type == GEM_STRING || element.type == GEM_BYTES) && element.size > GEM_KEY_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "a bag's element may have %d bytes, not %zu", GEM_KEY_LIMIT, element.size);
    if (element.type == GEM_DOUBLE && isnan(element.real))
        gem_raise(GEM_RANGE_ERROR, "NaN equals nothing, so it cannot be a bag's element");
    if (element.type == GEM_DOUBLE && element.real == 0)
        element.real = 0;
    if (element.type == GEM_NIL)
        element = gem_nil();
    buffer_add_byte(&bytes, SUBKEY_ENTRY);
    write_value(&bytes, element);
    room->key.size = bytes.size;
}

struct key element_key(struct held_key *room, const struct found *collection, gem_value key)
{
    room->key = (struct key){collection->id, room->bytes, 1};
    if (collection->kind == GEM_BAG) {
        spell_bag_element(room, key);
    } else if (key.type == GEM_INT) {
        key.integer += collection->kind == GEM_ARRAY && is_table(collection) && key.integer < INT64_MAX;
        room->bytes[0] = SUBKEY_INTEGER;
        store_u64(room->bytes + 1, (uint64_t)key.integer ^ SIGN_BIT);
        room->key.size += sizeof(uint64_t);
    } else if (key.type == GEM_STRING && collection->kind == GEM_DICT) {
        check_name(key, "a key");
        room->bytes[0] = SUBKEY_STRING;
        memcpy(room->bytes + 1, key.string, key.size);
        room->key.size += key.size;
    } else {
        gem_raise(GEM_TYPE_ERROR, "%s, not %s",
                  collection->kind == GEM_DICT ? "a dict's key must be an integer or a string"
                                               : "an array's index must be an integer",
                  type_phrase(key.type));
    }
    return room->key;
}

gem_value key_of_element(struct key key)
{
    if (key.sub[0] == SUBKEY_ENTRY)
        return read_value(&(struct reader){key.sub + 1, key.size - 1, false});
    if (key.sub[0] == SUBKEY_INTEGER)
        return gem_int((int64_t)(load_u64(key.sub + 1) ^ SIGN_BIT));
    return gem_string_sized((const char *)key.sub + 1, key.size - 1);
}

void check_value(struct transaction *transaction, gem_value value)
{
    if ((unsigned)value.type > GEM_REFERENCE)
        gem_raise(GEM_TYPE_ERROR, "that is not a value: its type is %d", (int)value.type);
    if (value.size > RECORD_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "a value may take %zu bytes, not %zu", RECORD_LIMIT, value.size);
    if (value.type == GEM_STRING && !utf8_valid(value.string, value.size))
        gem_raise_hint(GEM_TYPE_ERROR, "store it with gem_bytes", "the string is not UTF-8");
    if (value.type == GEM_REFERENCE)
        find_object(transaction, value.object, READ_UNCHECKED);
}

struct transaction *transaction_to_store(gem_value value)
{
    struct transaction *transaction =
        transaction_for_writing(value.size < RECORD_LIMIT ? SMALL_WRITE + value.size : 0);

    check_value(transaction, value);
    return transaction;
}

void all_or_nothing(struct transaction *transaction, gem_callback *body, void *data)
{
    writes_nest(transaction->writes);

    const gem_exception *exception = gem_guard(body, NULL, data);
    if (exception == NULL) {
        records_merge_level(transaction);
    } else {
        records_drop_level(transaction);
        gem_raise_hint(gem_exception_class(exception), gem_exception_hint(exception), "%s",
                       gem_exception_message(exception));
    }
}

gem_value lend_value(struct transaction *transaction, struct record *record, gem_value value)
{
    if (value.type == GEM_STRING || value.type == GEM_BYTES)
        records_lend(transaction, record);
    return value;
}

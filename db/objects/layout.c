/* Finds objects, and spells and checks their keys and values. */
#include "db/objects/layout.h"

#include <inttypes.h>

#include "db/core/value.h"

#define SIGN_BIT ((uint64_t)1 << 63)

bool try_find_object(gem_session *session, uint64_t id, enum reading reading, struct found *found)
{
    *found = (struct found){.session = session, .id = id, .kind = GEM_DICT};
    if (id == ID_ROOT)
        return true;
    if (id < ID_FIRST_FREE || id == KEY_END.id)
        return false;
    found->record = records_get(session, key_of(id), reading);
    if (found->record == NULL)
        return false;
    found->rest = reader_of(record_slice(found->record));
    found->kind = (gem_kind)read_value(&found->rest).integer;
    return true;
}

struct found find_object(gem_session *session, gem_object *object, enum reading reading)
{
    struct found found;

    if (object == NULL)
        gem_raise_hint(GEM_TYPE_ERROR, "gem_get_object gives NULL for a key that is missing",
                       "the object is NULL");
    if (!try_find_object(session, id_of(object), reading, &found))
        gem_raise_hint(GEM_DEAD_OBJECT,
                       "a new object ends with its transaction unless that commits with the object reachable",
                       "there is no object %" PRIu64 " in this session's view", id_of(object));
    return found;
}

const char *kind_phrase(gem_kind kind)
{
    static const char *const phrases[] = {
        [GEM_OBJECT] = "an object", [GEM_ARRAY] = "an array", [GEM_DICT] = "a dict"};

    return phrases[kind];
}

void refuse_kind(const struct found *found, const char *function)
{
    gem_raise(GEM_TYPE_ERROR, "%s does not apply to %s", function, kind_phrase(found->kind));
}

struct key tagged_key(uint64_t id, enum subkey_tag tag)
{
    static const uint8_t tags[] = {0, SUBKEY_SIZE, SUBKEY_INTEGER, SUBKEY_STRING, SUBKEY_AFTER_ELEMENTS};

    return (struct key){id, &tags[tag], 1};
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

struct key element_key(struct held_key *room, const struct found *collection, gem_value key)
{
    room->key = (struct key){collection->id, room->bytes, 1};
    if (key.type == GEM_INT) {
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
    if (key.sub[0] == SUBKEY_INTEGER)
        return gem_int((int64_t)(load_u64(key.sub + 1) ^ SIGN_BIT));
    return gem_string_sized((const char *)key.sub + 1, key.size - 1);
}

void check_value(gem_session *session, gem_value value)
{
    if ((unsigned)value.type > GEM_REFERENCE)
        gem_raise(GEM_TYPE_ERROR, "that is not a value: its type is %d", (int)value.type);
    if (value.size > RECORD_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "a value may take %zu bytes, not %zu", RECORD_LIMIT, value.size);
    if (value.type == GEM_STRING && !utf8_valid(value.string, value.size))
        gem_raise_hint(GEM_TYPE_ERROR, "store it with gem_bytes", "the string is not UTF-8");
    if (value.type == GEM_REFERENCE)
        find_object(session, value.object, READ_SETTLED);
}

gem_value lend_value(gem_session *session, struct record *record, gem_value value)
{
    if (value.type == GEM_STRING || value.type == GEM_BYTES)
        records_lend(session, record);
    return value;
}

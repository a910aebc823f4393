/* Finds a member in the text of a JSON object, through a table of its keys' hashes once it is large. */
#include "fcgi-worker/http/json_members.h"

#include <stdbool.h>

enum {
    SMALL_OBJECT = 1024 /* bytes, which are quicker to search than to index */
};

/* Where the comma or brace that ends a member is. */
static size_t member_end(const struct buffer *object, size_t at)
{
    bool quoted = false;

    for (size_t depth = 0;; at++) {
        uint8_t byte = object->data[at];
        if (byte == '"')
            quoted = !quoted;
        else if (quoted)
            at += byte == '\\';
        else if (depth == 0 && (byte == ',' || byte == '}'))
            return at;
        else if (byte == '[' || byte == '{')
            depth++;
        else if (byte == ']' || byte == '}')
            depth--;
    }
}

/* FNV-1a of the quoted key that the bytes begin with. It is never 0. */
static uint32_t hash_key(const uint8_t *at)
{
    uint32_t hash = 2166136261U;

    for (at++; *at != '"'; at++) {
        at += *at == '\\';
        hash = (hash ^ *at) * 16777619U;
    }
    return hash != 0 ? hash : 1;
}

/* Where the hash is, or would go. */
static uint32_t *place_in(const struct buffer *table, uint32_t hash)
{
    uint32_t *places = (uint32_t *)table->data;
    size_t mask = table->size / sizeof hash - 1;
    size_t at = (hash ^ hash >> 15) & mask;

    while (places[at] != 0 && places[at] != hash)
        at = (at + 1) & mask;
    return &places[at];
}

static void grow_table(struct buffer *table)
{
    struct buffer old = *table;
    size_t size = old.size > 0 ? 2 * old.size : SMALL_OBJECT;

    *table = (struct buffer){.owner = old.owner};
    memset(buffer_reserve(table, size), 0, size);
    table->size = size;
    for (size_t i = 0; i < old.size / sizeof(uint32_t); i++) {
        uint32_t hash = ((const uint32_t *)old.data)[i];
        if (hash != 0)
            *place_in(table, hash) = hash;
    }
    talloc_free(old.data);
}

static bool may_have(const struct buffer *object, struct json_keys *keys, struct slice key)
{
    if (keys->count == 0 && object->size < SMALL_OBJECT)
        return memmem(object->data, object->size, key.data, key.size) != NULL;

    for (size_t at = keys->scanned > 0 ? keys->scanned : 1; at < object->size - 1;
         at = member_end(object, at) + 1) {
        if (2 * keys->count * sizeof(uint32_t) >= keys->table.size)
            grow_table(&keys->table);

        uint32_t hash = hash_key(object->data + at);
        uint32_t *place = place_in(&keys->table, hash);
        keys->count += *place == 0;
        *place = hash;
    }
    return *place_in(&keys->table, hash_key(key.data)) != 0;
}

void json_forget_keys(struct json_keys *keys)
{
    buffer_clear(&keys->table);
    keys->count = keys->scanned = 0;
}

static void remove_member(struct buffer *object, struct slice key)
{
    /* The key may occur twice, since a dict's keys 7 and "7" are written alike. */
    for (size_t start = 1; start < object->size - 1;) {
        size_t end = member_end(object, start);
        if (end - start < key.size || memcmp(object->data + start, key.data, key.size) != 0) {
            start = end + 1;
            continue;
        }
        if (object->data[end] == ',')
            end++;
        else if (start > 1)
            start--;
        memmove(object->data + start, object->data + end, object->size - end);
        object->size -= end - start;
    }
}

void json_remove_member(struct buffer *object, struct json_keys *keys, struct slice key)
{
    if (may_have(object, keys, key))
        remove_member(object, key);
    /* The next member will begin after the closing brace, which becomes a comma. */
    if (keys->count > 0)
        keys->scanned = object->size;
}

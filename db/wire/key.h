/* Keys of the repository's one ordered map, (object id, subkey), and ranges of them. */
#ifndef DB_WIRE_KEY_H
#define DB_WIRE_KEY_H

#include "db/wire/codec.h"

enum {
    SUBKEY_LIMIT = 4096,           /* of a record */
    BOUND_LIMIT = SUBKEY_LIMIT + 1 /* of a range's end, which may be the key just after a record's */
};

/* Objects that exist without having been created, and are never collected. Users see only the root. */
enum {
    ID_ROOT = 1,
    ID_MIGRATIONS = 2,
    ID_REPLIES = 3,
    ID_REPLIES_BY_TIME = 4,
    ID_LOG = 5,
    ID_COLLECTOR = 6,
    ID_APPLICATIONS = 7, /* a dict, like the root */
    ID_CONTINUATIONS = 8,
    ID_HIGHEST = 9, /* no object that is gone had a higher id than its one record says */
    ID_FIRST_FREE = 256
};

/* It borrows its subkey. Keys sort by id, then by the subkey's bytes. */
struct key {
    uint64_t id;
    const uint8_t *sub;
    size_t size;
};

/* The keys from `from` up to, but not including, `to`. */
struct range {
    struct key from;
    struct key to;
};

/* A key that owns its subkey. Do not copy one: key points into bytes. */
struct held_key {
    struct key key;
    uint8_t bytes[BOUND_LIMIT];
};

/* The first key of an object. */
static inline struct key key_of(uint64_t id)
{
    return (struct key){id, (const uint8_t *)"", 0};
}

/*
 * Subkeys that begin with 00 are bookkeeping, such as which indexes depend on the object. They are no part of
 * its state: writing them is not writing the object, to a lock or a notify set. Its state is its first key
 * and these.
 */
static inline bool key_is_bookkeeping(struct key key)
{
    return key.size > 0 && key.sub[0] == 0;
}

static inline struct range range_of_contents(uint64_t id)
{
    return (struct range){{id, (const uint8_t *)"\1", 1}, key_of(id + 1)};
}

/* The keys of an object's bookkeeping all begin with this one. */
static inline struct key key_of_bookkeeping(uint64_t id)
{
    return (struct key){id, (const uint8_t *)"", 1};
}

/* After every record's key. */
#define KEY_END key_of(UINT64_MAX)

static inline struct range range_of_object(uint64_t id)
{
    return (struct range){key_of(id), key_of(id + 1)};
}

/* As memcmp orders them, and a prefix first. Keys are short as a rule, and a call would cost more. */
static inline int bytes_compare(struct slice a, struct slice b)
{
    size_t shared = a.size < b.size ? a.size : b.size;
    size_t at = 0;

    for (; shared - at >= sizeof(uint64_t); at += sizeof(uint64_t)) {
        if (load_u64(a.data + at) != load_u64(b.data + at))
            return load_u64(a.data + at) < load_u64(b.data + at) ? -1 : 1;
    }
    for (; at < shared; at++) {
        if (a.data[at] != b.data[at])
            return a.data[at] - b.data[at];
    }
    return (a.size > b.size) - (a.size < b.size);
}

static inline int key_compare(struct key a, struct key b)
{
    if (a.id != b.id)
        return a.id < b.id ? -1 : 1;
    return bytes_compare((struct slice){a.sub, a.size}, (struct slice){b.sub, b.size});
}

static inline bool range_has(struct range range, struct key key)
{
    return key_compare(range.from, key) <= 0 && key_compare(key, range.to) < 0;
}

/* Whether a range has the key; or in reverse, the keys just before it. */
static inline bool range_covers(struct range range, struct key key, bool reverse)
{
    return reverse ? key_compare(range.from, key) < 0 && key_compare(key, range.to) <= 0
                   : range_has(range, key);
}

static inline bool range_empty(struct range range)
{
    return key_compare(range.from, range.to) >= 0;
}

static inline struct key key_hold(struct held_key *held, struct key key)
{
    memmove(held->bytes, key.sub, key.size);
    held->key = (struct key){key.id, held->bytes, key.size};
    return held->key;
}

/* Adds to the subkey of a held key, which must have room. */
static inline struct key key_extend(struct held_key *held, struct slice bytes)
{
    if (bytes.size > 0)
        memcpy(held->bytes + held->key.size, bytes.data, bytes.size);
    held->key.size += bytes.size;
    return held->key;
}

/* Holds the smallest key that is greater than a record's key. */
static inline struct key key_hold_next(struct held_key *held, struct key key)
{
    key_hold(held, key);
    held->bytes[held->key.size++] = 0;
    return held->key;
}

/* The keys that begin with a key. Its end is held in room. */
static inline struct range range_of_prefix(struct held_key *room, struct key prefix)
{
    key_hold(room, prefix);
    while (room->key.size > 0 && room->bytes[room->key.size - 1]++ == 0xff)
        room->key.size--;
    return (struct range){prefix, room->key.size > 0 ? room->key : key_of(prefix.id + 1)};
}

static inline void write_key(struct buffer *buffer, struct key key)
{
    write_varint(buffer, key.id);
    write_sized(buffer, (struct slice){key.sub, key.size});
}

static inline struct key read_key_up_to(struct reader *reader, size_t limit)
{
    uint64_t id = read_varint(reader);
    struct slice sub = read_sized(reader);

    if (sub.size <= limit)
        return (struct key){id, sub.data, sub.size};
    reader_fail(reader);
    return key_of(0);
}

static inline struct key read_key(struct reader *reader)
{
    return read_key_up_to(reader, SUBKEY_LIMIT);
}

static inline void write_range(struct buffer *buffer, struct range range)
{
    write_key(buffer, range.from);
    write_key(buffer, range.to);
}

static inline struct range read_range(struct reader *reader)
{
    struct key from = read_key_up_to(reader, BOUND_LIMIT);

    return (struct range){from, read_key_up_to(reader, BOUND_LIMIT)};
}

#endif

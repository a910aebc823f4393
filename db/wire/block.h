/*
 * A block of the page cache: every record of one range of keys, with its latest few versions.
 *
 *   header | subkeys of the range's two ends | slots, in key order -->      <-- versions
 *
 * A slot leads to a key's newest version, and each version to the one before. A version is: the key's id less
 * the range's first, its sized subkey, the commit, `older` (2 bytes), a size code, and the record's bytes.
 *
 * The stone changes blocks while sessions read them. So these functions stay inside the block, and end,
 * whatever it holds. What they return means something only if the block's sequence has not changed since.
 */
#ifndef DB_WIRE_BLOCK_H
#define DB_WIRE_BLOCK_H

#include <stdatomic.h>

#include "db/wire/message.h"

enum {
    BLOCK_SIZE = 8192,
    BLOCK_RECORD_LIMIT = 3072 /* a larger record is there only as HOLDING_LARGE */
};

/* All zeros is a block whose range is empty, as a free one's is. */
struct block {
    _Atomic uint64_t sequence; /* odd while the block is being changed. It only ever grows */
    uint64_t since;            /* a key that has no slot has had no record in any view from this one on */
    uint64_t from_id;
    uint64_t to_id;
    uint16_t from_size;
    uint16_t to_size;
    uint16_t shared; /* how many bytes the two subkeys begin with in common */
    uint16_t count;  /* of slots */

    /* For the stone alone. */
    uint16_t lowest;    /* the offset of the version that was added last */
    uint16_t dead;      /* bytes of superseded versions and of deletions */
    uint16_t deletions; /* how many there are */
    uint16_t unused;

    uint8_t rest[BLOCK_SIZE - 48];
};

_Static_assert(sizeof(struct block) == BLOCK_SIZE, "the header takes 48 bytes");

struct block_slot {
    uint16_t head; /* block_head of the key, which settles most comparisons */
    uint16_t offset;
};

/* What came before a version, if `older` is not another's offset. */
enum {
    OLDER_UNKNOWN,
    OLDER_NOTHING /* no record, as far back as the block's `since` */
};

enum {
    SIZE_CODE_DELETED,
    SIZE_CODE_LARGE,
    SIZE_CODE_FIRST /* plus the record's size */
};

struct block_version {
    struct key key;
    uint64_t commit;
    enum holding holding;
    uint16_t older;
    struct slice bytes;
};

/* A block's header, read once. */
struct open_block {
    const struct block *block;
    struct range range;
    uint64_t since;
    const struct block_slot *slots;
    size_t count;
    size_t shared;
};

/* Loads a field of shared memory exactly once, so that the value that is checked is the one that is used. */
#define READ_ONCE(field) (*(const volatile __typeof__(field) *)&(field))

/* Where the slots begin, after subkeys of that many bytes. */
static inline size_t block_slots_offset(size_t subkey_bytes)
{
    size_t alignment = sizeof(struct block_slot);

    return offsetof(struct block, rest) + (subkey_bytes + alignment - 1) / alignment * alignment;
}

static inline void block_open(struct open_block *open, const struct block *block)
{
    size_t from_size = READ_ONCE(block->from_size);
    size_t to_size = READ_ONCE(block->to_size);
    size_t count = READ_ONCE(block->count);
    size_t slots = block_slots_offset(from_size + to_size);

    if (from_size > BOUND_LIMIT || to_size > BOUND_LIMIT ||
        slots + count * sizeof(struct block_slot) > BLOCK_SIZE)
        from_size = to_size = count = slots = 0;
    open->block = block;
    open->range.from = (struct key){READ_ONCE(block->from_id), block->rest, from_size};
    open->range.to = (struct key){READ_ONCE(block->to_id), block->rest + from_size, to_size};
    open->since = READ_ONCE(block->since);
    open->slots = (const struct block_slot *)((const uint8_t *)block + slots);
    open->count = count;
    open->shared = READ_ONCE(block->shared);
}

/* A number that never falls as keys of the block's range rise. */
uint16_t block_head(const struct open_block *open, struct key key);

/* The first slot at or after a key of the range, or count. *exact says whether it is that key's. */
size_t block_search(const struct open_block *open, struct key key, bool *exact);

/* Reads the varint at *at. At the end of the block it stops short, leaving *at past BLOCK_SIZE. */
static inline uint64_t block_take_varint(const uint8_t *bytes, size_t *at)
{
    uint64_t number = *at < BLOCK_SIZE ? READ_ONCE(bytes[*at]) : 0x80;

    if (number < 0x80) {
        ++*at;
        return number;
    }
    number = 0;
    for (unsigned shift = 0; *at < BLOCK_SIZE && shift < 64; shift += 7) {
        uint8_t byte = READ_ONCE(bytes[*at]);
        ++*at;
        number |= (uint64_t)(byte & 0x7f) << shift;
        if (byte < 0x80)
            return number;
    }
    *at = BLOCK_SIZE + 1;
    return 0;
}

static inline bool block_take_key(const struct open_block *open, size_t *at, struct key *key)
{
    const uint8_t *bytes = (const uint8_t *)open->block;
    uint64_t distance = block_take_varint(bytes, at);
    uint64_t size = block_take_varint(bytes, at);

    if (size > SUBKEY_LIMIT || *at + size > BLOCK_SIZE)
        return false;
    *key = (struct key){open->range.from.id + distance, bytes + *at, size};
    *at += size;
    return true;
}

/* Reads the version at an offset. False if what is there is none. */
static inline bool block_read_version(const struct open_block *open, size_t offset,
                                      struct block_version *version)
{
    const uint8_t *bytes = (const uint8_t *)open->block;

    if (!block_take_key(open, &offset, &version->key))
        return false;
    version->commit = block_take_varint(bytes, &offset);
    if (offset + sizeof version->older > BLOCK_SIZE)
        return false;
    version->older = (uint16_t)(READ_ONCE(bytes[offset]) | READ_ONCE(bytes[offset + 1]) << 8);
    offset += sizeof version->older;

    uint64_t code = block_take_varint(bytes, &offset);
    uint64_t size = code >= SIZE_CODE_FIRST ? code - SIZE_CODE_FIRST : 0;
    if (size > BLOCK_RECORD_LIMIT || offset + size > BLOCK_SIZE)
        return false;
    version->holding = code == SIZE_CODE_DELETED ? HOLDING_NOTHING
                       : code == SIZE_CODE_LARGE ? HOLDING_LARGE
                                                 : HOLDING_RECORD;
    version->bytes = (struct slice){bytes + offset, size};
    return true;
}

/*
 * Finds the version of a slot's key that a view sees. If the view saw no record, it is a HOLDING_NOTHING
 * whose commit is no earlier than the deletion. False if the block does not go back that far.
 */
static inline bool block_version_at(const struct open_block *open, size_t slot, uint64_t view,
                                    struct block_version *version)
{
    size_t offset = READ_ONCE(open->slots[slot].offset);

    while (block_read_version(open, offset, version)) {
        if (version->commit <= view)
            return true;
        if (version->older == OLDER_NOTHING) {
            *version = (struct block_version){.key = version->key, .commit = open->since};
            return open->since <= view;
        }
        /* Older versions lie at higher offsets, so this also ends a loop in a block that is being changed. */
        if (version->older <= offset)
            return false;
        offset = version->older;
    }
    return false;
}

#endif

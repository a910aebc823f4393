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

void block_open(struct open_block *open, const struct block *block);

/* A number that never falls as keys of the block's range rise. */
uint16_t block_head(const struct open_block *open, struct key key);

/* The first slot at or after a key of the range, or count. *exact says whether it is that key's. */
size_t block_search(const struct open_block *open, struct key key, bool *exact);

/* Reads the version at an offset. False if what is there is none. */
bool block_read_version(const struct open_block *open, size_t offset, struct block_version *version);

/*
 * Finds the version of a slot's key that a view sees. If the view saw no record, it is a HOLDING_NOTHING
 * whose commit is no earlier than the deletion. False if the block does not go back that far.
 */
bool block_version_at(const struct open_block *open, size_t slot, uint64_t view,
                      struct block_version *version);

#endif

/*
 * The collector's records. Blocks list the objects that it has found unreachable, a bit for each id. They
 * count only while the sentence record is there, so all of those objects die in one commit, however many
 * commits it then takes to delete them, and whoever dies meanwhile (invariant 7).
 */
#ifndef DB_WIRE_CONDEMNED_H
#define DB_WIRE_CONDEMNED_H

#include "db/wire/key.h"
#include "db/wire/record.h"

enum {
    BLOCK_IDS = 4096,
    BLOCK_BYTES = BLOCK_IDS / 8
};

#define SENTENCE_KEY ((struct key){ID_COLLECTOR, (const uint8_t *)"\1", 1})
#define BLOCK_RANGE ((struct range){{ID_COLLECTOR, (const uint8_t *)"\2", 1}, key_of(ID_COLLECTOR + 1)})

/* The key of the block that covers an id, and the first id that a block covers. */
static inline struct key block_key(struct held_key *room, uint64_t id)
{
    key_hold(room, BLOCK_RANGE.from);
    store_u64(room->bytes + 1, id - id % BLOCK_IDS);
    room->key.size += sizeof id;
    return room->key;
}

static inline uint64_t block_start(struct key key)
{
    return load_u64(key.sub + 1);
}

/* Whether a block, which may be NULL, lists an id that it covers. */
static inline bool block_lists(const struct record *block, uint64_t id)
{
    if (block == NULL)
        return false;

    struct reader reader = reader_of(record_slice(block));
    gem_value bits = read_value(&reader);
    return bits.size == BLOCK_BYTES && (((const uint8_t *)bits.bytes)[id % BLOCK_IDS / 8] >> id % 8 & 1) != 0;
}

#endif

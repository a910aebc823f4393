/* Writes the blocks of the page cache, each change between two steps of the block's sequence. */
#ifndef DB_STONE_BLOCKS_H
#define DB_STONE_BLOCKS_H

#include "db/stone/runs.h"

/* A part of a run that is to become one block. */
struct piece {
    struct range range;
    uint64_t since;
    const struct block_version *versions;
    size_t count;
    size_t size; /* the bytes of the block that it uses. Past BLOCK_SIZE, it cannot become one */
};

/*
 * Cuts the piece that follows `piece` out of the run: as many keys as fit in limit bytes, and at least one.
 * Start with a piece of all zeros. False after the last. An empty run is one piece.
 */
bool piece_next(const struct run *run, size_t limit, struct piece *piece);

/* Gives a block new contents; and frees one, so that it answers for no key. */
void block_write(struct block *block, const struct piece *piece);
void block_clear(struct block *block);

/* Adds the newest version of a key of the block's range. False if there is no room for it. */
bool block_add(struct block *block, const struct block_version *version);

/* If a new key comes straight after the one that was added last, how many keys come before it; otherwise 0.
 */
size_t block_continued_at(const struct block *block, struct key key);

/* Extends a run, which ends where the block starts, by the block. The run then borrows from the block. */
void block_unpack(const struct block *block, struct run *run);

struct range block_range(const struct block *block);

/* The bytes that are in use, less the dead ones. */
size_t block_live_size(const struct block *block);

/* For debug builds. It aborts if the block is malformed. */
void block_audit(const struct block *block);

#endif

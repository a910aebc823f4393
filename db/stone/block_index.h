/* Writes the page cache's index: the blocks that are in use, in the order of their ranges. */
#ifndef DB_STONE_BLOCK_INDEX_H
#define DB_STONE_BLOCK_INDEX_H

#include "db/wire/page_cache.h"

#define NO_BLOCK UINT32_MAX

/* Start one as {.shared = the mapping}. */
struct block_index {
    const struct page_cache *shared;
    uint32_t leaves_used; /* no leaf past these has been touched */
    uint32_t free_leaves; /* the first, plus one. Each has the next in place of its count */
};

/* Both go by the range that the block has now. */
void block_index_add(struct block_index *index, uint32_t block);
void block_index_remove(struct block_index *index, uint32_t block);

/* The last block that starts at or before the key (with strictly, before it); and the one after that. */
uint32_t block_index_before(const struct block_index *index, struct key key, bool strictly);
uint32_t block_index_after(const struct block_index *index, struct key key, bool strictly);

/* For debug builds. It aborts unless the index is sound and has that many blocks. */
void block_index_audit(const struct block_index *index, size_t blocks);

#endif

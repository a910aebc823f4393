/*
 * Chooses the block that the page cache gives up. A new block is on trial: it goes when its turn comes,
 * unless two views have read it by then. Only while few are on trial does a kept block go, the one unused for
 * longest. So a scan or a large commit churns an eighth of the cache, and leaves the rest alone.
 */
#ifndef DB_STONE_EVICTION_H
#define DB_STONE_EVICTION_H

#include "db/wire/page_cache.h"

struct eviction;

struct eviction *eviction_new(TALLOC_CTX *owner, const struct page_cache *shared);

/* How many blocks are in use; and how many ever have been, which are the first. */
uint32_t eviction_used(const struct eviction *eviction);
uint32_t eviction_touched(const struct eviction *eviction);

/* Takes a free block, of which there must be one, and puts it on trial; and gives one back. */
uint32_t eviction_take(struct eviction *eviction);
void eviction_give_back(struct eviction *eviction, uint32_t block);

/* The block to give up next. One must be in use. */
uint32_t eviction_choose(struct eviction *eviction);

/* Whether the block is kept, or will be. */
bool eviction_favours(const struct eviction *eviction, uint32_t block);

#endif

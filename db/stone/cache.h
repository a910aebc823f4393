/*
 * The writer's side of a host's page cache. The stone has one, and so has the proxy of a host without the
 * master. It belongs to one thread, which must pass it every write of every commit, in order (rule 10).
 *
 * It knows nothing of who is reading. Dropping a version or a block is always safe, and costs only a miss.
 */
#ifndef DB_STONE_CACHE_H
#define DB_STONE_CACHE_H

#include "db/stone/runs.h"
#include "db/wire/page_cache.h"

struct cache;

/* An empty cache of that many bytes; of 0, a size that suits the machine. Returns NULL with errno. */
struct cache *cache_new(TALLOC_CTX *owner, uint64_t size);

const struct page_cache *cache_shared(const struct cache *cache);

/* The CACHE_DESCRIPTORS descriptors that a session maps. */
const int *cache_descriptors(const struct cache *cache);

/* Takes in one write of a commit; or, if what was written is not known, drops the blocks that meet a range.
 */
void cache_write(struct cache *cache, const struct block_version *version);
void cache_forget(struct cache *cache, struct range range);

/* Says that it has been given every commit up to this one. */
void cache_publish(struct cache *cache, uint64_t newest);

/* A miss, and what to read for it. */
struct miss {
    struct key key;
    bool reverse;     /* what is wanted lies just before the key */
    struct range gap; /* between the blocks on either side */
    size_t budget;    /* about how many bytes of records */
};

enum {
    MISS_BUDGET_LIMIT = 32 * BLOCK_SIZE,
    /* What a record costs in a block besides its subkey and its stored value, which includes the commit. */
    RECORD_OVERHEAD = 11
};

/* Whether a lookup's miss is worth a block. It always is while there is room. */
bool cache_admits(struct cache *cache, struct key missed);

/* Fills in the gap, which lasts until the cache next changes, and the budget. False if a block has the key.
 */
bool cache_plan(const struct cache *cache, struct miss *miss);

/* Takes in as much of a run as lies in the miss's gap by now. The run must have every commit so far. */
void cache_fill(struct cache *cache, const struct miss *miss, struct run *run);

/*
 * From now on it keeps old versions only for the views from horizon on. It repacks a few of the blocks that
 * have become sparse, and returns true if more are waiting.
 */
bool cache_tidy(struct cache *cache, uint64_t horizon);

/* For debug builds. Checks one block, and now and then the index. */
void cache_audit(struct cache *cache);

#endif

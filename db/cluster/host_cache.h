/*
 * The page cache of a host without the master. The proxy's thread fills it from the master's answers to this
 * host's misses, and keeps it current with the feed. One cache follows one stone.
 */
#ifndef DB_CLUSTER_HOST_CACHE_H
#define DB_CLUSTER_HOST_CACHE_H

#include "db/stone/cache.h"
#include "db/stone/feed.h"

struct host_cache {
    struct cache *cache;
    uint64_t stone_id;
    struct feed
        feed; /* the last of what it has taken in. Its end is the position that the cache has reached */
    uint64_t durable; /* by the last FEED */
    struct run run;
};

/* Returns NULL with errno. */
struct host_cache *host_cache_new(TALLOC_CTX *owner, uint64_t size, uint64_t stone_id);

/* Takes in the fields of a FEED, whichever session's connection they came on. False if they are malformed. */
bool host_cache_take_feed(struct host_cache *host, struct reader fields);

/* The same for what follows the tag in the answer to a RUN. */
bool host_cache_take_run(struct host_cache *host, const struct miss *miss, struct reader fields);

#endif

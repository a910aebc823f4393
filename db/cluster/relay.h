/*
 * Carries the sessions of a host without the master to it, and serves their misses from one page cache.
 *
 * A session's FILL becomes a RUN, whose answer goes into the cache. Before each VIEW and RUN, the relay tells
 * the master how far the cache has come. The master sends the feed from there ahead of its answer, so the
 * cache has a view's commits before the session has the view. Everything else passes through unread.
 */
#ifndef DB_CLUSTER_RELAY_H
#define DB_CLUSTER_RELAY_H

#include "db/cluster/stream.h"

struct relays;

/* Free it after every owner that relay_start was given. */
struct relays *relays_new(TALLOC_CTX *owner, struct loop *loop, uint64_t cache_size);

/* Joins a session, whose first message is unread, to the master. It frees owner when either has ended. */
void relay_start(struct relays *relays, TALLOC_CTX *owner, struct stream *session, struct stream *master);

/* For a host that has become the master, and has that stone's cache: frees its own, once no session uses it.
 */
void relays_drop_cache(struct relays *relays);

#endif

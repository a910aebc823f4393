/*
 * The feed: the latest changes, by which the hosts without the master keep their page caches current. A
 * position counts every byte ever added. A change is a byte that says which kind it is, and then a version or
 * a range.
 */
#ifndef DB_STONE_FEED_H
#define DB_STONE_FEED_H

#include "db/stone/runs.h"

/* Start one as {.bytes.owner = context, .kept = bytes}. */
struct feed {
    struct buffer bytes;
    uint64_t start; /* the position of the first */
    size_t kept;    /* feed_trim leaves at least so many */
};

struct feed_change {
    bool is_range; /* any key of the range may have been written; else, the version was */
    struct block_version version;
    struct range range;
};

static inline uint64_t feed_end(const struct feed *feed)
{
    return feed->start + feed->bytes.size;
}

void feed_add_version(struct feed *feed, const struct block_version *version);
void feed_add_range(struct feed *feed, struct range range);

/* Takes back what was added since a position. */
void feed_cut(struct feed *feed, uint64_t position);

/* Forgets the oldest bytes, once there are twice as many as are kept. */
void feed_trim(struct feed *feed);

/* What follows a position, which lasts until the feed changes. False if some of that has been forgotten. */
bool feed_since(const struct feed *feed, uint64_t position, struct slice *changes);

/* False at the end, or if it is malformed. */
bool read_change(struct reader *reader, struct feed_change *change);

#endif

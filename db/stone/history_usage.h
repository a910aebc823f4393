/*
 * How many bytes of the history tree were superseded by which commits. It is a histogram of bounded size, so
 * neighbouring commits share a bucket, and a bucket counts towards a view only if all of it is past that
 * view.
 */
#ifndef DB_STONE_HISTORY_USAGE_H
#define DB_STONE_HISTORY_USAGE_H

#include <stddef.h>
#include <stdint.h>

enum {
    USAGE_BUCKETS = 1024
};

/* All zeros is an empty one. */
struct history_usage {
    uint64_t total;
    size_t count;
    struct usage_bucket {
        uint64_t first; /* commit */
        uint64_t last;
        uint64_t bytes;
    } buckets[USAGE_BUCKETS]; /* in order, and no two overlap */
};

/* Commits may come in any order. Subtract only what was added. */
void usage_add(struct history_usage *usage, uint64_t superseded, uint64_t bytes);
void usage_subtract(struct history_usage *usage, uint64_t superseded, uint64_t bytes);

/* The bytes that commits up to this one superseded. */
uint64_t usage_up_to(const struct history_usage *usage, uint64_t commit);

/*
 * Every view before the result is followed by more than limit bytes, counting the commits up to end. It is 0
 * if no view is.
 */
uint64_t usage_cutoff(const struct history_usage *usage, uint64_t end, uint64_t limit);

#endif

/*
 * A run: every record of a range of keys, with some of its versions, as an array. Blocks are built from runs,
 * and unpacked into them. A run borrows its keys and bytes.
 */
#ifndef DB_STONE_RUNS_H
#define DB_STONE_RUNS_H

#include "db/wire/block.h"

/* In a run, a version's `older` may also say that the next in the array came before it. */
enum {
    OLDER_FOLLOWS = OLDER_NOTHING + 1
};

struct run {
    struct range range;
    uint64_t since;         /* as a block's */
    struct buffer versions; /* of struct block_version: in key order, and each key's newest first */
};

static inline struct block_version *run_versions(const struct run *run)
{
    return (struct block_version *)run->versions.data;
}

static inline size_t run_count(const struct run *run)
{
    return run->versions.size / sizeof(struct block_version);
}

static inline void run_add(struct run *run, const struct block_version *version)
{
    buffer_add(&run->versions, version, sizeof *version);
}

/* The version that a commit gives a key: those bytes, or with NULL, none. What came before is unknown. */
struct block_version version_of(struct key key, uint64_t commit, const struct slice *bytes);

/* Adds a key's newest version, in its place. */
void run_insert(struct run *run, struct block_version version);

/* Drops what no view from the horizon on sees, and the oldest versions of a key that has too many. */
void run_prune(struct run *run, uint64_t horizon);

/* Narrows the run to what it has in common with a range. False if that is nothing. */
bool run_clip(struct run *run, struct range range);

void write_version(struct buffer *buffer, const struct block_version *version);
bool read_version(struct reader *reader, struct block_version *version);

/* A run takes the rest of a message. Reading returns false for one that is malformed or out of order. */
void write_run(struct buffer *buffer, const struct run *run);
bool read_run(struct reader *reader, struct run *run);

#endif

/* The keys and ranges that a transaction has read, for its commit to assert. A key read again takes no room.
 */
#ifndef DB_TRANSACTION_READ_SET_H
#define DB_TRANSACTION_READ_SET_H

#include "db/core/arena.h"
#include "db/core/space.h"
#include "db/session/footprint.h"

enum {
    READ_SET_FIRST_KEYS = 24,
    READ_SET_SHORT_SUBKEY = 23,
    READ_SET_SHORT_BOUND = 64
};

struct short_key {
    uint64_t id;
    uint8_t size;
    uint8_t sub[READ_SET_SHORT_SUBKEY];
};

struct short_bound {
    uint64_t id;
    size_t size;
    uint8_t sub[READ_SET_SHORT_BOUND];
};

/* 64 neighbouring ids, with a bit for each object whose first record has been read. */
struct id_group {
    uint64_t number; /* its first id, over 64 */
    uint64_t bits;   /* 0 in an empty place of the table */
};

struct read_set {
    /* Most transactions read only a few short keys, and many never assert them. So those are only listed. */
    struct short_key first[READ_SET_FIRST_KEYS];
    size_t first_count;
    uint64_t first_id_bits; /* the bit id % 64 is set for each of them */

    /* The first records after those, which a scan reads by the thousand: a hash table, or NULL. */
    struct id_group *groups;
    size_t group_places;
    size_t group_count;

    /* The latest range, if its ends are short. Each step of a scan only moves one of them. */
    bool has_latest;
    struct short_bound latest_from;
    struct short_bound latest_to;

    struct footprint footprint; /* the other keys, and the ranges */
    struct arena *arena;
    struct space *space;
    size_t counted; /* in that space's total */

    struct read_key **slots; /* a hash table of its keys, or NULL */
    size_t slot_count;
    size_t count;
    size_t key_bytes;
};

/*
 * Starts an empty set, whose memory lasts until the arena is reset. That memory has its own bound, so it
 * counts towards space_total and not against the space's size.
 */
void read_set_init(struct read_set *set, struct arena *arena, struct space *space);

void read_set_add_key(struct read_set *set, struct key key);
void read_set_add_range(struct read_set *set, struct range range);

/* Appends an assert operation for each key and range. */
void read_set_write(struct read_set *set, struct buffer *operations);

#endif

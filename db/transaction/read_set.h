/* The keys and ranges that a transaction has read, for its commit to assert. A key read again takes no room.
 */
#ifndef DB_TRANSACTION_READ_SET_H
#define DB_TRANSACTION_READ_SET_H

#include "db/core/arena.h"
#include "db/core/space.h"
#include "db/session/footprint.h"

struct read_set {
    struct footprint footprint;
    struct arena *arena;
    struct space *space;
    size_t counted; /* in that space's total */

    struct read_key **slots; /* a hash table of the keys, or NULL */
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

#endif

/* The keys and ranges that a transaction has read, for its commit to assert. A key read again takes no room.
 */
#ifndef DB_TRANSACTION_READ_SET_H
#define DB_TRANSACTION_READ_SET_H

#include "db/session/footprint.h"

enum {
    READ_SET_FIRST_SLOTS = 32
};

struct read_set {
    struct footprint footprint; /* add ranges to it directly */

    /* A hash table of the keys. A slot has the place of a key in spelled, plus one; or 0. */
    struct buffer spelled;
    uint32_t *slots;
    size_t slot_count;
    size_t count;
    uint32_t first_slots[READ_SET_FIRST_SLOTS];
};

/* Its memory hangs from the owner. It must not be moved afterwards. */
void read_set_init(struct read_set *set, TALLOC_CTX *owner);

void read_set_add_key(struct read_set *set, struct key key);
void read_set_clear(struct read_set *set);

#endif

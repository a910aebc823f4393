/*
 * What a gem has seen of the recent attempts of one kind of transaction, such as a route's. A key is hot
 * while those attempts often lose, and a third or more of them write that key. retry.h then has each take its
 * turn before it first runs. Until attempts lose, this costs a comparison for each.
 */
#ifndef DB_TRANSACTION_HOT_KEYS_H
#define DB_TRANSACTION_HOT_KEYS_H

#include "db/session/footprint.h"

enum {
    HOT_KEY_COUNT = 4,
    HOT_SUBKEY_LIMIT = 112 /* a longer key is never hot */
};

/* All zeros is a kind that has not lost. The shares are moving averages over the attempts. */
struct hot_keys {
    uint32_t losing_share; /* that lost, or would have without their turn */
    bool takes_turns;
    unsigned losses;
    struct lost_key {
        uint64_t id; /* 0 for none */
        uint32_t writing_share;
        uint32_t size;
        uint8_t sub[HOT_SUBKEY_LIMIT];
    } keys[HOT_KEY_COUNT];
};

/* Call the first at the start of each attempt, and the second with the operations of its commit, if any. */
void hot_keys_note_attempt(struct hot_keys *hot);
void hot_keys_note_commit(struct hot_keys *hot, struct slice operations);

/* An attempt lost, with these conflicts or with none of its own; or it had to wait for its turn. */
void hot_keys_note_rival(struct hot_keys *hot, struct slice conflicts);

bool hot_keys_any(const struct hot_keys *hot);
void hot_keys_add_to(const struct hot_keys *hot, struct footprint *footprint);

#endif

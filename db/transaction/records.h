/*
 * The ordered map as the current transaction sees it: its own writes over its view. Objects are built from
 * this. A record that is returned lasts until the next call here, unless it is lent. Any of them may raise.
 */
#ifndef DB_TRANSACTION_RECORDS_H
#define DB_TRANSACTION_RECORDS_H

#include "db/transaction/transaction.h"

/* No record may be larger: a commit has to carry it. */
#define RECORD_LIMIT ((size_t)192 << 20)

enum reading {
    READ_ASSERTED,  /* a serializable commit checks that it still holds */
    READ_UNCHECKED, /* for what never changes, such as an object's kind, or is checked another way */
    READ_UNNOTICED  /* nothing that the transaction does or says depends on it */
};

/* The key's record, or NULL. */
struct record *records_get(struct transaction *transaction, struct key key, enum reading reading);

/* Makes the read of a key that records_get has just made as READ_UNCHECKED count as READ_ASSERTED. */
void records_assert(struct transaction *transaction, struct key key);

/* The same for all of a range within one object, whether or not it has been read yet. */
void records_assert_range(struct transaction *transaction, struct range range);

/* The first record of a range within one object, in that direction, and its key; or NULL. */
struct record *records_seek(struct transaction *transaction, struct range range, bool reverse,
                            struct held_key *found, enum reading reading);

/*
 * Copies up to `wanted` of the first records of such a range from the page cache, as READ_UNCHECKED. Getting
 * none means only that records_seek must take this step.
 */
void records_read_run(struct transaction *transaction, struct range range, size_t wanted,
                      struct cache_run *run);

/* What a scan has copied from the page cache for its next steps. Start one with records_start_ahead. */
struct read_ahead {
    uint64_t commit; /* these two are of the view that it was copied from */
    uint64_t generation;
    size_t wanted;
    size_t next;
    struct cache_run run;
};

void records_start_ahead(struct read_ahead *ahead);

/*
 * A quicker records_seek, with READ_ASSERTED, for a scan whose range is always what its last step left. The
 * key and the bytes point into `ahead`. False means only that records_seek must take this step.
 */
bool records_step(struct transaction *transaction, struct read_ahead *ahead, const struct range *range,
                  bool reverse, struct key *found, struct slice *bytes);

/* Whether any key of a range within one object has been written over the view. */
bool records_any_written(struct transaction *transaction, struct range range);

enum reliance {
    RELY_ON_KEY = 1,    /* the upkeep of an index read this key, */
    RELY_ON_PREFIX = 2, /* or the keys that begin with it */
    RELY_ON_STATE = 4   /* the user read the key's object strongly */
};

struct relied {
    struct keynode node;
    unsigned on;
};

/* Makes the commit fail, under either isolation, if another has changed that. */
void records_rely_on(struct transaction *transaction, struct key key, enum reliance reliance);

/* Appends the assertions that reliances on a key stand for. */
void write_reliance(struct buffer *operations, struct key key, unsigned on);

void records_put(struct transaction *transaction, struct key key, struct slice bytes);
void records_delete(struct transaction *transaction, struct key key);

/* Puts a record of these values. It uses the transaction's scratch buffer. */
void records_put_values(struct transaction *transaction, struct key key, const gem_value *values,
                        size_t count);

struct addition {
    int64_t delta;
    int64_t least;     /* the sum that it must find, now and at commit; or INT64_MIN */
    struct slice tail; /* the values that follow the sum */
};

#define ADDING(amount) ((struct addition){.delta = (amount), .least = INT64_MIN})

/* Adds to the sum that the key's record begins with. It reads nothing, and merges with other adds. */
void records_add(struct transaction *transaction, struct key key, struct addition addition);

/* Puts a record after every other under the prefix. Until it commits, its key is a stand-in. */
void records_append(struct transaction *transaction, struct key prefix, struct slice bytes);

/* Puts the first record of a new object, and returns its id. */
uint64_t records_create(struct transaction *transaction, struct slice bytes);

/* Makes a write again as operation_of_write gave it, and marks a first record as that of a new object. */
void records_apply(struct transaction *transaction, const struct operation *operation);
void records_mark_new(struct transaction *transaction, uint64_t id);

/* Removes every write of every layer, and gives back the space that they took. */
void records_discard(struct transaction *transaction);

/* End the level that writes_nest began, keeping its writes or not. */
void records_merge_level(struct transaction *transaction);
void records_drop_level(struct transaction *transaction);

/* After the space has been reset: drops the writes to persistent objects, and counts the rest again. */
void records_keep_only_new(struct transaction *transaction);

/* Keeps a record until the transaction ends, or until records_take_back is given an earlier mark. */
void records_lend(struct transaction *transaction, struct record *record);
void records_take_back(struct transaction *transaction, size_t mark);

static inline size_t records_mark(const struct transaction *transaction)
{
    return transaction->root->lent.size / sizeof(struct record *);
}

/* Makes what is lent last as long as the space's context. */
void records_keep_lent(struct transaction *transaction);

#endif

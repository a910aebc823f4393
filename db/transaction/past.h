/*
 * A transaction within another, on an older view, which is never sent. It has its own view, writes and reads.
 * What it hands out must outlast it, so it shares the other's space, loans, cursors and locks.
 */
#ifndef DB_TRANSACTION_PAST_H
#define DB_TRANSACTION_PAST_H

#include "db/transaction/records.h"

/* A timestamp is a view, and a serial number for the pages that one transaction makes on it. */
enum {
    SERIAL_BITS = 10
};

static inline int64_t timestamp_of_view(uint64_t view)
{
    return (int64_t)(view << SERIAL_BITS) + 1;
}

static inline uint64_t view_of_timestamp(int64_t timestamp)
{
    return (uint64_t)timestamp >> SERIAL_BITS;
}

/*
 * The current transaction, whose state is wholly its view and its own writes: a gem's request is
 * run again until that is so. Raises UsageError outside a transaction, and inside past_run.
 */
struct transaction *past_transaction(const char *function);

/* Runs body(data) in a new transaction on that view. However it ends, this one is then current again. */
void past_run(struct transaction *transaction, uint64_t view, gem_callback *body, void *data);

#endif

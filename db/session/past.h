/* Setting the open transaction aside, to run another, which is never sent, on an older view. */
#ifndef DB_SESSION_PAST_H
#define DB_SESSION_PAST_H

#include "db/session/records.h"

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
 * The current session, in a transaction whose state is wholly its view and its own writes: a gem's request is
 * run again until that is so. Raises UsageError outside a transaction, and inside past_run.
 */
gem_session *past_session(const char *function);

/* Runs body(data) with no writes or reads, on that view. However it ends, the transaction is then back. */
void past_run(gem_session *session, uint64_t view, gem_callback *body, void *data);

#endif

/* What the stone shares with the sessions on its host, so that they take views with no round trip. */
#ifndef DB_WIRE_SHARED_H
#define DB_WIRE_SHARED_H

#include <stdatomic.h>

#include "db/core/clock.h"
#include "db/wire/codec.h"

/* Sessions map it read-only. The page cache has a commit before its number is here. */
struct commit_numbers {
    _Atomic uint64_t newest;
    _Atomic uint64_t durable;
    _Atomic int64_t lease; /* in a cluster, no other master is elected before this time; else 0 */
};

/* This clock goes on while the machine is suspended, as the other members' do. */
static inline int64_t lease_clock_ms(void)
{
    return clock_read_ms(CLOCK_BOOTTIME);
}

/* Whether another master may have later commits (invariant 3). */
static inline bool numbers_may_be_stale(const struct commit_numbers *numbers)
{
    int64_t lease = atomic_load(&numbers->lease);

    return lease != 0 && lease_clock_ms() >= lease;
}

#define UNPINNED UINT64_MAX

/*
 * The views that one session needs kept: every commit number from oldest to newest. Each session has its own.
 * A session widens newest to UNPINNED and sets oldest before it reads a commit number, and the stone
 * publishes a durable commit before it reads the pins. So either the stone sees the pin, or the session's
 * view is past what goes.
 */
struct pin {
    _Atomic uint64_t oldest; /* UNPINNED: none */
    _Atomic uint64_t newest;
    atomic_bool outside;   /* the session is outside a transaction, so it may be made to give the view up */
    atomic_bool attention; /* set by the stone: the socket has something that the session should not miss */

    /* The session's last commit that wrote. The stone sets these in this order, and then publishes it. */
    _Atomic uint64_t own_commit;
    _Atomic uint64_t own_sequence;
};

/*
 * The file data/seal, in this machine's byte order. A new stone changes the epoch before it serves, which
 * tells whoever has the file mapped that the old stone's numbers are void (invariant 3).
 */
struct seal {
    _Atomic uint64_t epoch;
    uint64_t
        durable; /* at most the durable commit number: recovery that falls short of it has lost commits */
};

#endif

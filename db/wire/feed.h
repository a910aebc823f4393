/*
 * The memory that the stone shares with sessions on its host, which lets them take a new view with no round
 * trip.
 *
 * The feed is a ring of commit records, which sessions map read-only. A position counts every byte ever
 * written. A commit record is a sized run: commit number, session number, sequence number, whether changes
 * follow, then for each change a holding byte, the key, and the bytes if held. Without changes, anything may
 * have changed.
 */
#ifndef DB_WIRE_FEED_H
#define DB_WIRE_FEED_H

#include <stdatomic.h>

#include "db/core/clock.h"
#include "db/wire/codec.h"

enum {
    FEED_SIZE = 4 << 20,
    FEED_COMMIT_LIMIT = FEED_SIZE / 8, /* a larger commit is published without its changes */
    FEED_RECORD_LIMIT = 512            /* a larger record is published as HOLDING_LARGE */
};

struct feed {
    _Atomic uint64_t overwriting; /* the position that the stone is writing up to */
    _Atomic uint64_t newest_position;
    _Atomic uint64_t durable_position;
    _Atomic uint64_t durable;
    _Atomic int64_t lease; /* in a cluster, no other master is elected before this time; else 0 */
    uint8_t ring[FEED_SIZE];
};

/* This clock goes on while the machine is suspended, as the other members' do. */
static inline int64_t lease_clock_ms(void)
{
    return clock_read_ms(CLOCK_BOOTTIME);
}

/* Whether another master may have commits that the feed lacks (invariant 3). */
static inline bool feed_may_be_stale(const struct feed *feed)
{
    int64_t lease = atomic_load(&feed->lease);

    return lease != 0 && lease_clock_ms() >= lease;
}

/* Only the stone publishes. Returns the new newest position. */
uint64_t feed_publish(struct feed *feed, struct slice commit_record);

/* Appends the bytes between two positions. False, with nothing appended, if some have been overwritten. */
bool feed_copy(const struct feed *feed, uint64_t from, uint64_t to, struct buffer *buffer);

#define UNPINNED UINT64_MAX

/*
 * The views that one session needs kept: every commit number from oldest to newest. Each session has its own.
 * A session widens newest to UNPINNED and sets oldest before it reads a position, and the stone publishes a
 * durable position before it reads the pins. So either the stone sees the pin, or the session's view is past
 * what goes.
 */
struct pin {
    _Atomic uint64_t oldest; /* UNPINNED: none */
    _Atomic uint64_t newest;
    atomic_bool outside;   /* the session is outside a transaction, so it may be made to give the view up */
    atomic_bool attention; /* set by the stone: the socket has something that the session should not miss */
};

/*
 * The file data/seal, in this machine's byte order. A new stone changes the epoch before it serves, which
 * tells whoever has the file mapped that the old feed is void (invariant 3).
 */
struct seal {
    _Atomic uint64_t epoch;
    uint64_t
        durable; /* at most the durable commit number: recovery that falls short of it has lost commits */
};

#endif

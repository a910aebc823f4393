/*
 * Retry locks, which let a transaction that has lost win (invariant 6). README.md argues them. They serve
 * progress and never correctness, which is why a lease can take them from a frozen gem (invariant 8).
 *
 * Each kind has a queue of its own, so a short transaction's lock never waits behind a long one's. An owner
 * has at most one lock of a kind. It is granted whole, after every earlier one that it clashes with.
 */
#ifndef DB_STONE_RETRY_LOCKS_H
#define DB_STONE_RETRY_LOCKS_H

#include "db/stone/stone.h"
#include "db/wire/key_set.h"

/* Two locks clash if either guards what the other will write. */
struct retry_lock {
    struct keynode node; /* its owner's number, in client->retry_locks[kind] */
    struct client *client;
    enum retry_kind kind;
    TAILQ_ENTRY(retry_lock) in_queue;
    LIST_ENTRY(retry_lock) among_guards; /* if guarded is not NULL */

    struct key_set *guarded; /* once it is granted, no one else writes these. NULL for a place in the queue */
    struct keymap linked;    /* whole objects that it guards too: see protections.c */
    struct key_set *written; /* for RETRY_SHORT, the same set as guarded */

    int64_t lease_ms;
    int64_t deadline; /* by clock_ms: the lease ends by then */
    bool for_stalled; /* its session is stalled at a commit, which the grant lets through without an event */
    bool granted;
    int64_t expires;
    const struct retry_lock *blocker; /* an earlier lock that it is known to clash with, or NULL */
    bool is_blocker;
    bool waited; /* it has had a blocker */
};

LIST_HEAD(retry_guards, retry_lock);

/* retry_locks.c */

/* A wish for a lock. The assertions are taken over. */
struct retry_wish {
    uint64_t owner;
    enum retry_kind kind;
    struct buffer *guarded; /* or NULL */
    struct buffer *written; /* or NULL, for the same as guarded */
    uint64_t lease_ms;
    uint64_t deadline_ms; /* from now */
};

/* Puts a lock at the end of its queue, in place of the owner's last. NULL if the session has too many. */
struct retry_lock *retry_lock_queue(struct client *client, struct retry_wish wish);

/* The owner's lock, whether granted or waiting; or NULL. */
struct retry_lock *retry_lock_find(struct client *client, uint64_t owner, enum retry_kind kind);

/* The locks of that kind that guard anything, whether granted or waiting. */
struct retry_guards *retry_locks_guards(const struct stone *stone, enum retry_kind kind);

/* Whether the lock guards any key of the assertion. */
bool retry_lock_guards(struct retry_lock *lock, const struct operation *assertion);

/* Whether a granted lock of that kind, other than the owner's, forbids a write in the next commit. */
bool retry_locked(const struct client *client, uint64_t owner, enum retry_kind kind,
                  const struct operation *write);

/* The keys that a write may change if it is in that commit or a later one. An append's are held in room. */
struct operation assertion_of_write(const struct operation *write, uint64_t commit, struct held_key room[2]);

/* protections.c */

/* A commit that cannot be accepted. Its view is still pinned. */
struct loser {
    struct client *client;
    uint64_t owner;
    uint64_t view;
    struct reader operations;
};

/* Queues a protection of all that a long transaction relied on. False if the session has too many locks. */
bool protections_queue(const struct loser *loser, struct slice conflicts, uint64_t lease_ms,
                       uint64_t deadline_ms);

/* Gives a writer that met protections a place behind them. NULL if the session has too many locks. */
struct retry_lock *protections_queue_writer(const struct loser *loser);

/* Call it after applying a commit, so that the protections that are still waiting cover what it linked in. */
void protections_note_commit(struct stone *stone, struct reader operations);

#endif

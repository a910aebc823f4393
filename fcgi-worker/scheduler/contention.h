/*
 * The retry locks of a gem's transactions that keep losing (invariant 6). They ask for their locks together,
 * and run in a row, oldest first, when those are granted. The oldest builds on nothing that can be refused,
 * and locks more each time it loses, so it wins in the end.
 */
#ifndef FCGI_WORKER_SCHEDULER_CONTENTION_H
#define FCGI_WORKER_SCHEDULER_CONTENTION_H

#include "db/core/wait.h"
#include "db/transaction/pipeline.h"

enum {
    CONFLICTS_BEFORE_LOCKING = 3,
    /* A job that loses different records each time goes on to lock all that it touches. */
    CONFLICTS_BEFORE_LOCKING_ALL = 5,
    /* The lease on those locks: the first, plus the second times the longest attempt. */
    SHORTEST_RETRY_LEASE_MS = 1000,
    LEASE_PER_ATTEMPT = 4
};

struct contention;

/* Its owner fills in the first group. */
struct contender {
    uint64_t arrival;
    struct footprint to_lock;
    int64_t longest_ms; /* of its attempts */

    TAILQ_ENTRY(contender) link;
    struct contenders *list; /* or NULL */
    struct wakeup wakeup;
};

struct contention *contention_new(TALLOC_CTX *owner, gem_session *session, struct pipeline *pipeline);

/* Adds what a refused commit lost to what the contender will lock. Returns one of those objects' ids, or 0.
 */
uint64_t contention_note_loss(struct contention *contention, struct contender *contender,
                              const struct verdict *verdict);

/* Waits for the contender's locks, until the stone is lost, or until the deadline. */
void contention_enter(struct contention *contention, struct contender *contender, int64_t deadline);

/* Call it once the attempt has been sent, or will not be. It is harmless for one that has not entered. */
void contention_leave(struct contention *contention, struct contender *contender);

/* For the runner: before it sends, when a grant has come, and when the stone has gone. */
void contention_ask(struct contention *contention);
void contention_take_grant(struct contention *contention);
void contention_lose_stone(struct contention *contention);

#endif

/*
 * The retry locks of a gem's transactions (invariant 6). db/transaction/retry.h says which one each needs.
 *
 * Short transactions that keep losing ask for their locks together, as a batch, which costs one round trip
 * however many they are. At the grant they run one after another, oldest first, each building on the last. A
 * transaction that the stone has queued for a protection waits alone, so that it holds up no batch.
 */
#ifndef FCGI_WORKER_SCHEDULER_CONTENTION_H
#define FCGI_WORKER_SCHEDULER_CONTENTION_H

#include "db/transaction/pipeline.h"
#include "db/transaction/retry.h"
#include "fcgi-worker/scheduler/scheduler.h"

struct contention;

/* Its owner fills in the first group. */
struct contender {
    uint64_t arrival; /* also the owner of its locks, and so of its protection */
    struct retry retry;

    bool goes_first; /* in its batch, and it must build on no commit that could be refused */
    bool was_passed; /* it gave up its turn in the middle of this attempt, which is therefore bound to lose */
    TAILQ_ENTRY(contender) link;
    struct contenders *list; /* or NULL */
    struct wakeup wakeup;
};

struct contention *contention_new(TALLOC_CTX *owner, struct loop *loop, gem_session *session,
                                  struct pipeline *pipeline);

/* Tells the contender's policy of a refusal. */
void contention_note_refusal(struct contention *contention, struct contender *contender,
                             const struct verdict *verdict);

/*
 * These wait for RETRY_UNDER_LOCKS and RETRY_AT_GRANT. They also return when the stone is lost, and at the
 * contender's deadline.
 */
void contention_await_batch(struct contention *contention, struct contender *contender);
void contention_await_protection(struct contention *contention, struct contender *contender);

/* Call it once the contender has its view. */
void contention_begin_attempt(struct contention *contention, const struct contender *contender);

/* Call it just before the contender's commit is queued, to choose the retry lock that it runs under. */
void contention_prepare_commit(const struct contention *contention, struct contender *contender);

/* Call it once the attempt has been sent, or will not be. It is harmless for one that is in no batch. */
void contention_leave(struct contention *contention, struct contender *contender);

/* The rest is for the runner. */

/* A verdict has said OUTCOME_QUEUED. The grant may come before the contender's fiber can run. */
void contention_expect_grant(struct contention *contention, struct contender *contender);

void contention_take_grant(struct contention *contention, struct retry_grant grant);

/* Call it between fibers, before sending. */
void contention_ask(struct contention *contention);

void contention_lose_stone(struct contention *contention);

#endif

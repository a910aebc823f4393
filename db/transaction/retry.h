/*
 * The retry policy, for requests and tasks alike (invariant 6): what a transaction that has lost must wait
 * for before its next attempt. It knows nothing of who runs the attempts, or of how they wait.
 *
 * A short transaction is simply run again, and takes retry locks once it has lost a few times. If its kind
 * has hot keys, it locks those from its first attempt. A long one asks with its commit to be protected if it
 * loses. db/stone/README.md has the stone's side of both.
 */
#ifndef DB_TRANSACTION_RETRY_H
#define DB_TRANSACTION_RETRY_H

#include "db/transaction/hot_keys.h"
#include "db/transaction/transaction.h"

enum {
    RETRY_LONG_MS = 100, /* an attempt that has taken this long makes its transaction long */
    RETRY_SHORTEST_LEASE_MS = 2000
};

enum retry_action {
    RETRY_NOW,
    RETRY_AFTER_USERS_LOCK, /* wait for retry->users_lock, and take it unless its kind is GEM_NO_LOCK */
    RETRY_UNDER_LOCKS,      /* ask for a RETRY_SHORT on to_lock and any hot keys, for one attempt */
    RETRY_AT_GRANT          /* wait for the RETRY_PROTECTION that the stone has queued */
};

/* One transaction's attempts. Point transaction->retry at it for each of their commits. */
struct retry {
    int64_t deadline;     /* by clock_ms, or NO_DEADLINE. No protection outlasts it */
    uint64_t short_owner; /* the RETRY_SHORT that its next commit runs under. Its runner sets this */
    uint64_t view_since;  /* and this: unless 0, any view asked for since that pipeline_round will do */
    struct hot_keys *hot; /* of its kind, or NULL */

    /* Before the first attempt, and after a refusal. */
    enum retry_action action;
    struct lock_wish users_lock;
    struct footprint to_lock;
    uint64_t lost_id; /* an object that it lost, for the log; or 0 */

    bool was_queued; /* it may have a RETRY_PROTECTION, which its runner must give up at the end */
    int conflicts;
    int64_t began;
    int64_t longest_ms;
};

/* Its memory hangs from the owner. */
void retry_init(struct retry *retry, TALLOC_CTX *owner, int64_t deadline);

/* Has it learn from the other transactions of its kind, and they from it. It decides retry->action. */
void retry_join_kind(struct retry *retry, struct hot_keys *hot);

/* Call it when a RETRY_SHORT is granted only after another's. Without it, the attempt would have lost. */
void retry_note_wait(struct retry *retry);

/* Call these around the work of each attempt, before its commit. */
void retry_begin_attempt(struct retry *retry);
void retry_end_attempt(struct retry *retry);

/* For one that could not run within the time that a RETRY_SHORT is kept for it. */
void retry_count_as_long(struct retry *retry);

static inline bool retry_is_long(const struct retry *retry)
{
    return retry->longest_ms >= RETRY_LONG_MS;
}

/* Whether it has lost so often that its next attempt runs under a RETRY_SHORT. */
bool retry_is_contended(const struct retry *retry);

/* Whether that lock is on all that it touched, and not just on what it lost. */
bool retry_locks_all(const struct retry *retry);

/* What its attempt adds to RETRY_SHORTEST_LEASE_MS, in the lease of any retry lock that it runs under. */
int64_t retry_lease_ms(const struct retry *retry);

/*
 * Decides retry->action after a refusal that running again could change.
 *
 * A commit that was refused only because it built on another has no conflicts of its own, and locks what the
 * other lost. So a session whose commits build on each other keeps the latest losses in last_lost, which is
 * otherwise NULL.
 */
void retry_after_refusal(struct retry *retry, const struct verdict *verdict, struct footprint *last_lost);

/* For commit_queue: a COMMIT's flags, the numbers that they add, and then its operations. */
unsigned retry_commit_flags(const struct retry *retry);
void retry_write_commit_fields(const struct retry *retry, struct buffer *message);
void retry_note_commit(struct retry *retry, struct slice operations, bool has_users_locks);

#endif

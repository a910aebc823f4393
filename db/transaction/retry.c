/* Decides what follows a refusal, from the attempts so far. */
#include "db/transaction/retry.h"

#include "db/core/clock.h"

enum {
    CONFLICTS_BEFORE_LOCKING = 3,
    /* A transaction that loses different records each time goes on to lock all that it touches. */
    CONFLICTS_BEFORE_LOCKING_ALL = 5,
    /* An attempt may take this many times as long as the longest before it, as when its gem is busy. */
    LEASE_PER_ATTEMPT = 4
};

void retry_init(struct retry *retry, TALLOC_CTX *owner, int64_t deadline)
{
    *retry = (struct retry){.deadline = deadline, .to_lock.operations.owner = owner};
}

static bool needs_locks(const struct retry *retry)
{
    return retry_is_contended(retry) ||
           (retry->hot != NULL && hot_keys_any(retry->hot) && !retry_is_long(retry));
}

void retry_join_kind(struct retry *retry, struct hot_keys *hot)
{
    retry->hot = hot;
    retry->action = needs_locks(retry) ? RETRY_UNDER_LOCKS : RETRY_NOW;
}

void retry_note_wait(struct retry *retry)
{
    if (retry->hot != NULL)
        hot_keys_note_rival(retry->hot, (struct slice){0});
}

/* Every request pays for these two readings, and a few milliseconds make no difference to them. */
void retry_begin_attempt(struct retry *retry)
{
    retry->began = clock_read_ms(CLOCK_MONOTONIC_COARSE);
    if (retry->hot != NULL)
        hot_keys_note_attempt(retry->hot);
}

void retry_end_attempt(struct retry *retry)
{
    int64_t took_ms = clock_read_ms(CLOCK_MONOTONIC_COARSE) - retry->began;

    if (took_ms > retry->longest_ms)
        retry->longest_ms = took_ms;
}

void retry_count_as_long(struct retry *retry)
{
    if (!retry_is_long(retry))
        retry->longest_ms = RETRY_LONG_MS;
}

bool retry_is_contended(const struct retry *retry)
{
    return retry->conflicts >= CONFLICTS_BEFORE_LOCKING && !retry_is_long(retry);
}

bool retry_locks_all(const struct retry *retry)
{
    return retry->conflicts >= CONFLICTS_BEFORE_LOCKING_ALL;
}

int64_t retry_lease_ms(const struct retry *retry)
{
    return LEASE_PER_ATTEMPT * retry->longest_ms;
}

unsigned retry_commit_flags(const struct retry *retry)
{
    return (retry->short_owner != 0 ? COMMIT_RETRYING : 0) | (retry_is_long(retry) ? COMMIT_LONG : 0);
}

void retry_write_commit_fields(const struct retry *retry, struct buffer *message)
{
    if (retry->short_owner != 0)
        write_varint(message, retry->short_owner);
    if (retry_is_long(retry)) {
        int64_t left_ms = retry->deadline - clock_ms();
        write_varint(message, (uint64_t)(RETRY_SHORTEST_LEASE_MS + retry_lease_ms(retry)));
        write_varint(message, left_ms > 0 ? (uint64_t)left_ms : 0);
    }
}

void retry_note_commit(struct retry *retry, struct slice operations, bool has_users_locks)
{
    /* Transactions that take locks have their own way of taking turns. */
    if (retry->hot != NULL && !has_users_locks)
        hot_keys_note_commit(retry->hot, operations);
    if (retry->conflicts >= CONFLICTS_BEFORE_LOCKING_ALL - 1 && !retry_is_long(retry))
        footprint_add_operations(&retry->to_lock, operations);
}

/* Adds what it lost to a footprint, and finds any user's lock that it met. */
static void read_conflicts(struct retry *retry, struct slice conflicts, struct footprint *lost)
{
    struct conflict conflict;

    for (struct reader reader = reader_of(conflicts); read_conflict(&reader, &conflict);) {
        if (retry->lost_id == 0)
            retry->lost_id = conflict.key.id;
        if (conflict.cause != CAUSE_PROTECTED && !retry_is_long(retry))
            footprint_add_operation(lost, &conflict.operation);
        /* Another's retry lock would refuse every plain rerun, so go straight to asking for one. */
        if (conflict.cause == CAUSE_RETRY_LOCKED && retry->conflicts < CONFLICTS_BEFORE_LOCKING)
            retry->conflicts = CONFLICTS_BEFORE_LOCKING;
        if (retry->users_lock.id == 0 &&
            (conflict.cause == CAUSE_READ_LOCKED || conflict.cause == CAUSE_WRITE_LOCKED))
            retry->users_lock.id = conflict.key.id;
    }
}

void retry_after_refusal(struct retry *retry, const struct verdict *verdict, struct footprint *last_lost)
{
    retry->conflicts += verdict->outcome != OUTCOME_QUEUED;
    retry->lost_id = retry->users_lock.id = 0;
    if (last_lost != NULL && verdict->outcome != OUTCOME_DEPENDENCY)
        footprint_clear(last_lost);
    read_conflicts(retry, verdict->conflicts, last_lost != NULL ? last_lost : &retry->to_lock);
    if (last_lost != NULL && last_lost->operations.size > 0) {
        footprint_add_operations(&retry->to_lock, buffer_slice(&last_lost->operations));
        retry->lost_id = retry->lost_id != 0 ? retry->lost_id : last_lost->first_id;
    }
    /* A long one counts too, since it may be long only because its gem ran it among its rivals. */
    if (retry->hot != NULL && retry->users_lock.id == 0)
        hot_keys_note_rival(retry->hot, verdict->conflicts);

    if (verdict->outcome == OUTCOME_QUEUED) {
        retry->action = RETRY_AT_GRANT;
        retry->was_queued = true;
    } else if (retry->users_lock.id != 0) {
        /*
         * For its first conflicts a short transaction waits until the lock is free, without taking it. If
         * every writer that met a lock took it in turn, the lock's queue would never empty.
         */
        bool takes = retry->conflicts >= CONFLICTS_BEFORE_LOCKING || retry_is_long(retry);
        retry->action = RETRY_AFTER_USERS_LOCK;
        retry->users_lock.kind = takes ? GEM_WRITE_LOCK : GEM_NO_LOCK;
        retry->users_lock.timeout_ms = retry->deadline - clock_ms();
    } else {
        retry->action = needs_locks(retry) ? RETRY_UNDER_LOCKS : RETRY_NOW;
    }
}

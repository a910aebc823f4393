/* A job's attempts, and what it waits for between them. */
#include "fcgi-worker/scheduler/job.h"

#include "db/core/clock.h"
#include "db/core/interrupts.h"
#include "fcgi-worker/app/fence.h"
#include "fcgi-worker/faults/handlers.h"
#include "fcgi-worker/log/report.h"
#include "fcgi-worker/scheduler/attempt.h"
#include "fcgi-worker/scheduler/handover.h"

enum {
    FENCE_PAUSE_MS = 10,
    /* A commit that is sent at the last moment gets this long for its verdict. */
    SHORTEST_VERDICT_WAIT_MS = 500,
    LATE_VERDICT_WAIT_MS = 10 * 60 * 1000
};

static void release_locks(struct job *job)
{
    if (job->holdings.login != job->runner->session->link->logins)
        holdings_clear(&job->holdings);
    locks_release_all(job->runner->session, &job->holdings);
}

static void end_protection(const struct job *job)
{
    if (runner_is_logged_in(job->runner))
        locks_queue_retry_unlock(job->runner->session, job->holdings.owner, RETRY_PROTECTION);
}

/* False if the job must give up. A request that has committed once cannot start afresh in another gem. */
static bool wait_at_fence(struct job *job)
{
    const struct runner *runner = job->runner;
    bool can_move = runner->successor != NULL && job->source != NULL && !job->has_committed;

    if (can_move && handover_send(runner->successor, job->source)) {
        job->source = NULL;
    } else if (job->deadline > clock_ms() && (can_move || !runner->leaving)) {
        /* The migration may need the objects that the job has locked or protected. */
        release_locks(job);
        if (job->contender.retry.was_queued)
            end_protection(job);
        wait_until(clock_ms() + FENCE_PAUSE_MS);
        return true;
    }
    job->obstacle = fence_reason();
    return false;
}

static void count_rerun(const struct job *job, uint64_t lost)
{
    char where[WHERE_SIZE];

    if (job->route == NULL)
        job->kind->describe(job, where, sizeof where);
    report_rerun(job->route != NULL ? job->route : where, lost);
}

/* Waits for whatever the retry policy says should come before the next attempt. */
static void wait_after_conflict(struct job *job, const struct verdict *verdict)
{
    const struct runner *runner = job->runner;
    const struct retry *retry = &job->contender.retry;

    contention_note_refusal(runner->contention, &job->contender, verdict);
    count_rerun(job, retry->lost_id);
    if (retry->action == RETRY_AFTER_USERS_LOCK) {
        if (locks_wait_between_attempts(runner->session, &job->holdings, retry->users_lock.id,
                                        retry->users_lock.kind) == LOCK_TOO_MANY)
            job->obstacle = "the stone has as many locks as it can keep, so nothing was changed";
    } else if (retry->action == RETRY_UNDER_LOCKS) {
        contention_await_batch(runner->contention, &job->contender);
    } else if (retry->action == RETRY_AT_GRANT) {
        /* Its locks would refuse the commit of the long transaction that it is waiting for. */
        if (!retry_is_long(retry))
            release_locks(job);
        contention_await_protection(runner->contention, &job->contender);
    }
}

/* False if the commit's fate is still unknown when the job gives up. */
static bool await_fate(struct job *job)
{
    struct sent_commit *commit = &job->commit;
    int64_t soonest = clock_ms() + SHORTEST_VERDICT_WAIT_MS;

    job->may_have_landed = true;
    if (wait_for(&commit->wakeup, WAIT_VERDICT, job->deadline > soonest ? job->deadline : soonest))
        return true;
    if (job->expects_to_write && job->kind->overdue != NULL && job->kind->overdue(job) &&
        wait_for(&commit->wakeup, WAIT_VERDICT, clock_ms() + LATE_VERDICT_WAIT_MS))
        return true;
    runner_forget(job->runner, commit);
    return false;
}

/* True if the job is over, with its ending set. */
static bool ends_with_commit(struct job *job, enum ending *ending)
{
    const struct sent_commit *commit = &job->commit;

    if (!await_fate(job) || commit->fate == FATE_FORGOTTEN) {
        *ending = job->expects_to_write ? ENDING_UNKNOWN : ENDING_TIMED_OUT;
        return true;
    }
    if (commit->fate == FATE_JUDGED && commit->verdict.outcome == OUTCOME_ACCEPTED) {
        *ending = ENDING_DONE;
        return true;
    }
    job->may_have_landed = false;
    if (commit->fate == FATE_DROPPED)
        return false;
    job->obstacle = outcome_obstacle(commit->verdict.outcome);
    if (job->obstacle == NULL)
        wait_after_conflict(job, &commit->verdict);
    *ending = ENDING_REFUSED;
    return job->obstacle != NULL;
}

static enum ending run_attempts(struct job *job)
{
    struct runner *runner = job->runner;
    enum ending ending = ENDING_TIMED_OUT;

    if (job->contender.retry.action == RETRY_UNDER_LOCKS &&
        runner_await_room(runner, job->contender.arrival, !job->has_committed, job->deadline))
        contention_await_batch(runner->contention, &job->contender);
    for (bool is_new = !job->has_committed;
         clock_ms() < job->deadline &&
         runner_await_room(runner, job->contender.arrival, is_new, job->deadline);
         is_new = false) {
        enum attempt_result result = job_attempt(job);
        contention_leave(runner->contention, &job->contender);
        interrupts_time_out_at(job->deadline);
        if (result == ATTEMPT_DONE)
            return ENDING_DONE;
        if (result == ATTEMPT_TIMED_OUT)
            break;
        if (result == ATTEMPT_SENT && ends_with_commit(job, &ending))
            return ending;
        if (result == ATTEMPT_FENCED && !wait_at_fence(job))
            return ENDING_REFUSED;
        if (result == ATTEMPT_DOOMED)
            wait_after_conflict(job, &(struct verdict){.outcome = OUTCOME_DEPENDENCY});
        if (result == ATTEMPT_STALE) {
            job->needs_plain_view = true;
            pipeline_await_refusals(runner->pipeline);
        }
    }
    return ENDING_TIMED_OUT;
}

enum ending job_run(struct job *job)
{
    struct runner *runner = job->runner;

    job->holdings.owner = job->contender.arrival = ++runner->arrivals;
    job->commit.contender = &job->contender;
    job->commit.conflicts.owner = job;
    retry_init(&job->contender.retry, job, job->deadline);
    retry_join_kind(&job->contender.retry, job->hot_keys);
    job->needs_plain_view = job->runs_alone = false;
    interrupts_time_out_at(job->deadline);

    enum ending ending = run_attempts(job);
    contention_leave(runner->contention, &job->contender);
    talloc_free(job->contender.retry.to_lock.operations.data);
    /* A commit whose verdict has not come may yet be queued for a protection. */
    if (job->contender.retry.was_queued || (ending != ENDING_DONE && job->may_have_landed))
        end_protection(job);
    /* A commit that the stone accepted has already released the job's locks. */
    if (ending == ENDING_DONE)
        holdings_clear(&job->holdings);
    release_locks(job);
    return ending;
}

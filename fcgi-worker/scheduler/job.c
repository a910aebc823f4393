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

/* False if the job must give up. A request that has committed once cannot start afresh in another gem. */
static bool wait_at_fence(struct job *job)
{
    const struct runner *runner = job->runner;
    bool can_move = runner->successor != NULL && job->source != NULL && !job->has_committed;

    if (can_move && handover_send(runner->successor, job->source)) {
        job->source = NULL;
    } else if (job->deadline > clock_ms() && (can_move || !runner->leaving)) {
        /* The migration may need the objects that the job has locked. */
        locks_release_all(runner->session, &job->holdings);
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

/* Waits for whatever should come before the next attempt. */
static void wait_after_conflict(struct job *job, const struct verdict *verdict)
{
    const struct runner *runner = job->runner;
    struct conflict conflict;
    uint64_t locked = 0;

    job->conflicts++;
    for (struct reader conflicts = reader_of(verdict->conflicts); read_conflict(&conflicts, &conflict);) {
        /* Another job's retry lock would refuse every plain rerun, so go straight to asking for locks. */
        if (conflict.cause == CAUSE_RETRY_LOCKED && job->conflicts < CONFLICTS_BEFORE_LOCKING)
            job->conflicts = CONFLICTS_BEFORE_LOCKING;
        if (locked == 0 && (conflict.cause == CAUSE_READ_LOCKED || conflict.cause == CAUSE_WRITE_LOCKED))
            locked = conflict.key.id;
    }
    count_rerun(job, contention_note_loss(runner->contention, &job->contender, verdict));

    /*
     * For its first conflicts the job waits until the lock is free, without taking it. If every writer that
     * met a lock took it in turn, the lock's queue would never empty.
     */
    bool patient = job->conflicts < CONFLICTS_BEFORE_LOCKING;
    if (locked != 0)
        locks_wait_between_attempts(runner->session, &job->holdings, locked,
                                    patient ? GEM_NO_LOCK : GEM_WRITE_LOCK);
    else if (!patient)
        contention_enter(runner->contention, &job->contender, job->deadline);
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
    if (job->obstacle != NULL) {
        *ending = ENDING_REFUSED;
        return true;
    }
    wait_after_conflict(job, &commit->verdict);
    return false;
}

static enum ending run_attempts(struct job *job)
{
    struct runner *runner = job->runner;
    enum ending ending = ENDING_TIMED_OUT;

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
    job->contender.to_lock.operations.owner = job->commit.conflicts.owner = job;
    job->conflicts = 0;
    job->needs_plain_view = false;
    interrupts_time_out_at(job->deadline);

    enum ending ending = run_attempts(job);
    contention_leave(runner->contention, &job->contender);
    /* A commit that the stone accepted has already released the job's locks. */
    if (ending == ENDING_DONE || job->holdings.login != runner->session->link->logins)
        holdings_clear(&job->holdings);
    locks_release_all(runner->session, &job->holdings);
    return ending;
}

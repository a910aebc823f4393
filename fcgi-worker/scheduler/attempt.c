/* However an attempt ends, it leaves nothing but a commit and its log entries (invariant 5). */
#include "fcgi-worker/scheduler/attempt.h"

#include <stdio.h>

#include "db/core/clock.h"
#include "db/core/exception.h"
#include "db/core/interrupts.h"
#include "fcgi-worker/app/fence.h"
#include "fcgi-worker/app/test_hooks.h"
#include "fcgi-worker/faults/handlers.h"
#include "fcgi-worker/faults/watchdog.h"
#include "fcgi-worker/http/exchange.h"

enum {
    SHORTEST_RUN_MS = 100 /* what an attempt gets that begins just before its deadline */
};

struct attempt {
    struct job *job;
    struct transaction *transaction;
    struct activity activity;
    enum attempt_result result;
};

static _Thread_local const struct attempt *running;
PER_STACK(running)

bool attempt_can_run_again(void)
{
    return running != NULL;
}

void attempt_run_again_alone(void)
{
    running->job->runs_alone = true;
    transaction_set_back(running->transaction, SETBACK_RERUN);
}

bool attempt_is_alone(void)
{
    return running != NULL && running->job->runs_alone;
}

static void submit(struct attempt *attempt)
{
    struct job *job = attempt->job;
    struct transaction *transaction = attempt->transaction;
    bool wrote = commit_has_writes(transaction);

    /* What it saw of a lost stone may never have become durable, whatever the next stone says. */
    if (transaction_is_lost(transaction))
        return;
    if (!pipeline_needs_verdict(transaction)) {
        attempt->result = ATTEMPT_DONE;
        return;
    }
    retry_end_attempt(&job->contender.retry);
    if (wrote && job->request != NULL)
        fence_assert();
    if (!runner_await_room(job->runner, job->contender.arrival, false, job->deadline))
        return;

    contention_prepare_commit(job->runner->contention, &job->contender);
    /* If it were sent, the members after it would build on it, and be refused too. */
    transaction->sent.doomed |= wrote && job->contender.was_passed;

    /* What it saw may have become durable while it waited for room. */
    uint64_t sequence = pipeline_submit(job->runner->pipeline, transaction);
    if (sequence == 0) {
        attempt->result = ATTEMPT_DONE;
        return;
    }
    runner_track(job->runner, &job->commit, sequence);
    /* The commit frees its locks, which must not wait for whatever handler runs next in this turn. */
    if (holdings_any(&job->holdings))
        link_send(transaction->session->link);
    job->expects_to_write = wrote;
    attempt->result = ATTEMPT_SENT;
}

static void run_and_submit(void *data)
{
    struct attempt *attempt = data;
    struct job *job = attempt->job;

    if (job->request != NULL && fence_is_closed()) {
        attempt->result = ATTEMPT_FENCED;
        return;
    }

    bool keeps = job->kind->attempt(job);
    transaction_use(attempt->transaction);
    if (!keeps)
        writes_clear(attempt->transaction->writes);
    else if (!job->is_bookkeeping && !hooks_prepare_commit(attempt->transaction))
        gem_raise(GEM_ERROR, "a before-commit hook vetoed the commit");
    /* The attempt cannot hang or time out after this, so a client that is told so knows that nothing was
     * committed. */
    watchdog_leave();
    if (gem_timed_out())
        interrupts_raise_timeout();
    if (job->request != NULL && test_hook_forces_rerun(job->forced_reruns)) {
        job->forced_reruns++;
        transaction_set_back(attempt->transaction, SETBACK_LOST);
    }
    job->forced_reruns = 0;
    submit(attempt);
}

static void describe(const void *subject, char *text, size_t size)
{
    const struct job *job = subject;

    job->kind->describe(job, text, size);
}

static void run_guarded(void *data)
{
    struct attempt *attempt = data;
    const gem_exception *exception = handlers_run_for(run_and_submit, attempt, &attempt->activity);

    /* The error may come from reading a commit that is later refused, so its reply waits like any other. */
    if (exception != NULL) {
        watchdog_leave();
        transaction_use(attempt->transaction);
        attempt->job->kind->fail(attempt->job, exception);
        writes_clear(attempt->transaction->writes);
        submit(attempt);
    }
}

/* A long attempt that had to be abandoned has lost as surely as one that is refused, and is protected too. */
static void submit_reads(void *data)
{
    struct attempt *attempt = data;

    transaction_use(attempt->transaction);
    writes_clear(attempt->transaction->writes);
    attempt->transaction->sent.doomed = true;
    submit(attempt);
}

static int64_t deadline_of_run(const struct job *job, int64_t now)
{
    int64_t soonest = now + (job->timeout_ms < SHORTEST_RUN_MS ? job->timeout_ms : SHORTEST_RUN_MS);

    return !job->runner->is_timed ? NO_DEADLINE : job->deadline > soonest ? job->deadline : soonest;
}

static enum attempt_result result_of_setback(enum setback setback)
{
    static const enum attempt_result results[] = {[SETBACK_LOST] = ATTEMPT_AGAIN,
                                                  [SETBACK_RERUN] = ATTEMPT_AGAIN,
                                                  [SETBACK_STALE] = ATTEMPT_STALE,
                                                  [SETBACK_REFUSED] = ATTEMPT_DOOMED,
                                                  [SETBACK_TIMED_OUT] = ATTEMPT_TIMED_OUT};

    return results[setback];
}

static enum attempt_result run_in_transaction(struct job *job, struct transaction *transaction)
{
    struct attempt attempt = {job, transaction, {describe, job}, ATTEMPT_AGAIN};
    struct stay stay = {.activity = &attempt.activity,
                        .client = job->has_committed ? NULL : job->source,
                        .timeout_ms = job->timeout_ms};

    retry_begin_attempt(transaction->retry);
    transaction_use(transaction);
    request_set_running(job->request);
    interrupts_time_out_at(deadline_of_run(job, clock_ms()));
    watchdog_enter(&stay);
    running = &attempt;
    bool ran = escapable(transaction->session, run_guarded, &attempt);
    running = NULL;
    watchdog_leave();
    request_set_running(NULL);
    if (!ran && (transaction->setback == SETBACK_REFUSED || transaction->setback == SETBACK_STALE)) {
        retry_end_attempt(transaction->retry);
        ran = retry_is_long(transaction->retry) && escapable(transaction->session, submit_reads, &attempt);
    }
    transaction_use(transaction_of(transaction->session));
    job->memory = space_detach(transaction->space, job);
    return ran ? attempt.result : result_of_setback(transaction->setback);
}

/*
 * A writer builds on the gem's unanswered commits, or it would conflict with them. A reader is better off
 * without: one snapshot needs no checking, and so cannot conflict at all. Nor can a long transaction afford
 * to lose along with one of them.
 */
static bool builds_on_sent(const struct job *job)
{
    const struct retry *retry = &job->contender.retry;

    if (job->needs_plain_view || job->contender.goes_first || retry_is_long(retry))
        return false;
    return job->expects_to_write || retry_is_contended(retry) || retry->action == RETRY_UNDER_LOCKS;
}

/* It waits for the application and then leaves it, so that other attempts can share its question for a view.
 */
static bool await_application(const struct job *job)
{
    /* Others wait for a retry lock, and its lease would run out in a long queue. */
    bool has_retry_lock = job->contender.list != NULL || job->contender.retry.action == RETRY_AT_GRANT;

    if (!scheduler_enter_application(job->runner->scheduler, has_retry_lock, job->deadline))
        return false;
    scheduler_leave_application(job->runner->scheduler);
    return true;
}

enum attempt_result job_attempt(struct job *job)
{
    struct runner *runner = job->runner;
    enum attempt_result result = ATTEMPT_AGAIN;

    if (!await_application(job) || !runner_is_logged_in(runner))
        return ATTEMPT_AGAIN;
    TALLOC_FREE(job->memory);

    struct transaction *transaction = transaction_new(runner->session);
    transaction->retry = &job->contender.retry;
    if (pipeline_begin(runner->pipeline, transaction, job->isolation, builds_on_sent(job), &job->holdings) &&
        scheduler_enter_application(runner->scheduler, true, job->deadline)) {
        contention_begin_attempt(runner->contention, &job->contender);
        result = run_in_transaction(job, transaction);
        scheduler_leave_application(runner->scheduler);
    }
    transaction_free(transaction);
    return result;
}

static void describe_action(const void *subject, char *text, size_t size)
{
    size_t used = (size_t)snprintf(text, size, "after-commit action of ");

    describe(subject, text + used, size - used);
}

void job_run_actions(const struct job *job, gem_request *request)
{
    const struct activity activity = {describe_action, job};
    struct runner *runner = job->runner;
    gem_callback *action = NULL;
    void *data = NULL;

    if (!request_take_action(request, &action, &data))
        return;

    /* It never begins, so actions have temporary object space but no objects. */
    struct transaction *transaction = transaction_new(runner->session);
    scheduler_enter_application(runner->scheduler, false, NO_DEADLINE);
    transaction_use(transaction);
    request_set_running(request);
    do {
        struct stay stay = {.activity = &activity, .timeout_ms = job->timeout_ms};
        interrupts_time_out_at(runner->is_timed ? clock_ms() + job->timeout_ms : NO_DEADLINE);
        watchdog_enter(&stay);
        handlers_run_for(action, data, &activity);
        watchdog_leave();
    } while (request_take_action(request, &action, &data));
    request_set_running(NULL);
    interrupts_time_out_at(job->deadline);
    transaction_use(transaction_of(runner->session));
    transaction_free(transaction);
    scheduler_leave_application(runner->scheduler);
}

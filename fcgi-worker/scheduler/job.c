/* One attempt at a job. However it ends, it leaves nothing but a commit and its log entries (invariant 5). */
#include "fcgi-worker/scheduler/job.h"

#include <stdio.h>

#include "db/core/exception.h"
#include "db/core/interrupts.h"
#include "fcgi-worker/app/fence.h"
#include "fcgi-worker/app/test_hooks.h"
#include "fcgi-worker/faults/handlers.h"
#include "fcgi-worker/faults/watchdog.h"
#include "fcgi-worker/http/exchange.h"

struct attempt {
    struct job *job;
    struct transaction *transaction;
    struct pipeline *pipeline;
    struct activity activity;
    bool wrote;
    bool fenced;
};

static void submit(struct attempt *attempt)
{
    struct job *job = attempt->job;
    bool locks_all = job->conflicts >= CONFLICTS_BEFORE_LOCKING_ALL - 1;

    attempt->wrote = commit_has_writes(attempt->transaction);
    if (attempt->wrote && job->request != NULL)
        fence_assert();
    job->sequence =
        pipeline_submit(attempt->pipeline, attempt->transaction, locks_all ? &job->to_lock : NULL);
}

static void run_and_submit(void *data)
{
    struct attempt *attempt = data;

    attempt->fenced = attempt->job->request != NULL && fence_is_closed();
    if (attempt->fenced)
        return;

    bool keeps = attempt->job->kind->attempt(attempt->job);
    transaction_use(attempt->transaction);
    if (!keeps)
        writes_clear(attempt->transaction->writes);
    else if (!attempt->job->is_bookkeeping && !hooks_prepare_commit(attempt->transaction))
        gem_raise(GEM_ERROR, "a before-commit hook vetoed the commit");
    /*
     * The attempt cannot time out after this, so a client that is told of a timeout knows that nothing was
     * committed.
     */
    watchdog_leave();
    if (gem_timed_out())
        interrupts_raise_timeout();
    if (attempt->job->request != NULL && test_hook_forces_rerun(attempt->job->forced_reruns)) {
        attempt->job->forced_reruns++;
        transaction_set_back(attempt->transaction, SETBACK_LOST);
    }
    attempt->job->forced_reruns = 0;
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
    struct job *job = attempt->job;
    const gem_exception *exception = handlers_run_for(run_and_submit, attempt, &attempt->activity);

    /* The error may come from reading a commit that is later refused, so its reply waits like any other. */
    if (exception != NULL) {
        watchdog_leave();
        transaction_use(attempt->transaction);
        job->kind->fail(job, exception);
        writes_clear(attempt->transaction->writes);
        submit(attempt);
    }
}

enum attempt_result job_attempt(struct job *job, gem_session *session, struct pipeline *pipeline)
{
    struct transaction *transaction = transaction_new(session);
    struct attempt attempt = {job, transaction, pipeline, {describe, job}, false, false};

    TALLOC_FREE(job->memory);
    job->setback = SETBACK_LOST;
    /*
     * A writer builds on the gem's unanswered commits, or it would conflict with them. A reader is better off
     * without: one snapshot needs no checking, and so cannot conflict at all.
     */
    if (!pipeline_begin(pipeline, transaction, job->isolation,
                        job->expects_to_write || job->conflicts >= CONFLICTS_BEFORE_LOCKING,
                        &job->holdings)) {
        transaction_free(transaction);
        return ATTEMPT_SET_BACK;
    }
    transaction_use(transaction);
    request_set_running(job->request);
    watchdog_enter(&attempt.activity, job->has_committed ? NULL : job->source, job->deadline,
                   job->timeout_ms);
    bool ran = escapable(session, run_guarded, &attempt);
    watchdog_leave();
    request_set_running(NULL);
    interrupts_time_out_on(NULL);
    transaction_use(transaction_of(session));
    job->memory = space_detach(transaction->space, job);
    job->setback = transaction->setback;
    job->wanted = transaction->wanted;
    transaction_free(transaction);
    if (!ran)
        return ATTEMPT_SET_BACK;
    if (attempt.fenced)
        return ATTEMPT_FENCED;
    if (job->sequence == 0)
        return ATTEMPT_DONE;

    job->expects_to_write = attempt.wrote;
    return ATTEMPT_SENT;
}

static void describe_action(const void *subject, char *text, size_t size)
{
    size_t used = (size_t)snprintf(text, size, "after-commit action of ");

    describe(subject, text + used, size - used);
}

void job_run_actions(const struct job *job, gem_request *request)
{
    const struct activity activity = {describe_action, job};
    gem_callback *action;
    void *data;

    while (request_take_action(request, &action, &data)) {
        request_set_running(request);
        watchdog_enter(&activity, NULL, INT64_MAX, job->timeout_ms);
        handlers_run_for(action, data, &activity);
        watchdog_leave();
        request_set_running(NULL);
        interrupts_time_out_on(NULL);
    }
}

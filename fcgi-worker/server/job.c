/* One attempt at a job. However it ends, it leaves nothing but a commit and its log entries (invariant 5). */
#include "fcgi-worker/server/job.h"

#include "db/core/clock.h"
#include "db/core/exception.h"
#include "fcgi-worker/server/handlers.h"

struct attempt {
    struct job *job;
    gem_session *session;
    struct pipeline *pipeline;
    bool wrote;
};

static void submit(struct attempt *attempt)
{
    struct job *job = attempt->job;
    bool locks_all = job->conflicts >= CONFLICTS_BEFORE_LOCKING_ALL - 1;

    attempt->wrote = commit_has_writes(attempt->session);
    job->sequence = pipeline_submit(attempt->pipeline, locks_all ? &job->to_lock : NULL);
}

static void run_and_submit(void *data)
{
    struct attempt *attempt = data;
    bool keeps = attempt->job->kind->attempt(attempt->job);

    gem_use(attempt->session);
    if (!keeps)
        writes_discard(attempt->session->writes);
    else if (!hooks_prepare_commit(attempt->session))
        gem_raise(GEM_ERROR, "a before-commit hook vetoed the commit");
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
    const gem_exception *exception =
        handlers_run_for(run_and_submit, attempt, &(struct activity){describe, attempt->job, NULL});

    /* An error is a reply too, and may come of reading a commit that is then refused. */
    if (exception != NULL) {
        attempt->job->kind->fail(attempt->job, exception);
        writes_discard(attempt->session->writes);
        submit(attempt);
    }
}

enum attempt_result job_attempt(struct job *job, gem_session *session, struct pipeline *pipeline)
{
    struct attempt attempt = {job, session, pipeline, false};

    TALLOC_FREE(job->memory);
    session->setback = SETBACK_LOST;
    /*
     * A writer builds on the gem's unanswered commits, or it would conflict with them. A reader is better off
     * without: one snapshot needs no checking, and so cannot conflict at all.
     */
    if (!pipeline_begin(pipeline, job->isolation,
                        job->expects_to_write || job->conflicts >= CONFLICTS_BEFORE_LOCKING, &job->holdings))
        return ATTEMPT_SET_BACK;
    gem_use(session);
    bool ran = escapable(session, run_guarded, &attempt);
    gem_use(session);
    job->memory = space_detach(session->space, job);
    pipeline_end(pipeline);
    if (!ran)
        return ATTEMPT_SET_BACK;
    if (job->sequence == 0)
        return ATTEMPT_DONE;

    job->expects_to_write = attempt.wrote;
    return ATTEMPT_SENT;
}

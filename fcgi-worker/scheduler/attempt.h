/* Runs a job's code once: an attempt, or its after-commit actions. Both need a fiber. */
#ifndef FCGI_WORKER_SCHEDULER_ATTEMPT_H
#define FCGI_WORKER_SCHEDULER_ATTEMPT_H

#include "fcgi-worker/scheduler/job.h"

/* Only the first two keep anything of the attempt. */
enum attempt_result {
    ATTEMPT_DONE,
    ATTEMPT_SENT,     /* the runner is tracking job->commit */
    ATTEMPT_FENCED,   /* it was not run: see fence.h */
    ATTEMPT_STALE,    /* it needs a view that has all that the stone has accepted */
    ATTEMPT_DOOMED,   /* it had built on a commit that was then refused */
    ATTEMPT_AGAIN,    /* a lock came dirty, the stone has gone, or a wait ended at the job's deadline */
    ATTEMPT_TIMED_OUT /* its wait for a lock ended at the timeout that the handler gave */
};

/* Runs the job in a transaction of its own. */
enum attempt_result job_attempt(struct job *job);

/*
 * For an interpreter whose requests can disturb each other. The first says whether this stack is in an
 * attempt. The second unwinds that attempt, and from then on the third is true in the job's attempts.
 */
bool attempt_can_run_again(void);
__attribute__((noreturn)) void attempt_run_again_alone(void);
bool attempt_is_alone(void);

/* Runs a request's after-commit actions, each under the server's handlers and the watchdog. */
void job_run_actions(const struct job *job, gem_request *request);

#endif

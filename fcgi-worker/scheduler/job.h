/* A job: something that a gem runs as one transaction, as often as it takes. A request is one, and a
 * migration. */
#ifndef FCGI_WORKER_SCHEDULER_JOB_H
#define FCGI_WORKER_SCHEDULER_JOB_H

#include <gempool/request.h>

#include "fcgi-worker/scheduler/runner.h"

struct job;
struct fcgi_request;

enum ending {
    ENDING_DONE,      /* the last attempt stands: all that it wrote and saw is durable (invariant 1) */
    ENDING_TIMED_OUT, /* nothing of it was committed */
    ENDING_REFUSED,   /* nor was it here: job->obstacle says why the repository takes no writes */
    ENDING_UNKNOWN    /* its commit was sent, and no stone has said whether that landed */
};

struct job_kind {
    /* Runs in the transaction. False discards what it wrote. */
    bool (*attempt)(struct job *job);
    /* After an attempt has raised. What it wrote is discarded. */
    void (*fail)(struct job *job, const gem_exception *exception);
    /* A few words for the log, in a buffer of that size. */
    void (*describe)(const struct job *job, char *text, size_t size);
    /*
     * Unless NULL, it is told when the deadline has come and the outcome is unknown. True keeps the job
     * waiting for that outcome, though it will not be run again.
     */
    bool (*overdue)(struct job *job);
};

/* The first member of a talloc chunk. Its owner fills in the first group. */
struct job {
    const struct job_kind *kind;
    struct runner *runner;
    gem_isolation isolation;
    bool expects_to_write;
    bool is_bookkeeping; /* this attempt writes only gempool's own records, so no commit hook is asked */
    bool has_committed;  /* in an earlier transaction, so a crash or a hang must not say otherwise */
    int64_t deadline;    /* by clock_ms */
    int64_t timeout_ms;  /* how long an attempt or an action may run before it counts as hung */
    const char *route;   /* what its reruns are counted under; or NULL, for what describe says */
    struct hot_keys *hot_keys;   /* of that route, or NULL */
    const gem_request *request;  /* or NULL: what log entries save, and whose secrets they mask */
    struct fcgi_request *source; /* NULL if there is nobody to answer */

    const char *obstacle;
    bool may_have_landed;  /* a commit of it has been sent, and not refused */
    bool needs_plain_view; /* it cannot build on the gem's unanswered commits */
    bool runs_alone;       /* see attempt_run_again_alone */
    int forced_reruns;     /* by the test kit, since it last sent a commit */
    struct contender contender;
    struct holdings holdings;
    struct sent_commit commit;
    TALLOC_CTX *memory; /* what the last attempt allocated */
};

/* On a fiber: runs the job until an attempt stands, or it has to give up. It may then be run again. */
enum ending job_run(struct job *job);

#endif

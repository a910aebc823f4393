/* A job: something that a gem runs as one transaction, as often as it takes. A request is one, and a
 * migration. */
#ifndef FCGI_WORKER_SCHEDULER_JOB_H
#define FCGI_WORKER_SCHEDULER_JOB_H

#include <gempool/request.h>

#include "db/transaction/pipeline.h"

struct job;
struct fcgi_request;

enum ending {
    ENDING_DONE,      /* the last attempt stands: all that it wrote and saw is durable (invariant 1) */
    ENDING_TIMED_OUT, /* nothing of it was committed */
    ENDING_REFUSED,   /* nor was it here: job->obstacle says why the repository takes no writes */
    ENDING_UNKNOWN    /* the stone went with its commit, and no stone has come to say whether that landed */
};

struct job_kind {
    /* Runs in the transaction. False discards what it wrote. */
    bool (*attempt)(struct job *job);
    /* After an attempt has raised. What it wrote is discarded. */
    void (*fail)(struct job *job, const gem_exception *exception);
    /* Called once. The job is then its owner's again, to free. */
    void (*finish)(struct job *job, enum ending ending);
    /* A few words for the log, in a buffer of that size. */
    void (*describe)(const struct job *job, char *text, size_t size);
};

/* The first member of a talloc chunk. Its owner fills in the first group. */
struct job {
    const struct job_kind *kind;
    gem_isolation isolation;
    bool expects_to_write;
    bool is_bookkeeping; /* this attempt writes only gempool's own records, so no commit hook is asked */
    bool has_committed;  /* in an earlier transaction, so a crash or a hang must not say otherwise */
    int64_t deadline;    /* by clock_ms */
    const char *route;   /* what its reruns are counted under; or NULL, for what describe says */
    const gem_request *request;  /* or NULL: what log entries save, and whose secrets they mask */
    struct fcgi_request *source; /* NULL if there is nobody to answer, or the watchdog has answered */
    /*
     * For a job with a source: the response that finish would send, or nothing if it would not reply yet. The
     * watchdog's thread calls it while other code overruns, so it must not use the session. finish is still
     * called later.
     */
    struct slice (*emergency_reply)(struct job *job, enum ending ending);

    TAILQ_ENTRY(job) link;
    uint64_t arrival;
    uint64_t sequence;
    const char *obstacle;
    int conflicts;
    int forced_reruns;  /* by the test kit, since it last sent a commit */
    int forfeits;       /* how often the watchdog has given up its locks */
    int64_t timeout_ms; /* how long it had when it was first added */
    struct footprint to_lock;
    int64_t longest_ms;
    struct holdings holdings;
    enum setback setback;
    struct lock_wish wanted;
    TALLOC_CTX *memory; /* what the last attempt allocated */
};

enum {
    CONFLICTS_BEFORE_LOCKING = 3,
    /* A job that loses different records each time goes on to lock all that it touches. */
    CONFLICTS_BEFORE_LOCKING_ALL = 5,
    /* The lease on those locks: the first, plus the second times the longest attempt. */
    SHORTEST_RETRY_LEASE_MS = 1000,
    LEASE_PER_ATTEMPT = 4
};

enum attempt_result {
    ATTEMPT_DONE,
    ATTEMPT_FENCED,  /* it was not run: see fence.h */
    ATTEMPT_SENT,    /* job->sequence awaits a verdict */
    ATTEMPT_SET_BACK /* nothing was sent: job->setback says why */
};

/* Runs the job once, in a transaction of its own. */
enum attempt_result job_attempt(struct job *job, gem_session *session, struct pipeline *pipeline);

/* Runs a request's after-commit actions, each under the server's handlers and the watchdog. */
void job_run_actions(const struct job *job, gem_request *request);

#endif

/* What the supervisor has been asked to do. The jobs of one server run in turn; those of others, together. */
#ifndef CONTROL_SUPERVISOR_JOB_H
#define CONTROL_SUPERVISOR_JOB_H

#include "control/config/registry.h"
#include "control/supervisor/supervisor.h"

enum job_kind {
    JOB_START,
    JOB_RESTART,
    JOB_STOP,
    JOB_STONE
};

struct job;

/*
 * Does what can be done now, and leaves in job->step what comes next. NULL there means that the job is done.
 */
typedef void job_step(struct job *job);

struct job {
    TAILQ_ENTRY(job) link;
    struct supervisor *supervisor;
    enum job_kind kind;
    const char *name; /* NULL: every server */
    const char *port; /* NULL: every port */
    struct connection *connection;
    job_step *step;
    bool begun;
    bool uses_stone;
    bool awaits_exit;   /* it is a stop, and will be answered when the supervisor exits */
    int64_t give_up_at; /* when a start is abandoned for a stop that waits behind it; or 0 */
    int64_t next_ask;   /* when a stop next asks the stone to go */
    int64_t deadline;   /* of a stop's wait for the stone */
    int stone_count;    /* how many of the stone's failures, or "busy" answers, are older than the job */
    struct server *server;
    struct deployment *deployment; /* until a slot has it */
    size_t next_gem;
    int changed; /* gems started or stopped */
    const char *error;
};

/* Queues a job. The connection, which may be NULL, gets {"changed", "error", "exiting"}. */
void job_add(struct supervisor *supervisor, enum job_kind kind, const char *name, const char *port,
             struct connection *connection);

/* Ends the job with failure() as its cause. */
void job_fail(struct job *job);

/* Has a stone started, and kept for as long as the job lasts. False if that failed the job. */
bool job_want_stone(struct job *job);

/* Whether the stone is ready. Fails the job if the stone has failed to start. */
bool job_has_stone(struct job *job);

/* The first step of a start or a restart (rollout.c). */
job_step rollout_begin;

/* Gives up what is starting, and stops everything. */
void jobs_close(struct supervisor *supervisor);

void jobs_advance(struct supervisor *supervisor);
bool jobs_need_stone(const struct supervisor *supervisor);

/* Whether the supervisor may exit: no command is about to ask, and the only jobs left await the exit. */
bool jobs_allow_exit(const struct supervisor *supervisor);
void jobs_answer_exit(struct supervisor *supervisor);

#endif

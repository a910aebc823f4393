/* A runner's state, which runner.c shares with rescue.c. */
#ifndef FCGI_WORKER_SCHEDULER_QUEUES_H
#define FCGI_WORKER_SCHEDULER_QUEUES_H

#include "fcgi-worker/scheduler/runner.h"

TAILQ_HEAD(jobs, job);

struct runner {
    struct loop *loop;
    gem_session *session;
    struct pipeline *pipeline;
    struct sleepers *sleepers;
    struct watch *stone; /* NULL while there is no login */
    struct timer *login_pause;
    struct timer *deadlines;
    struct timer *fence_pause;
    bool leaving;
    struct handover *successor; /* NULL if no gem is to follow this one */
    int64_t heard_at;           /* when it last had a login, by clock_wall_ms */
    bool complained;

    struct jobs ready; /* each queue is in order of arrival */
    struct jobs contended;
    struct jobs locking;
    struct jobs waiting; /* for a user's lock */
    struct jobs fenced;  /* until a migration is over, or a new gem takes them */
    bool asked;          /* for the locks of the jobs in locking */
    bool granted;
    struct job *parked[COMMIT_WINDOW]; /* by sequence number */
    size_t count;
    uint64_t arrivals;
    struct footprint last_lost;
    int64_t slowest_ms; /* of recent attempts */
    int64_t slowest_at;

    /* What the watchdog has done, in rescue.c. */
    bool rescued;
    TALLOC_CTX *spared;   /* its memory: a talloc context is for one thread at a time */
    struct jobs answered; /* as timed out, and still to be finished */
    bool using_grant;     /* the job that is running is one of those in locking */
    int forfeits;         /* of the locks for those jobs, in a row */
};

static inline void enqueue(struct jobs *jobs, struct job *job)
{
    struct job *earlier = TAILQ_LAST(jobs, jobs);

    while (earlier != NULL && earlier->arrival > job->arrival)
        earlier = TAILQ_PREV(earlier, jobs, link);
    if (earlier == NULL)
        TAILQ_INSERT_HEAD(jobs, job, link);
    else
        TAILQ_INSERT_AFTER(jobs, earlier, job, link);
}

static inline struct job *dequeue(struct jobs *jobs)
{
    struct job *job = TAILQ_FIRST(jobs);

    if (job != NULL)
        TAILQ_REMOVE(jobs, job, link);
    return job;
}

static inline void move_all(struct jobs *from, struct jobs *to)
{
    for (struct job *job; (job = dequeue(from)) != NULL;)
        enqueue(to, job);
}

#endif

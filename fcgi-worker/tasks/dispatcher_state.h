/* What the dispatcher's files share. Only its thread uses any of it. */
#ifndef FCGI_WORKER_TASKS_DISPATCHER_STATE_H
#define FCGI_WORKER_TASKS_DISPATCHER_STATE_H

#include "fcgi-worker/tasks/series.h"

enum {
    SLOW_MS = 100, /* how long a handler runs before one of another kind may start beside it */
    ROUND_SPACE = 2 << 20
};

/* What a gem has learnt of a kind's handlers. See claims.c. */
struct pace {
    int64_t credit_us;
    size_t lineup_limit;
    int64_t defers_until; /* by clock_ms */
};

struct dispatcher {
    const struct launch *launch;
    const struct task_registry *registry;
    gem_session *session;
    gem_session **sessions; /* for series that are not forked: room for one of each kind, made as needed */
    struct pace *paces;     /* by kind */
    uint64_t gem;
    uint64_t locked_in; /* the login in which it locked that id */
    struct series_list running;
    size_t first_kind; /* they take turns at being first */
    int64_t sweep_at;  /* by clock_ms, like the next three */
    int64_t locked_at;
    int64_t draining_since;
    int64_t hung_since;

    /* The round. */
    struct series_list claimed;
    bool sweeps;
    bool drains;
    bool defers;      /* it has left a kind to another gem's series */
    bool full;        /* there is more to do than one transaction should hold */
    int64_t sleep_ms; /* until the next is needed */
    struct buffer obituaries;
};

static inline void wake_in(struct dispatcher *dispatcher, int64_t ms)
{
    if (ms < dispatcher->sleep_ms)
        dispatcher->sleep_ms = ms > 0 ? ms : 0;
}

static inline bool has_room(struct dispatcher *dispatcher)
{
    dispatcher->full = gem_space_used() > ROUND_SPACE;
    return !dispatcher->full;
}

#endif

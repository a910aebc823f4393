/* The part of a round that recovers dead gems' tasks, and forgets old ones. */
#ifndef FCGI_WORKER_TASKS_SWEEP_H
#define FCGI_WORKER_TASKS_SWEEP_H

#include "fcgi-worker/tasks/dispatcher_state.h"

enum {
    SWEEP_MS = 1000 /* the least time between sweeps */
};

/* Sweeps every queue, and adds a line to the obituaries for each task whose gem has died. */
void sweep_queues(struct dispatcher *dispatcher);

/* Has the dispatcher woken when there may be more to sweep. */
void sweep_plan_next(struct dispatcher *dispatcher);

#endif

/* Finds the attempts that have ended or hang, and ends a gem that has a hung one. */
#ifndef FCGI_WORKER_TASKS_HANGS_H
#define FCGI_WORKER_TASKS_HANGS_H

#include "fcgi-worker/tasks/dispatcher_state.h"

/* Before a round: notes each series' current attempt, and whether it is over or hung. */
void hangs_look(struct dispatcher *dispatcher);

/* After a round: has the dispatcher woken at the next deadline, or ends the process. */
void hangs_watch_deadlines(struct dispatcher *dispatcher);

#endif

/* The part of a round that chooses tasks, and claims them. */
#ifndef FCGI_WORKER_TASKS_CLAIMS_H
#define FCGI_WORKER_TASKS_CLAIMS_H

#include "fcgi-worker/tasks/dispatcher_state.h"

/* Has the stone tell the dispatcher's session of changes to the queues that this gem takes from. */
void claims_watch_queues(const struct dispatcher *dispatcher);

/* Adds a series to dispatcher->claimed for each task that can start now. */
void claims_make(struct dispatcher *dispatcher);

/* Learns from a series that is over how many tasks to line up in the next of its kind. */
void claims_note_pace(struct dispatcher *dispatcher, const struct series *series);

#endif

/* A task gem's thread in charge: it claims tasks, starts their attempts, and records those that fail. */
#ifndef FCGI_WORKER_TASKS_DISPATCHER_H
#define FCGI_WORKER_TASKS_DISPATCHER_H

#include "fcgi-worker/tasks/task_registry.h"

/* Runs until the gem is stopping and its attempts have ended. The kinds' queues must exist. */
void dispatcher_run(gem_app *app);

#endif

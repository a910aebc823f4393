/*
 * The maintenance gem's thread in charge: it starts periodic jobs, and the collector, when they are due. It
 * also undoes loads whose loader has died.
 */
#ifndef FCGI_WORKER_TASKS_MAINTENANCE_H
#define FCGI_WORKER_TASKS_MAINTENANCE_H

#include "fcgi-worker/tasks/task_registry.h"

/* In a transaction: gives each job that is new a record, so that it is first due one interval from now. */
void maintenance_declare(gem_app *app);

/* Runs until the gem is stopping and its jobs have ended. */
void maintenance_run(gem_app *app);

#endif

/* What gems without a port do besides tasks (task.h): periodic jobs, service loops and forked work. */
#ifndef GEMPOOL_SERVICE_H
#define GEMPOOL_SERVICE_H

#include <gempool/app.h>
#include <gempool/exception.h>

/*
 * Adds a job that the maintenance gem runs every interval_ms, counted from the start of its last run by any
 * gem. Each call of step is a transaction, run again after a conflict. It returns true when the run is over,
 * or false to commit and be called again. If it raises, that is logged and the run ends.
 */
typedef bool gem_periodic_step(void *data);
void gem_periodic(gem_app *app, const char *name, int64_t interval_ms, gem_periodic_step *step, void *data);

#endif

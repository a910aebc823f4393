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

/*
 * Makes the gem with that resource name run a loop of the application's own, in place of tasks. turn(data) is
 * called under the server's handlers, again and again until the gem stops, with a pause after one that
 * raises. It has a plain session, in the mode of the setting transaction-mode, aborted after each turn.
 * A turn that returns with uncommitted changes has failed, with UsageError.
 */
void gem_service(gem_app *app, const char *resource, gem_callback *turn, void *data);

/* Whether this gem without a port has been asked to stop. It waits stop-timeout for the work in hand. */
bool gem_stopping(void);

/* Sleeps, but only until the gem is asked to stop. Returns false if it has been. In a request, it ends at the
 * timeout. */
bool gem_pause(int64_t ms);

/*
 * Runs body(data) under the server's handlers on a new thread, as a task's forked step is run (task.h).
 * Nothing of it is stored, so it dies with the gem. Returns false if task-threads such threads are running
 * already, or no more can be made. Raises UsageError except in a gem without a port.
 */
bool gem_fork(gem_callback *body, void *data);

#endif

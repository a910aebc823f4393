/* Runs a gem's jobs. It waits neither for the disk nor for a verdict: it parks the job and runs the next. */
#ifndef FCGI_WORKER_SCHEDULER_RUNNER_H
#define FCGI_WORKER_SCHEDULER_RUNNER_H

#include "db/core/loop.h"
#include "fcgi-worker/scheduler/handover.h"
#include "fcgi-worker/scheduler/job.h"
#include "fcgi-worker/scheduler/sleepers.h"

struct runner;

/*
 * Takes over the use of a session that has not logged in. It logs in by itself, and again whenever it has to.
 */
struct runner *runner_new(TALLOC_CTX *owner, struct loop *loop, gem_session *session);

/* A job may be added again once it has finished. */
void runner_add(struct runner *runner, struct job *job);

/* One turn of the gem: waits for events if there is nothing to do, then runs jobs for a moment. */
void runner_turn(struct runner *runner);

/* The gem is stopping, so requests that meet the fence go to its successor; or, with NULL, are refused. */
void runner_leave(struct runner *runner, struct handover *successor);

struct loop *runner_loop(const struct runner *runner);
struct sleepers *runner_sleepers(const struct runner *runner);

bool runner_idle(const struct runner *runner);

/* Why the stone cannot be reached, or NULL. */
const char *runner_trouble(const struct runner *runner);

#endif

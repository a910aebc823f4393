/* What the watchdog does for a runner's other jobs while one piece of application code overruns. */
#ifndef FCGI_WORKER_SCHEDULER_RESCUE_H
#define FCGI_WORKER_SCHEDULER_RESCUE_H

#include "fcgi-worker/faults/watchdog.h"
#include "fcgi-worker/scheduler/runner.h"

struct watchdog_rescue rescue_for(struct runner *runner);

#endif

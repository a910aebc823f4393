/*
 * What the watchdog does for a gem's other requests while one piece of application code overruns. It runs on
 * the watchdog's thread, with the main thread shut out of the runner, the link and the connections.
 */
#ifndef FCGI_WORKER_SCHEDULER_RESCUE_H
#define FCGI_WORKER_SCHEDULER_RESCUE_H

#include "fcgi-worker/fastcgi/transport.h"
#include "fcgi-worker/scheduler/runner.h"

enum {
    OVERRUN_MS = 100
};

/* Keeps the link's latest answer in place, since the handler may be reading it. Call it first. */
void rescue_spare_answer(struct runner *runner);

/* Sends queued commits and durable replies, gives up locks, and answers those past their own deadline. */
void rescue_others(struct runner *runner, int64_t overrun_ms);

/* The same before the gem ends: it waits a moment for verdicts, and turns away all that committed nothing. */
void rescue_last(struct runner *runner, struct fcgi_server *server);

#endif

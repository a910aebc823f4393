/*
 * The gem's second thread, for application code that does not come back to the scheduler. It ends the gem for
 * code that has hung, and saves the stack of code that is slow, or that has not taken the operator's Break.
 */
#ifndef FCGI_WORKER_FAULTS_WATCHDOG_H
#define FCGI_WORKER_FAULTS_WATCHDOG_H

#include "fcgi-worker/fastcgi/transport.h"
#include "fcgi-worker/faults/handlers.h"

/* One stay in application code. Its owner fills in the first group. */
struct stay {
    const struct activity *activity;
    struct fcgi_request *client; /* or NULL: who is told of a hang or a crash */
    int64_t timeout_ms;          /* it has hung once it has run for this long, and half a second more */

    int64_t ran_ms; /* before its last wait */
    int ticks_overdue;
    int ticks_logging; /* that were overdue too */
    _Atomic bool logging;
    bool sampled;
};

typedef void hang_callback(void *data, const struct fcgi_request *client);

/*
 * Starts the process's one watchdog, for the calling thread. Freeing the result stops it. before_end is
 * called on the watchdog's thread when the gem has hung, and may then use the connections.
 */
void *watchdog_start(TALLOC_CTX *owner, const struct launch *launch, hang_callback *before_end, void *data);

/* Application code runs between these two, and must leave the connections alone. Leaving twice is harmless.
 */
void watchdog_enter(struct stay *stay);
void watchdog_leave(void);

/* Logging a Timeout can be slow on a busy machine, and should not be what makes it a hang. */
void watchdog_note_logging(bool logging);

/* The client of the application code that this thread is in, or NULL. Safe in a signal handler. */
struct fcgi_request *watchdog_client(void);

#endif

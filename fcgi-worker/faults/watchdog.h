/*
 * The gem's second thread, which acts while the main one is stuck in application code: it looks after the
 * other requests, saves the stack of a slow one, ends the gem for a hung one, and takes the operator's Break.
 */
#ifndef FCGI_WORKER_FAULTS_WATCHDOG_H
#define FCGI_WORKER_FAULTS_WATCHDOG_H

#include "fcgi-worker/fastcgi/transport.h"
#include "fcgi-worker/faults/handlers.h"

enum {
    OVERRUN_MS = 100 /* application code that runs for longer than this is holding up other requests */
};

/*
 * What the watchdog calls for the gem's other requests while application code overruns. The calls are made on
 * the watchdog's thread, with the main thread shut out of the runner, the link and the connections.
 */
struct watchdog_rescue {
    /* Keeps the link's latest answer in place, since the handler may be reading it. It is called first. */
    void (*spare_answer)(void *data);
    /* Sends queued commits and durable replies, gives up locks, and answers those past their own deadline. */
    void (*others)(void *data, int64_t overrun_ms);
    /* The same before the gem ends: waits a moment for verdicts, and turns away all that committed nothing.
     */
    void (*last)(void *data, struct fcgi_server *server);
    void *data;
};

/* Starts the process's one watchdog, for the calling thread. Freeing the result stops it. */
void *watchdog_start(TALLOC_CTX *owner, struct watchdog_rescue rescue, const struct launch *launch);

/* Tells it of the connections, once there are any. */
void watchdog_serve(struct fcgi_server *server);

/*
 * Application code runs between these two, and must leave the runner and the connections alone. It times out
 * at the deadline, or after timeout_ms, and is hung once it has had all of timeout_ms and a moment to notice.
 * The client, if any, is told of a hang or a crash. Leaving twice is harmless.
 */
void watchdog_enter(const struct activity *activity, struct fcgi_request *client, int64_t deadline,
                    int64_t timeout_ms);
void watchdog_leave(void);

/* For channel->on_use: keeps the watchdog out while that code asks the stone something. */
void watchdog_use_link(bool begins);

/* Logging a Timeout can be slow on a busy machine, and should not be what makes it a hang. */
void watchdog_note_logging(bool logging);

/* The client of the application code that this thread is in, or NULL. Safe in a signal handler. */
struct fcgi_request *watchdog_client(void);

#endif

/* The end of a gem that takes SIGSEGV or its kin: it logs, answers if it can, and dies of the signal. */
#ifndef FCGI_WORKER_FAULTS_CRASH_H
#define FCGI_WORKER_FAULTS_CRASH_H

#include <stdbool.h>

#include "db/core/buffer.h"

enum {
    PLAIN_ERROR_SIZE = 256
};

/* Takes over those signals. */
void crash_watch(void);

/* Gives this thread a spare stack, so that its overflow can be reported too. It goes with the thread. */
void crash_prepare_thread(void);

bool crash_in_progress(void);

/* Has the process killed in a few seconds, in case reporting the fault deadlocks. Safe in a signal handler.
 */
void crash_exit_soon(void);

/* A CGI response made without allocating. The message must be short, and need no escaping in JSON. */
struct slice crash_response(char room[PLAIN_ERROR_SIZE], const char *status, const char *message);

#endif

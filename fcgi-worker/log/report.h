/*
 * What a gem reports to its text log and the object log. Any thread may call these. None raises, uses the
 * session or waits for the stone. Each saved stack comes with the request that its thread is running, if any.
 */
#ifndef FCGI_WORKER_LOG_REPORT_H
#define FCGI_WORKER_LOG_REPORT_H

#include <gempool/exception.h>
#include <gempool/log.h>
#include <pthread.h>
#include <signal.h>

#include "db/core/loop.h"
#include "fcgi-worker/app/launch.h"

/* Call it before the application is loaded. Freeing owner writes what is pending, and ends the reporting. */
void report_start(TALLOC_CTX *owner, struct loop *loop, const struct launch *launch);

/* Call it from a handler, before the stack unwinds. where is a few words, such as "POST /transfer". */
void report_exception(gem_priority priority, const gem_exception *exception, const char *where);

/* Saves this thread's stack under "where: what". It is async-signal-safe. */
void report_stack(gem_priority priority, const char *where, const char *what);

/* The same for a fatal signal, given its handler's arguments. It needs 32 KB of stack. */
void report_crash(const char *where, const siginfo_t *signal, void *context);

/*
 * The same for another thread, which it interrupts with SIGRTMIN. If that thread does not answer within a
 * second, the entry has no stack. It allocates nothing, so the thread may be stuck anywhere.
 */
void report_thread(pthread_t thread, gem_priority priority, const char *where, const char *what);

/* Counts a conflict that forced a rerun. object is the id that was lost, or 0. Call it for every one. */
void report_rerun(const char *route, uint64_t object);

#endif

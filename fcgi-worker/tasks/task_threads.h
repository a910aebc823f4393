/* The threads of a gem without a port, their sessions, and the transaction mutex. */
#ifndef FCGI_WORKER_TASKS_TASK_THREADS_H
#define FCGI_WORKER_TASKS_TASK_THREADS_H

#include <pthread.h>

#include "db/transaction/transaction.h"
#include "fcgi-worker/app/launch.h"

/* Application code gets the commit hooks that the current session has. Returns false with errno. */
bool task_threads_open(const struct launch *launch);

/* Once no thread is left. */
void task_threads_close(void);

/* An eventfd that is written when the last thread ends. */
int task_threads_idle_fd(void);
bool task_threads_are_idle(void);

/* Makes gem_stopping true, and rings the bell. */
void task_threads_stop(void);

/* A descriptor that is readable from then on. It is -1 outside a gem without a port. */
int task_threads_stop_fd(void);

/* Whether half of stop-timeout has gone since then, so that waits should be given up. */
bool task_threads_must_hurry(void);

/* Runs body(data) on a new thread, which is joined for the caller. False if there can be no more. */
bool task_threads_start(gem_callback *body, void *data);

/* The thread in charge sleeps until the bell rings, fd (or -1) is readable, or the time is up (-1: never). */
void task_threads_wake(void);
void task_threads_sleep(int fd, int64_t ms);

enum session_use {
    FOR_BOOKKEEPING,
    FOR_APPLICATION /* with the gem's settings and the application's hooks */
};

/* A session that task_threads_connect has yet to log in, and that waits for a stone. End it with gem_logout.
 */
gem_session *task_threads_new_session(const char *role, enum session_use use);

/* Makes it current, and logs it in if it has no stone. Raises RepositoryError if none comes. */
void task_threads_connect(gem_session *session);

/* Runs body(data) as forked work: with no session but in gem_transact, and temporary space of its own. */
void task_threads_run_forked(gem_callback *body, void *data);

/*
 * Runs body(data) in the session that forked work shares for that use, with its mutex held. The
 * application's is the one that gem_transact uses.
 */
void task_threads_exclusively(enum session_use use, gem_callback *body, void *data);

#endif

/* Starts a thread that leaves the process's signals to the others. */
#ifndef DB_CORE_THREAD_H
#define DB_CORE_THREAD_H

#include <pthread.h>
#include <signal.h>

/* The thread begins with every signal blocked. Returns what pthread_create does. */
static inline int thread_start_masked(pthread_t *thread, void *(*body)(void *data), void *data)
{
    sigset_t all;
    sigset_t before;

    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int error = pthread_create(thread, NULL, body, data);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return error;
}

#endif

/*
 * The rig: a few numbers in a file of the home, which the test kit and its gems share. A home that the kit
 * did not make has no such file, and its gems no rig.
 */
#ifndef FCGI_WORKER_APP_TEST_HOOKS_H
#define FCGI_WORKER_APP_TEST_HOOKS_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    RIG_LOOK_MS = 5 /* nothing announces a change, so gems without a port look this often */
};

struct rig {
    /* The kit writes these. */
    _Atomic int64_t now_ms;
    atomic_int reruns;
    atomic_bool tasks_released;
    _Atomic int64_t job_rounds_asked;

    /* And gems these. */
    _Atomic int64_t job_rounds_done;
    _Atomic int64_t jobs_begun;
    _Atomic int64_t attempts_begun;
};

/* This process's rig, or NULL. */
extern struct rig *rig;

/* Maps the home's rig, or a new one. NULL with errno. */
struct rig *rig_open(const char *home, bool create);
void rig_close(struct rig *opened);

/* How often each transaction of the application is to be thrown away before it commits. */
static inline int rig_reruns(void)
{
    return rig != NULL ? rig->reruns : 0;
}

#endif

/*
 * A series: the attempts that one thread makes at tasks of one kind, one after another. Most have only one.
 *
 * The dispatcher claims the first task. For a kind whose handlers are quick, it also lines up those that are
 * due next. The commit that ends one task then claims the next, and is sent ahead (db/transaction/ahead.h),
 * so the series waits for the disk only at its end. At every commit one task is running and the rest are
 * queued, so nothing has to be given back when a handler is slow or the gem dies.
 */
#ifndef FCGI_WORKER_TASKS_SERIES_H
#define FCGI_WORKER_TASKS_SERIES_H

#include <pthread.h>

#include "fcgi-worker/tasks/attempt.h"

enum {
    SERIES_MS = 50 /* after which it claims no more, so that other kinds get their turns */
};

struct series {
    /* Set before it starts. */
    const struct launch *launch;
    const struct task_kind *kind;
    gem_session *session; /* for a kind that is not forked */
    int64_t began;        /* by clock_ms */
    struct buffer lineup; /* the tasks that may follow the first, as handles */
    gem_object *pause;    /* see pause.h */

    /* Its thread changes these while the dispatcher reads them. Every attempt lasts as long as the series. */
    _Atomic(struct attempt *) current;
    _Atomic int64_t deadline; /* the current attempt's */
    pthread_t thread;         /* once it has started */
    atomic_bool started;
    atomic_bool over;

    /* Its thread's, until it is over. */
    size_t handled;     /* attempts that have run */
    size_t done;        /* those that are known to have committed */
    int64_t handler_us; /* the time that their handlers took */

    /* The dispatcher's. */
    LIST_ENTRY(series) link;
    const struct attempt *seen; /* the current one when it last looked */
    int64_t found_overdue;      /* when that was first seen running past its deadline, or 0 */
    bool alone;
    bool reaped; /* it was over before this view was taken */
    bool paced;  /* claims_note_pace has had it */
    bool hung;
    bool recording; /* this transaction records how it ended */
    bool recorded;
    bool set_aside;
};

LIST_HEAD(series_list, series);

/* Claims a queued task for that gem, in the current transaction. The result is a talloc tree of its own. */
struct series *series_claim(const struct launch *launch, gem_object *task, const struct task_kind *kind,
                            struct claimant claimant);

/* Once the claim has committed: starts its thread, which lastly sets over and wakes the dispatcher. */
void series_start(struct series *series);

/* Logs that it hangs, with its stack, unless it is over. */
void series_report_hang(const struct series *series);

#endif

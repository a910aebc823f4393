/* One attempt at a task: the application's side of it, which runs on a thread of its own. */
#ifndef FCGI_WORKER_TASKS_ATTEMPT_H
#define FCGI_WORKER_TASKS_ATTEMPT_H

#include <pthread.h>

#include "db/core/exception.h"
#include "db/transaction/transaction.h"
#include "fcgi-worker/tasks/task_registry.h"

struct attempt {
    const struct task_kind *kind;
    gem_object *task;
    const char *id;
    int64_t number;
    gem_session *session; /* for a kind that is not forked */
    int64_t deadline;     /* by clock_ms, or NO_DEADLINE */
    pthread_t thread;     /* once it has started */
    atomic_bool started;

    /* Its thread's, until it is over. */
    gem_value input; /* of the step that is next */
    bool forks;      /* that is the forked step */
    bool finishing;
    bool succeeded;
    bool timed_out;
    gem_exception failure;
    atomic_bool over;

    /* The dispatcher's. */
    LIST_ENTRY(attempt) link;
    int64_t began;         /* by clock_ms */
    int64_t found_overdue; /* when it was first seen running past its deadline, or 0 */
    bool alone;
    bool reaped; /* it was over before this view was taken */
    bool hung;
    bool recording; /* this transaction records how it ended */
    bool recorded;
    bool set_aside;
};

/* Claims a queued task for that gem, in the current transaction. The result is a talloc tree of its own. */
struct attempt *attempt_claim(gem_object *task, const struct task_kind *kind, uint64_t gem);

/*
 * Once the claim has committed: runs it under the server's handlers. It commits a result or notes a failure,
 * and lastly sets over, after which it is the dispatcher's to free.
 */
void attempt_run(struct attempt *attempt);

/* In the dispatcher's transaction, once it is reaped or hung: fails or requeues its task, unless that is
 * done. */
void attempt_record_ending(struct attempt *attempt);

/* Logs that it hangs, with its stack, unless it is over. */
void attempt_report_hang(const struct attempt *attempt);

/* A commit hook for every session that tasks run in. It raises in an attempt that is no longer the task's. */
gem_commit_hook attempt_fence;

#endif

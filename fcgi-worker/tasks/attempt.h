/* One attempt at a task: the application's side of it, which runs on the thread of its series. */
#ifndef FCGI_WORKER_TASKS_ATTEMPT_H
#define FCGI_WORKER_TASKS_ATTEMPT_H

#include "db/core/exception.h"
#include "db/transaction/transaction.h"
#include "fcgi-worker/tasks/queue.h"

enum attempt_ending {
    ATTEMPT_FAILED,
    ATTEMPT_COMMITTED,
    ATTEMPT_SENT_AHEAD, /* its commit may yet be refused */
    ATTEMPT_ABANDONED   /* its claim was refused, or was taken back: that is no fault of the task's */
};

struct attempt {
    /* These never change, so any thread may read them. */
    const struct task_kind *kind;
    gem_object *task;
    const char *id;
    uint64_t gem;
    int64_t number;

    _Atomic int64_t handling_since_us; /* by clock_us, while its handler is running; or 0 */

    /* Set before it runs. */
    gem_session *session; /* for a kind that is not forked */
    int64_t deadline;     /* by clock_ms, or NO_DEADLINE */
    bool is_rerun;        /* its commit was sent ahead, and did not land */
    /* Unless NULL, it is called if the commit can be sent ahead, and may claim a task in that transaction. */
    struct attempt *(*claim_next)(void *data);
    void *claim_data;

    /* Its thread's. */
    gem_value input; /* of the step that is next */
    bool forks;      /* that is the forked step */
    gem_value result;
    bool finishing;
    int64_t handler_us;   /* how long the handler's last run took */
    struct attempt *next; /* what claim_next gave */
    enum attempt_ending ending;
    bool timed_out;
    gem_exception failure;
};

/* Claims a queued task for that gem, in the current transaction. */
struct attempt *attempt_claim(TALLOC_CTX *owner, gem_object *task, const struct task_kind *kind,
                              struct claimant claimant);

/* Whether the current transaction shows it as the one that may end its task. */
bool attempt_stands(const struct attempt *attempt);

/*
 * Once the claim has committed or been sent ahead: runs it under the server's handlers, and sets its ending.
 * If ahead_is_open afterwards, its next must be run.
 */
void attempt_run(struct attempt *attempt);

/*
 * In the dispatcher's transaction, once it is over or hung: fails or requeues its task, if it failed. Returns
 * whether the task is set aside.
 */
bool attempt_record_ending(const struct attempt *attempt, bool is_over);

/* Names an attempt for the log. */
void attempt_describe(const void *subject, char *text, size_t size);

/* A commit hook for every session that tasks run in. It raises in an attempt that is no longer the task's. */
gem_commit_hook attempt_fence;

#endif

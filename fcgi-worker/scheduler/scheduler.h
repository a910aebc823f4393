/*
 * Runs fibers: functions that have a stack of their own, and take turns on the gem's main thread. It is what
 * stands behind wait_for (db/core/wait.h), and it owns the deadline of every wait. It knows nothing of
 * transactions or requests.
 */
#ifndef FCGI_WORKER_SCHEDULER_SCHEDULER_H
#define FCGI_WORKER_SCHEDULER_SCHEDULER_H

#include <gempool/exception.h>

#include "db/core/loop.h"
#include "db/core/wait.h"

enum {
    SLICE_MS = 3 /* a fiber that has run for this long gives way, and from then on counts as long */
};

struct scheduler;

/* Freeing it drops the fibers that have not ended, without running them. */
struct scheduler *scheduler_new(TALLOC_CTX *owner, struct loop *loop, size_t stack_depth);

/* Lets application code be left in any wait, and not only in the calls that say they wait. */
void scheduler_set_reentrant(struct scheduler *scheduler, bool reentrant);

/* Queues a fiber that runs body(data). */
void scheduler_start(struct scheduler *scheduler, gem_callback *body, void *data);

/* Runs the fibers that were woken and then the new ones, each kind for a slice at most. */
void scheduler_run_short(struct scheduler *scheduler);

/*
 * Runs long fibers for a slice, and says whether there were any. The oldest gets every other slice, and they
 * take turns at the rest. With oldest_first it gets them all, so that they free their memory one by one.
 */
bool scheduler_run_long(struct scheduler *scheduler, bool oldest_first);

/* Whether those two would run anything; and how many fibers have yet to end. */
bool scheduler_has_work(const struct scheduler *scheduler);
size_t scheduler_count(const struct scheduler *scheduler);

/*
 * A fiber calls these around application code. While that code waits where others may not run, the gem's own
 * work goes on, but no other fiber enters the application or goes on in it. One that is urgent goes before
 * the others that wait for this. False if the deadline came first.
 */
bool scheduler_enter_application(struct scheduler *scheduler, bool is_urgent, int64_t deadline);
void scheduler_leave_application(struct scheduler *scheduler);

/* As wake, but the waiter runs before the others that have been woken. */
void scheduler_wake_first(struct wakeup *wakeup);

/* The fiber that calls it. */
struct fiber *scheduler_running(void);

/* Whether a fiber that is not running is in a call that says it waits, as for a user's lock or a hash. */
bool fiber_waits_for_others(const struct fiber *fiber);

/* Whether it waits for an answer from the stone, and other fibers may enter the application meanwhile. */
bool fiber_lets_others_pass_for_stone(const struct fiber *fiber);

#endif

/*
 * A fiber is running, waiting, or in one of four queues:
 *
 *   new       it has no stack yet
 *   woken     its wait is over
 *   long      it gave way; or it has used up a slice, and the stone has answered it
 *   excluded  it could run, but would enter the application, which another fiber has left in the middle
 *
 * Each turn of the gem gives the short fibers all that they need, and the long ones one slice between them.
 * So however many are long, a short request is held up by one slice for each time that it waits.
 */
#include "fcgi-worker/scheduler/scheduler.h"

#include <assert.h>
#include <bsd/sys/queue.h>
#include <errno.h>
#include <string.h>

#include "db/core/clock.h"
#include "db/core/log.h"
#include "fcgi-worker/scheduler/stacks.h"

TAILQ_HEAD(fibers, fiber);

struct fiber {
    TAILQ_ENTRY(fiber) in_all;
    TAILQ_ENTRY(fiber) in_queue;
    struct fibers *queue; /* NULL while it runs or waits */
    struct scheduler *scheduler;
    gem_callback *body;
    void *data;
    struct pooled_stack *stack;
    enum wait_reason reason;
    int64_t deadline; /* NO_DEADLINE unless it waits */
    int64_t ran_ms;
    bool in_application;
};

struct scheduler {
    struct stack_pool *stacks;
    bool reentrant;
    bool out_of_stacks; /* so new fibers wait for one to end */

    struct fibers all; /* oldest first */
    size_t count;
    struct fibers new;
    struct fibers woken;
    struct fibers long_ones;
    unsigned long_slices;
    struct fibers excluded;
    struct fiber *occupant; /* it waits in application code that others must keep out of */

    struct timer *timer;
    int64_t earliest; /* no deadline is before this, which is when the timer fires */
};

static struct fiber *running;

static void enqueue(struct fibers *queue, struct fiber *fiber)
{
    assert(fiber->queue == NULL);
    fiber->queue = queue;
    TAILQ_INSERT_TAIL(queue, fiber, in_queue);
}

static void dequeue(struct fiber *fiber)
{
    TAILQ_REMOVE(fiber->queue, fiber, in_queue);
    fiber->queue = NULL;
}

static void make_runnable(struct fiber *fiber)
{
    struct scheduler *scheduler = fiber->scheduler;
    bool is_long = fiber->reason == WAIT_GIVING_WAY ||
                   (fiber->reason == WAIT_STONE && fiber->in_application && fiber->ran_ms > SLICE_MS);

    fiber->deadline = NO_DEADLINE;
    if (fiber->queue == NULL)
        enqueue(is_long ? &scheduler->long_ones : &scheduler->woken, fiber);
}

void scheduler_wake_first(struct wakeup *wakeup)
{
    struct fiber *fiber = wakeup->waiter;

    wake(wakeup);
    if (fiber != NULL && fiber->queue == &fiber->scheduler->woken) {
        TAILQ_REMOVE(fiber->queue, fiber, in_queue);
        TAILQ_INSERT_HEAD(fiber->queue, fiber, in_queue);
    }
}

static void note_deadline(struct scheduler *scheduler, int64_t deadline)
{
    if (deadline < scheduler->earliest) {
        scheduler->earliest = deadline;
        timer_start(scheduler->timer, deadline - clock_ms());
    }
}

/* Nearly every wait ends long before its deadline, so they are not kept in order, and this runs seldom. */
static void end_overdue_waits(void *data)
{
    struct scheduler *scheduler = data;
    int64_t now = clock_ms();
    int64_t earliest = NO_DEADLINE;
    struct fiber *fiber = NULL;

    TAILQ_FOREACH (fiber, &scheduler->all, in_all) {
        if (fiber->deadline > now) {
            earliest = fiber->deadline < earliest ? fiber->deadline : earliest;
            continue;
        }
        if (fiber->queue == &scheduler->excluded)
            dequeue(fiber);
        make_runnable(fiber);
    }
    scheduler->earliest = NO_DEADLINE;
    note_deadline(scheduler, earliest);
}

static void suspend(struct fiber *fiber, enum wait_reason reason, int64_t deadline)
{
    fiber->reason = reason;
    fiber->deadline = deadline;
    note_deadline(fiber->scheduler, deadline);
    stack_suspend(fiber->stack);
}

static bool wait_on_stack(struct wakeup *wakeup, enum wait_reason reason, int64_t deadline)
{
    struct fiber *fiber = running;
    struct scheduler *scheduler = fiber->scheduler;
    bool may_be_anywhere = reason == WAIT_GIVING_WAY || reason == WAIT_STONE;

    if (fiber->in_application && ((may_be_anywhere && !scheduler->reentrant) || !wait_may_share(reason)))
        scheduler->occupant = fiber;
    wait_note_switch(true);
    wakeup->waiter = fiber;
    if (reason == WAIT_GIVING_WAY)
        enqueue(&scheduler->long_ones, fiber);
    suspend(fiber, reason, deadline);
    wakeup->waiter = NULL;
    wait_note_switch(false);
    return wakeup->woken;
}

bool scheduler_enter_application(struct scheduler *scheduler, bool is_urgent, int64_t deadline)
{
    struct fiber *fiber = running;

    assert(!fiber->in_application);
    if (scheduler->occupant != NULL || (!is_urgent && !TAILQ_EMPTY(&scheduler->excluded))) {
        fiber->queue = &scheduler->excluded;
        if (is_urgent)
            TAILQ_INSERT_HEAD(fiber->queue, fiber, in_queue);
        else
            TAILQ_INSERT_TAIL(fiber->queue, fiber, in_queue);
        suspend(fiber, WAIT_TURN, deadline);
    }
    fiber->in_application = scheduler->occupant == NULL;
    return fiber->in_application;
}

void scheduler_leave_application(struct scheduler *scheduler)
{
    assert(scheduler->occupant == NULL);
    running->in_application = false;
}

static bool take_stack(struct scheduler *scheduler, struct fiber *fiber)
{
    fiber->stack = stack_pool_take(scheduler->stacks, fiber->body, fiber->data);
    if (fiber->stack != NULL)
        return true;
    if (fiber == TAILQ_FIRST(&scheduler->all))
        log_fatal("cannot map a stack for a request: %s", strerror(errno));
    scheduler->out_of_stacks = true;
    return false;
}

/* Takes a fiber from its queue, and runs it until it waits or ends. Returns the time then. */
static int64_t run(struct scheduler *scheduler, struct fiber *fiber, int64_t now)
{
    static const struct wait_scheduler waits = {wait_on_stack, make_runnable};

    dequeue(fiber);
    if (scheduler->occupant == fiber)
        scheduler->occupant = NULL;
    if (scheduler->occupant != NULL && fiber->in_application) {
        enqueue(&scheduler->excluded, fiber);
        return now;
    }
    fiber->deadline = NO_DEADLINE;
    running = fiber;
    wait_set_running(&waits, now + SLICE_MS);
    bool goes_on = stack_resume(fiber->stack);
    wait_set_running(NULL, 0);
    running = NULL;

    int64_t later = clock_ms();
    fiber->ran_ms += later - now;
    if (!goes_on) {
        TAILQ_REMOVE(&scheduler->all, fiber, in_all);
        scheduler->count--;
        scheduler->out_of_stacks = false;
        talloc_free(fiber);
    }
    return later;
}

static struct fiber *next_woken(const struct scheduler *scheduler)
{
    bool admits = scheduler->occupant == NULL && !TAILQ_EMPTY(&scheduler->excluded);

    return TAILQ_FIRST(admits ? &scheduler->excluded : &scheduler->woken);
}

static struct fiber *next_new(const struct scheduler *scheduler)
{
    return scheduler->out_of_stacks ? NULL : TAILQ_FIRST(&scheduler->new);
}

void scheduler_run_short(struct scheduler *scheduler)
{
    int64_t now = clock_ms();
    struct fiber *fiber = NULL;

    for (int64_t until = now + SLICE_MS; now < until && (fiber = next_woken(scheduler)) != NULL;)
        now = run(scheduler, fiber, now);
    for (int64_t until = now + SLICE_MS;
         now < until && (fiber = next_new(scheduler)) != NULL && take_stack(scheduler, fiber);)
        now = run(scheduler, fiber, now);
}

static struct fiber *oldest_long(const struct scheduler *scheduler)
{
    struct fiber *fiber = TAILQ_FIRST(&scheduler->all);

    while (fiber->queue != &scheduler->long_ones)
        fiber = TAILQ_NEXT(fiber, in_all);
    return fiber;
}

bool scheduler_run_long(struct scheduler *scheduler, bool oldest_first)
{
    if (TAILQ_EMPTY(&scheduler->long_ones))
        return false;

    /* If they only took turns, more of them than the gem can finish in time would all time out. */
    oldest_first |= scheduler->long_slices++ % 2 == 0;

    int64_t now = clock_ms();
    int64_t until = now + SLICE_MS;
    do {
        now = run(scheduler, oldest_first ? oldest_long(scheduler) : TAILQ_FIRST(&scheduler->long_ones), now);
    } while (!oldest_first && now < until && !TAILQ_EMPTY(&scheduler->long_ones));
    return true;
}

struct fiber *scheduler_running(void)
{
    return running;
}

bool fiber_waits_for_others(const struct fiber *fiber)
{
    return fiber->reason != WAIT_GIVING_WAY && fiber->reason != WAIT_STONE && fiber->reason != WAIT_TURN;
}

bool fiber_lets_others_pass_for_stone(const struct fiber *fiber)
{
    return fiber->reason == WAIT_STONE && fiber->queue == NULL && fiber->scheduler->occupant == NULL;
}

bool scheduler_has_work(const struct scheduler *scheduler)
{
    return next_woken(scheduler) != NULL || next_new(scheduler) != NULL ||
           !TAILQ_EMPTY(&scheduler->long_ones);
}

size_t scheduler_count(const struct scheduler *scheduler)
{
    return scheduler->count;
}

void scheduler_start(struct scheduler *scheduler, gem_callback *body, void *data)
{
    struct fiber *fiber = must(talloc(scheduler, struct fiber));

    *fiber = (struct fiber){.scheduler = scheduler, .body = body, .data = data, .deadline = NO_DEADLINE};
    TAILQ_INSERT_TAIL(&scheduler->all, fiber, in_all);
    scheduler->count++;
    enqueue(&scheduler->new, fiber);
}

void scheduler_set_reentrant(struct scheduler *scheduler, bool reentrant)
{
    scheduler->reentrant = reentrant;
}

struct scheduler *scheduler_new(TALLOC_CTX *owner, struct loop *loop, size_t stack_depth)
{
    struct scheduler *scheduler = must(talloc_zero(owner, struct scheduler));

    scheduler->stacks = stack_pool_new(scheduler, loop, stack_depth);
    scheduler->timer = loop_timer(scheduler, loop, end_overdue_waits, scheduler);
    scheduler->earliest = NO_DEADLINE;
    TAILQ_INIT(&scheduler->all);
    TAILQ_INIT(&scheduler->new);
    TAILQ_INIT(&scheduler->woken);
    TAILQ_INIT(&scheduler->long_ones);
    TAILQ_INIT(&scheduler->excluded);
    return scheduler;
}

/*
 * The one way to wait. In a gem each request runs on a stack of its own, and waiting lets the scheduler run
 * others on the same thread. Code that plain programs use too asks wait_is_possible, and otherwise blocks.
 *
 * To add a kind of wait: add its reason here, keep a struct wakeup where the event's callback can find it,
 * call wait_for, and take the wakeup out of the callback's reach again however the wait ended.
 */
#ifndef DB_CORE_WAIT_H
#define DB_CORE_WAIT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define NO_DEADLINE INT64_MAX

enum wait_reason {
    /* These two can happen in any library call, so other handlers run only if the application is re-entrant.
     */
    WAIT_GIVING_WAY,
    WAIT_STONE, /* for the answer to a question, such as a miss */

    /* These are in calls that say they wait, or outside the application's code. */
    WAIT_TURN, /* to start or go on */
    WAIT_VERDICT,
    WAIT_LOCK,
    WAIT_HASH,
    WAIT_TASK,
    WAIT_PAUSE
};

/* Something that one stack waits for. All zeros is one that has not been woken. */
struct wakeup {
    struct fiber *waiter;
    bool woken;
};

/* Whether this code runs on a stack that the scheduler can leave. The next two need that. */
bool wait_is_possible(void);

/*
 * Returns true once the wakeup is woken, at once if it already was, and makes it ready for another wait.
 * Returns false at the deadline, which is by clock_ms. It never raises.
 */
bool wait_for(struct wakeup *wakeup, enum wait_reason reason, int64_t deadline);

/* Waits for the time alone. */
void wait_until(int64_t deadline);

/* Lets the waiter go on, later: it never switches. Only for the scheduler's thread. */
void wake(struct wakeup *wakeup);

/* Lets others run if this stack has had its few milliseconds. It is cheap, and does nothing on other stacks.
 */
void wait_give_way(void);

/*
 * Gives each stack its own copy of a variable, which starts as zeros. Use it at file scope, for a
 * thread-local or static that belongs to a request. Keep those small: they are swapped at each switch.
 */
#define PER_STACK(variable)                                                                                  \
    __attribute__((constructor)) static void per_stack_##variable(void)                                      \
    {                                                                                                        \
        per_stack_add((void *)&(variable), sizeof(variable)); /* NOLINT(bugprone-sizeof-expression) */       \
    }

/* The same as a call, on the main thread and before the first stack starts. */
void per_stack_add(void *variable, size_t size);

/*
 * Has a function called on a stack just before each of its waits, and again when it is back, with its own
 * variables in place both times. It must not wait or raise.
 */
void wait_on_switch(void (*callback)(bool leaving));

/*
 * Has a function asked, on a stack that is about to wait, whether other handlers may run meanwhile. It is for
 * an interpreter that is re-entrant at most times but not all. It must not wait or raise.
 */
void wait_ask_before_sharing(bool (*may_share)(enum wait_reason reason));

/* The rest is for the scheduler. */

/* The answer of that function; true if there is none. */
bool wait_may_share(enum wait_reason reason);

enum {
    PER_STACK_WORDS = 96,
    PER_STACK_BYTES = 64
};

struct per_stack_values {
    uint64_t words[PER_STACK_WORDS];
    uint8_t bytes[PER_STACK_BYTES];
};

void per_stack_clear(struct per_stack_values *values);

/* Exchanges the variables' contents with those values. */
void per_stack_swap(struct per_stack_values *values);

void wait_note_switch(bool leaving);

struct wait_scheduler {
    bool (*wait_for)(struct wakeup *wakeup, enum wait_reason reason, int64_t deadline);
    void (*resume)(struct fiber *waiter);
};

/* Says that a stack is about to run, and should give way at that time; or, with NULL, that none runs. */
void wait_set_running(const struct wait_scheduler *scheduler, int64_t give_way_at);

/* wait_give_way, for a caller that has read the clock. */
void wait_give_way_at(int64_t now);

#endif

/* What can interrupt application code at a library call: its stack, the operator, its timeout and other
 * requests. */
#ifndef DB_CORE_INTERRUPTS_H
#define DB_CORE_INTERRUPTS_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* What a stack needs beyond its depth, for handlers and for code that makes no library call. */
#define STACK_RESERVE ((size_t)1 << 20)

/* Gives way, signals or raises, if that is due. The thread must have a current space. */
void interrupts_check(void);

/* Signals AlmostOutOfStack once this thread's stack is that many bytes deeper than now, or nearly full. */
void interrupts_limit_stack(size_t depth);

/* The same for a request's own stack, which has STACK_RESERVE bytes to spare above that lowest address. */
void interrupts_use_stack(const void *end, size_t depth);

/* Has Break signalled in every thread, at its next call. Safe in a signal handler. */
void interrupts_break(void);
bool interrupts_break_was_taken(void); /* the latest, by any thread */

/* Drops a Break that this thread has not taken yet. */
void interrupts_forget_break(void);

/*
 * Sets when this code times out, by clock_ms, or NO_DEADLINE. The first call after that raises Timeout, and
 * no later one, so that cleanups can run.
 */
void interrupts_time_out_at(int64_t deadline);

/* When a wait must end: at that time, or once Timeout has been raised, a moment later. */
int64_t interrupts_deadline(void);

_Noreturn void interrupts_raise_timeout(void);

#endif

/* Polls for interrupts, because an exception can only be signalled between the library's steps. */
#include "db/core/interrupts.h"

#include <gempool/exception.h>
#include <pthread.h>
#include <stdint.h>

#include "db/core/clock.h"
#include "db/core/space.h"
#include "db/core/wait.h"

enum {
    CLEANUP_MS = 400
};

static atomic_uint breaks;
static atomic_uint breaks_taken;

static _Thread_local struct {
    uintptr_t stack_end;
    size_t stack_margin; /* a frame this close to the end is too deep; one on some other stack never is */
    int64_t deadline;    /* 0 for none */
    unsigned breaks;
    bool too_deep;
    bool timeout_raised;
} thread;
PER_STACK(thread)

void interrupts_use_stack(const void *end, size_t depth)
{
    size_t left = (uintptr_t)__builtin_frame_address(0) - (uintptr_t)end;
    size_t reserve = left / 2 < STACK_RESERVE ? left / 2 : STACK_RESERVE;

    thread.stack_end = (uintptr_t)end;
    thread.stack_margin = depth < left - reserve ? left - depth : reserve;
}

void interrupts_limit_stack(size_t depth)
{
    pthread_attr_t attributes;
    void *end = NULL;
    size_t size = 0;

    if (pthread_getattr_np(pthread_self(), &attributes) != 0)
        return;
    if (pthread_attr_getstack(&attributes, &end, &size) == 0)
        interrupts_use_stack(end, depth);
    pthread_attr_destroy(&attributes);
}

void interrupts_break(void)
{
    breaks++;
}

bool interrupts_break_was_taken(void)
{
    return breaks_taken == breaks;
}

void interrupts_forget_break(void)
{
    thread.breaks = atomic_load_explicit(&breaks, memory_order_relaxed);
}

void interrupts_time_out_at(int64_t deadline)
{
    thread.deadline = deadline != NO_DEADLINE ? deadline : 0;
    thread.timeout_raised = false;
}

int64_t interrupts_deadline(void)
{
    return thread.deadline == 0 ? NO_DEADLINE : thread.deadline + (thread.timeout_raised ? CLEANUP_MS : 0);
}

bool gem_timed_out(void)
{
    return thread.deadline != 0 && clock_ms() >= thread.deadline;
}

void interrupts_raise_timeout(void)
{
    thread.timeout_raised = true;
    gem_raise_hint(GEM_TIMEOUT,
                   "do less, or raise request-timeout, task-timeout, or the route's or task's own",
                   "it ran past its timeout");
}

void interrupts_check(void)
{
    bool too_deep = (uintptr_t)__builtin_frame_address(0) - thread.stack_end < thread.stack_margin;

    /* Only crossing the line signals, so the handler can use the library, and a resumed call can go on. */
    if (too_deep != thread.too_deep) {
        thread.too_deep = too_deep;
        if (too_deep)
            space_interrupt(GEM_ALMOST_OUT_OF_STACK, "the stack is deeper than the setting stack-depth");
    }
    if (thread.breaks != atomic_load_explicit(&breaks, memory_order_relaxed)) {
        interrupts_forget_break();
        breaks_taken = thread.breaks;
        space_interrupt(GEM_BREAK, "the gem was sent SIGUSR1");
    }
    if (thread.deadline == 0 && !wait_is_possible())
        return;

    /* This clock is a few milliseconds behind, and takes a fifth of the time to read. */
    int64_t now = clock_read_ms(CLOCK_MONOTONIC_COARSE);
    if (thread.deadline != 0 && now >= thread.deadline && !thread.timeout_raised)
        interrupts_raise_timeout();
    wait_give_way_at(now);
}

/*
 * Each stack is one mapping: a guard that no frame may touch, and the stack above it. Only the pages that are
 * used cost memory. A stack's first frame never returns: it runs one body after another.
 */
#include "fcgi-worker/scheduler/stacks.h"

#include <bsd/sys/queue.h>
#include <errno.h>
#include <sanitizer/asan_interface.h>
#include <sys/mman.h>

#include "db/core/exception.h"
#include "db/core/interrupts.h"
#include "db/core/log.h"
#include "db/core/wait.h"

#ifdef __has_feature
#if __has_feature(address_sanitizer)
#define __SANITIZE_ADDRESS__ 1 /* NOLINT(bugprone-reserved-identifier): as gcc has it */
#endif
#endif

enum {
    GUARD_SIZE = 256 << 10, /* wide, for libraries that were built without -fstack-clash-protection */
    KEPT_SIZE = 128 << 10,  /* an idle stack keeps this much of the memory that it has touched */
    STAGGER_STEP = 11 * 64,
    STAGGER_LIMIT = 64 << 10,
    SWEEP_MS = 1000
};

/* Boost.Context, whose header is C++. swapcontext would make a system call at each switch. */
struct transfer {
    void *context; /* of the stack that was left */
    void *data;
};
struct transfer jump_fcontext(void *context, void *data);
void *make_fcontext(void *top, size_t size, void (*first_frame)(struct transfer));

struct pooled_stack {
    LIST_ENTRY(pooled_stack) in_idle;
    struct stack_pool *pool;
    char *guard;
    char *bottom;       /* its lowest address, just above the guard */
    void *context;      /* where the next switch goes: into it, or while it runs, back out */
    gem_callback *body; /* NULL once that has returned */
    void *data;
    bool used; /* since the last sweep */
    struct per_stack_values values;
};

struct stack_pool {
    size_t depth;
    size_t size;
    size_t mapped;                  /* how many stacks it has ever made */
    LIST_HEAD(, pooled_stack) idle; /* the last used first, since its memory is the warmest */
    struct timer *sweeper;
    const void *thread_bottom; /* these two describe the thread's own stack to AddressSanitizer */
    size_t thread_size;
};

static struct transfer switch_to(void *context, void *data, const void *bottom, size_t size)
{
#ifdef __SANITIZE_ADDRESS__
    void *fake_stack = NULL;

    __sanitizer_start_switch_fiber(&fake_stack, bottom, size);
    struct transfer back = jump_fcontext(context, data);
    __sanitizer_finish_switch_fiber(fake_stack, NULL, NULL);
    return back;
#else
    (void)bottom, (void)size;
    return jump_fcontext(context, data);
#endif
}

void stack_suspend(struct pooled_stack *stack)
{
    int saved_errno = errno;

    stack->context =
        switch_to(stack->context, NULL, stack->pool->thread_bottom, stack->pool->thread_size).context;
    errno = saved_errno;
}

static void first_frame(struct transfer from)
{
    struct pooled_stack *stack = from.data;
    gem_exception caught;

#ifdef __SANITIZE_ADDRESS__
    __sanitizer_finish_switch_fiber(NULL, &stack->pool->thread_bottom, &stack->pool->thread_size);
#endif
    stack->context = from.context;
    for (;;) {
        exception_catch_into(&caught);
        interrupts_use_stack(stack->bottom, stack->pool->depth);
        stack->body(stack->data); /* NOLINT(clang-analyzer-core.CallAndMessage): set before each resume */
        stack->body = NULL;
        stack_suspend(stack);
    }
}

bool stack_resume(struct pooled_stack *stack)
{
    struct stack_pool *pool = stack->pool;

    per_stack_swap(&stack->values);
    stack->context = switch_to(stack->context, stack, stack->bottom, pool->size).context;
    per_stack_swap(&stack->values);
    if (stack->body != NULL)
        return true;
    stack->used = true;
    LIST_INSERT_HEAD(&pool->idle, stack, in_idle);
    if (!timer_running(pool->sweeper))
        timer_start(pool->sweeper, SWEEP_MS);
    return false;
}

static int unmap(struct pooled_stack *stack)
{
    ASAN_UNPOISON_MEMORY_REGION(stack->bottom, stack->pool->size);
    munmap(stack->guard, GUARD_SIZE + stack->pool->size);
    return 0;
}

static struct pooled_stack *map(struct stack_pool *pool)
{
    char *guard = mmap(NULL, GUARD_SIZE + pool->size, PROT_NONE,
                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK | MAP_NORESERVE, -1, 0);

    if (guard == MAP_FAILED)
        return NULL;

    struct pooled_stack *stack = must(talloc_zero(pool, struct pooled_stack));
    stack->pool = pool;
    stack->guard = guard;
    stack->bottom = guard + GUARD_SIZE;
    talloc_set_destructor(stack, unmap);
    if (mprotect(stack->bottom, pool->size, PROT_READ | PROT_WRITE) != 0) {
        talloc_free(stack);
        return NULL;
    }
    /* A huge page would make each waiting request cost 2 MB. */
    madvise(stack->bottom, pool->size, MADV_NOHUGEPAGE);

    /* If all stacks began at the same place in a page, their busiest frames would compete for a few cache
     * sets. */
    size_t size = pool->size - (pool->mapped++ * STAGGER_STEP) % STAGGER_LIMIT;
    stack->context = make_fcontext(stack->bottom + size, size, first_frame);
    return stack;
}

struct pooled_stack *stack_pool_take(struct stack_pool *pool, gem_callback *body, void *data)
{
    struct pooled_stack *stack = LIST_FIRST(&pool->idle);

    if (stack != NULL)
        LIST_REMOVE(stack, in_idle);
    else if ((stack = map(pool)) == NULL)
        return NULL;
    stack->body = body;
    stack->data = data;
    per_stack_clear(&stack->values);
    return stack;
}

/* Gives back what a burst of requests or a deep recursion has left behind. */
static void sweep(void *data)
{
    struct stack_pool *pool = data;
    struct pooled_stack *stack = NULL;
    struct pooled_stack *next = NULL;

    LIST_FOREACH_SAFE (stack, &pool->idle, in_idle, next) {
        if (stack->used) {
            stack->used = false;
            madvise(stack->bottom, pool->size - KEPT_SIZE, MADV_DONTNEED);
            timer_start(pool->sweeper, SWEEP_MS);
        } else if (stack != LIST_FIRST(&pool->idle)) {
            LIST_REMOVE(stack, in_idle);
            talloc_free(stack);
        }
    }
}

struct stack_pool *stack_pool_new(TALLOC_CTX *owner, struct loop *loop, size_t depth)
{
    struct stack_pool *pool = must(talloc_zero(owner, struct stack_pool));

    pool->depth = depth;
    /* Twice the reserve, because the gem's own frames come out of it. */
    pool->size = (depth + 2 * STACK_RESERVE) / GUARD_SIZE * GUARD_SIZE;
    pool->sweeper = loop_timer(pool, loop, sweep, pool);
    return pool;
}

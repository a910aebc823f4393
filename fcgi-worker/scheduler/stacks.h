/* A pool of C stacks, and switching between them and the thread's own. */
#ifndef FCGI_WORKER_SCHEDULER_STACKS_H
#define FCGI_WORKER_SCHEDULER_STACKS_H

#include <gempool/exception.h>

#include "db/core/loop.h"

struct stack_pool;
struct pooled_stack;

/* Code on its stacks is signalled AlmostOutOfStack past that depth. Freeing it unmaps even those in use. */
struct stack_pool *stack_pool_new(TALLOC_CTX *owner, struct loop *loop, size_t depth);

/* A stack that will run body(data), with every PER_STACK variable zero. NULL with errno if none can be
 * mapped. */
struct pooled_stack *stack_pool_take(struct stack_pool *pool, gem_callback *body, void *data);

/* Runs it until it suspends itself. False if its body has returned instead, which puts it back in the pool.
 */
bool stack_resume(struct pooled_stack *stack);

/* On that stack: goes back to whoever called stack_resume. */
void stack_suspend(struct pooled_stack *stack);

#endif

/* Holds Lua code to the gem's limits on memory, stack and time. */
#ifndef FCGI_WORKER_LUA_LIMITS_H
#define FCGI_WORKER_LUA_LIMITS_H

#include <gempool/exception.h>
#include <stddef.h>
#include <time.h>

struct vm;

struct limits {
    size_t space; /* the setting temp-space; 0 while nothing is limited */
    int depth;    /* of calls */

    size_t bytes;     /* that Lua holds, garbage included */
    size_t loaded;    /* of those, the application's own */
    size_t baseline;  /* what is not the running handler's */
    size_t next_poll; /* by bytes */
    size_t collected; /* the bytes after the last full collection */
    bool too_deep;

    bool refused; /* an allocation, and for good */
    size_t refused_size;
    timer_t ticker;
};

/* A lua_Alloc whose data is the vm. */
void *limits_allocate(void *data, void *block, size_t old_size, size_t size);

/* Starts limiting, once the application has loaded. */
void limits_set(struct vm *vm, size_t space, size_t stack_depth);

/* Ties a vm to this thread, which then polls for interrupts while it computes in Lua; and unties it. */
void limits_attach(struct vm *vm);
void limits_detach(struct vm *vm);

/* Around each handler. The second returns false, with a complaint, if too much outlives it. */
void limits_begin(struct vm *vm);
bool limits_end(struct vm *vm, gem_exception *complaint);

_Noreturn void limits_raise_refusal(void);

#endif

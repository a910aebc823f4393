/* Holds Lua code to the gem's limits on memory, stack and time, and has it give way to other requests. */
#ifndef FCGI_WORKER_LUA_LIMITS_H
#define FCGI_WORKER_LUA_LIMITS_H

#include <gempool/exception.h>
#include <lua.h>
#include <stddef.h>
#include <stdint.h>
#include <time.h>

struct vm;

struct limits {
    int64_t space;   /* the setting temp-space; 0 while nothing is limited */
    int depth;       /* of calls */
    int64_t loaded;  /* the bytes that the application took as it loaded */
    unsigned cycles; /* of the collector, so far */
    timer_t ticker;
};

/* Starts counting the cycles of the collector. */
void limits_open(lua_State *L);

/* Starts limiting, once the application has loaded. */
void limits_set(struct vm *vm, size_t space, size_t stack_depth);

/* Ties a vm to this thread, which then polls for interrupts while it computes in Lua; and unties it. */
void limits_attach(struct vm *vm);
void limits_detach(struct vm *vm);

/* Has the running Lua code check its limits when it comes to a new line. Safe in a signal handler. */
void limits_poll_soon(const struct vm *vm);

/* Starts counting the running handler's memory. */
void limits_begin(struct vm *vm);

/* Tells the gem's total of temporary object space how much the running handler holds. */
void limits_report_bytes(struct vm *vm);

/* Ends the count. Returns false, with a complaint, if the handler has added to caches that are too large. */
bool limits_end(struct vm *vm, gem_exception *complaint);

_Noreturn void limits_raise_refusal(void);

#endif

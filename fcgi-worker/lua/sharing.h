/*
 * Lets the requests of a gem take turns in one Lua state, and decides when one must keep the gem to itself:
 *
 * - While a require loads a module, since the module is not frozen until it has loaded.
 * - While a function of a C module, or of a module in vendor/ or on the system's path, is on its stack.
 * Nothing checks such a module's state, which it may be in the middle of using.
 * - Inside gem.exclusive.
 * - While C code reads a sealed table in place, holding pointers to its strings.
 * - Until it ends, if it may have changed an unchecked module's settings (library_settings.h). It may mean to
 *   put them back, and no other request must find them meanwhile.
 * - For one more turn, if it has assigned to gem.cache in this one. It may be in the middle of an update.
 *
 * Like a C handler that is not re-entrant, a request in any case but the first still lets others run in a
 * call that says it waits. Otherwise it could wait for a lock that one of them holds.
 *
 * A request that has let others run is *disturbed* if it comes back to other settings, or uses a stale key of
 * gem.cache (cache_keys.h). Its attempt is abandoned, and its later ones keep the gem. An after-commit action
 * cannot be run again, so it keeps the gem whenever it could be disturbed.
 */
#ifndef FCGI_WORKER_LUA_SHARING_H
#define FCGI_WORKER_LUA_SHARING_H

#include "fcgi-worker/lua/vm.h"

/* Adds gem.exclusive. */
void sharing_open(lua_State *L);

/*
 * Around C code that reads a table in place and calls the library meanwhile. The second takes what the first
 * returned. An exception does its work too.
 */
static inline bool sharing_enter_table(lua_State *L, bool is_sealed)
{
    struct run *run = run_of(L);
    bool was_in_sealed_table = run->is_in_sealed_table;

    run->is_in_sealed_table |= is_sealed;
    return was_in_sealed_table;
}

static inline void sharing_leave_table(lua_State *L, bool was_in_sealed_table)
{
    run_of(L)->is_in_sealed_table = was_in_sealed_table;
}

/* Whether a stale key should disturb the present run: it can be run again, and is not in gem.exclusive. */
bool sharing_is_checked(lua_State *L);

/* Abandons a disturbed attempt. It unwinds as an exception does. */
_Noreturn void sharing_run_again(enum disturbance disturbance);

/* Tells the scheduler of the main thread's state. */
void sharing_start(struct vm *vm);

#endif

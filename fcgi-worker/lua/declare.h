/*
 * Declarations. Every Lua state keeps each declared function under a label, such as "route GET /". Only the
 * first state's reach the library, with the label as their data, and so any thread finds its own copy.
 */
#ifndef FCGI_WORKER_LUA_DECLARE_H
#define FCGI_WORKER_LUA_DECLARE_H

#include "fcgi-worker/lua/vm.h"

void declare_open(lua_State *L);

/* Keeps the function at that index. Returns the label if the library is to be told, and otherwise NULL. */
void *declare_function(lua_State *L, int index, const char *kind, const char *name);

/* Pushes a declared function. */
void declared_push(lua_State *L, const char *label);

/* Calls one with no arguments, in this thread's state. False only if it returned false. */
bool declared_run(void *label);

#endif

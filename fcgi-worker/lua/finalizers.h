/*
 * The collector calls a __gc in the middle of whichever request is running. So that it neither sees that
 * request's changes nor leaves its own there, each is given a run of its own (run.h).
 */
#ifndef FCGI_WORKER_LUA_FINALIZERS_H
#define FCGI_WORKER_LUA_FINALIZERS_H

#include "fcgi-worker/lua/vm.h"

void finalizers_open(lua_State *L);

/* As lua_setmetatable, for a table and a metatable that a script made. The index is absolute. */
void finalizers_set_metatable(lua_State *L, int table);

#endif

/* Lua's standard functions on tables, made to work on sealed tables and proxies too. */
#ifndef FCGI_WORKER_LUA_BUILTINS_H
#define FCGI_WORKER_LUA_BUILTINS_H

#include "fcgi-worker/lua/vm.h"

void builtins_open(lua_State *L);

/* The metamethods __pairs and __len of a sealed table. */
int contents_pairs(lua_State *L);
int contents_length(lua_State *L);

#endif

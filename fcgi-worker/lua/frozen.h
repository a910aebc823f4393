/* What happens when code tries to change something frozen (seal.h). That depends on whose code it is. */
#ifndef FCGI_WORKER_LUA_FROZEN_H
#define FCGI_WORKER_LUA_FROZEN_H

#include "fcgi-worker/lua/vm.h"

/* The __newindex of the application's tables, of libraries' own tables, and of `package` and its tables. */
int frozen_assign(lua_State *L);
int frozen_assign_in_library(lua_State *L);
int frozen_assign_in_package(lua_State *L);

/* The __len of libraries' own tables. It notes that the table is a list, and so no cache. */
int frozen_length_in_library(lua_State *L);

/* Stores the assignment that a __newindex was called for. */
void frozen_store(lua_State *L, int table);

/* Makes a coroutine one that cannot be resumed or closed; and raises if it is one. */
void frozen_add_coroutine(lua_State *L, int coroutine);
void frozen_check_coroutine(lua_State *L, int coroutine);

/*
 * Wraps setmetatable, and the standard functions that give access to shared state which cannot be sealed and
 * so is saved (reset.h): the metatables of strings and userdata, which C reads raw, the default files, and
 * the seed of math.random.
 */
void frozen_open(lua_State *L);

#endif

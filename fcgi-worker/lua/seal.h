/*
 * Keeps one attempt's state from the next. What the application made as it loaded is frozen, and gem.cache,
 * the one place that handlers may change, takes no persistent objects. frozen.h says what becomes of a
 * change.
 */
#ifndef FCGI_WORKER_LUA_SEAL_H
#define FCGI_WORKER_LUA_SEAL_H

#include "fcgi-worker/lua/vm.h"

/* Adds gem.cache. */
void seal_open(lua_State *L);

/* Freezes the tables and coroutines that a value leads to, through all functions but the system's. */
void seal_freeze(lua_State *L, int index);

/* The same, but its variables are watched only until this attempt ends. */
void seal_freeze_for_attempt(lua_State *L, int index);

/* The same, but it does not look inside functions: for a value that will soon be dropped. */
void seal_freeze_tables(lua_State *L, int index);

/* Whether a table is frozen or part of gem.cache, and whether it is the second. */
bool seal_is_on(lua_State *L, int index);
bool seal_is_cache(lua_State *L, int index);

/* Makes one frozen table plain again, without the changes of this attempt. */
void seal_remove(lua_State *L, int table);

/* Seals one table of `package`, whose changes last until the attempt ends. It leaves the values alone. */
void seal_package_table(lua_State *L, int index);

#endif

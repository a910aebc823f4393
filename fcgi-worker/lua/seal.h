/*
 * Keeps one attempt's state from the next. What the application made as it loaded is frozen, and gem.cache,
 * the one place that handlers may change, takes no persistent objects.
 */
#ifndef FCGI_WORKER_LUA_SEAL_H
#define FCGI_WORKER_LUA_SEAL_H

#include "fcgi-worker/lua/vm.h"

/* Adds gem.cache. */
void seal_open(lua_State *L);

/* Freezes the tables that a value leads to, through the application's own functions too. */
void seal_freeze(lua_State *L, int index);

/* The same, but its variables are watched only until this attempt ends. */
void seal_freeze_for_attempt(lua_State *L, int index);

/* The same, but it does not look inside functions: for a value that will soon be dropped. */
void seal_freeze_tables(lua_State *L, int index);

/* Whether a table is frozen or part of gem.cache, and whether it is the second. */
bool seal_is_on(lua_State *L, int index);
bool seal_is_cache(lua_State *L, int index);

/* Puts back the variables of frozen functions. Returns false, with a complaint, if any had been assigned. */
bool seal_restore_upvalues(struct vm *vm, gem_exception *complaint);

#endif

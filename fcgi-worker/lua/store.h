/* Storing Lua values in the repository. */
#ifndef FCGI_WORKER_LUA_STORE_H
#define FCGI_WORKER_LUA_STORE_H

#include "fcgi-worker/lua/vm.h"

/*
 * Converts a value. Each plain table that it leads to gets a new object; what cannot persist raises TypeError
 * with its path, which begins with the key at that index unless it is 0. It pushes a plan. Once the value has
 * been stored, store_end pops that and makes the tables their objects' proxies, so a store that raises
 * changes none.
 */
gem_value store_begin(lua_State *L, int index, int key);
void store_end(lua_State *L, int index); /* the same index, which must not be relative */

/* The same conversion, for a value that is only read: its tables stay as they are. */
gem_value value_at(lua_State *L, int index);

/* Copies a string to temporary object space, so that it outlasts the Lua value. */
gem_value value_lasting(gem_value value);

/* An argument that must be an object. A plain table becomes one. */
gem_object *object_at(lua_State *L, int index);

#endif

/*
 * `next` and `pairs` over sealed tables (seal.h), which all requests share. Lua's own `next` loses its place
 * when a key is added, and another request may add one while a loop is suspended. Here such a loop still
 * visits once each key that the table has throughout, and never a key that is gone.
 */
#ifndef FCGI_WORKER_LUA_TRAVERSAL_H
#define FCGI_WORKER_LUA_TRAVERSAL_H

#include "fcgi-worker/lua/vm.h"

/* As lua_next, for a sealed table's contents. The index is absolute, here and below. */
bool traversal_next(lua_State *L, int contents);

/* As lua_rawset, for a table that may be a sealed table's contents. */
void traversal_set(lua_State *L, int contents);

/* The same for putting changes back or taking them out. It cannot run a finalizer. */
void traversal_restore(lua_State *L, int contents);

/* Call these as the present run is suspended, and as it ends. */
void traversals_suspend(lua_State *L);
void traversals_forget(lua_State *L);

#endif

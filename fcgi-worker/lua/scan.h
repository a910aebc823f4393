/* Going through persistent objects. Each of these is a function to run guarded. */
#ifndef FCGI_WORKER_LUA_SCAN_H
#define FCGI_WORKER_LUA_SCAN_H

#include "fcgi-worker/lua/vm.h"

/* Its address is gem.missing. */
extern const char scan_missing;

int scan_pairs(lua_State *L);      /* pairs(proxy) */
int scan_range(lua_State *L);      /* gem.scan(collection, options) */
int scan_next_after(lua_State *L); /* next(proxy, key) */

#endif

/* The encoding of a Lua file. */
#ifndef FCGI_WORKER_LUA_ENCODING_H
#define FCGI_WORKER_LUA_ENCODING_H

#include "fcgi-worker/lua/vm.h"

/*
 * Throws if a string in source code that compiles has bytes that are not UTF-8, since pages and JSON would
 * show it as base64. Comments may be in any encoding.
 */
void encoding_check(lua_State *L, const char *source, const char *text, size_t size);

#endif

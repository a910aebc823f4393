/* JSON to and from Lua values. */
#ifndef FCGI_WORKER_LUA_JSON_H
#define FCGI_WORKER_LUA_JSON_H

#include "fcgi-worker/lua/vm.h"

/* Adds gem.json. */
void json_open(lua_State *L);

/*
 * The value at that index as JSON, which lasts until the next call. The arguments after it name the slots to
 * follow in persistent objects. Plain tables are written whole, with their keys in order.
 */
struct slice json_write(lua_State *L, int index);

/* Pushes the value of a JSON text. Raises an error of the class JsonError for a malformed one. */
void json_read(lua_State *L, const char *text, size_t size);

static inline void json_push_lua_null(lua_State *L)
{
    lua_pushlightuserdata(L, NULL);
}

/* Whether the value is gem.json.null. */
static inline bool json_is_lua_null(lua_State *L, int index)
{
    return lua_islightuserdata(L, index) && lua_touserdata(L, index) == NULL;
}

#endif

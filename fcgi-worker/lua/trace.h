/* A copy of Lua's stack, for the object log. Nothing here runs Lua code, or can throw a Lua error. */
#ifndef FCGI_WORKER_LUA_TRACE_H
#define FCGI_WORKER_LUA_TRACE_H

#include <stdio.h>

#include "fcgi-worker/lua/vm.h"

/* The frames from that level outwards, with their locals. Free it with talloc_free. NULL without memory. */
struct trace *trace_take(lua_State *L, int level);

/* These take NULL as an empty trace. */
void trace_supply(const struct trace *trace, struct frame_sink *sink);
void trace_print(const struct trace *trace, FILE *output);

/* "file:line" of the innermost Lua function, or NULL. */
const char *trace_position(const struct trace *trace);

/* A value in a few words. It reads no persistent object. */
void trace_describe(lua_State *L, int index, char *text, size_t size);

#endif

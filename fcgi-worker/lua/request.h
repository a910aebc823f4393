/* The request that handlers are given. It holds nothing itself, and stands for whichever request is running.
 */
#ifndef FCGI_WORKER_LUA_REQUEST_H
#define FCGI_WORKER_LUA_REQUEST_H

#include "fcgi-worker/lua/vm.h"

void request_open(lua_State *L);

/* Makes a request the running one, and pushes it. */
void request_push(lua_State *L, gem_request *request);

/* The running request, for a method: it checks that the first argument is that. */
gem_request *request_of(lua_State *L);

/*
 * For a function that runs after the handler, perhaps in another run, and should be given the same value. The
 * first pushes the request. The second pops that, to be the present run's.
 */
void request_push_to_hold(lua_State *L);
void request_take_held(lua_State *L);

/* Pushes the table of the fields that the application has given the request. */
void request_push_fields(lua_State *L);

/* If the value on top is request.params, replaces it with a plain table of them. Returns the type on top. */
int request_expand_params(lua_State *L);

/* The running request, if the value is the request or request.params; or NULL. */
gem_request *request_at(lua_State *L, int index);

/* Whether the value is a table that was made of the request's JSON. */
bool request_gave(lua_State *L, int index);

/* Whether the value is a request or its params, which stand for whichever request is running. */
bool request_is_at(lua_State *L, int index);

/* Ends an attempt. It allocates nothing. */
void request_forget(struct vm *vm);

/* reply.c */

extern const luaL_Reg reply_methods[];
int reply_refuse(lua_State *L);

/* Calls the function at that index with the arguments above it, and replies with what it returns. */
void reply_with_call(lua_State *L, int function);

#endif

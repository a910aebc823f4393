/*
 * Places that Lua assigns without asking a metamethod: upvalues, and the `__` fields of metatables. A watch
 * remembers the value that one should have, which costs a comparison at the end of every attempt and at every
 * suspension. reset.h has the other changes, and calls the last three functions here.
 */
#ifndef FCGI_WORKER_LUA_WATCHES_H
#define FCGI_WORKER_LUA_WATCHES_H

#include "fcgi-worker/lua/reset.h"

/* A watch for the attempt is of a place that only the present run can reach. */
enum watch_life {
    WATCH_FOR_GOOD,
    WATCH_FOR_ATTEMPT
};

/* The indexes are absolute. An upvalue that is watched for good already is left as it is. */
void watch_upvalue(lua_State *L, int function, int number, enum tolerance tolerance, enum watch_life life);
void watch_field(lua_State *L, int table, int key, enum tolerance tolerance, enum watch_life life);

/*
 * For changes that are to last. The first pushes what the watched places hold. The second takes that, and
 * makes what has changed since the value to go back to. It adds each such value to a list.
 */
void watches_push_present(lua_State *L);
void watches_accept_changes(lua_State *L, int earlier, int accepted);

void watches_reset(lua_State *L, struct verdict *verdict);
void watches_suspend(lua_State *L);
void watches_resume(lua_State *L);

#endif

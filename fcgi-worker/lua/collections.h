/*
 * Declared collections. A query is a userdata that never changes: one step, and the query that it was made
 * from. A collection is the query with no steps. The library's query is made only to run one, so an
 * application can build queries as it loads.
 */
#ifndef FCGI_WORKER_LUA_COLLECTIONS_H
#define FCGI_WORKER_LUA_COLLECTIONS_H

#include "fcgi-worker/lua/vm.h"

/* collections.c: adds gem.collection and the functions that go with it. */
void collections_open(lua_State *L);

/* queries.c */

/* Registers the type, with these methods beside those of every query. */
void queries_open(lua_State *L, const luaL_Reg *more);

bool is_query(lua_State *L, int index);

/* Pushes the collection whose name is at that index. */
int collection_push(lua_State *L, int name);

/* For a method: the name of the collection that is its first argument. A narrower query is an error. */
const char *collection_of_self(lua_State *L);

/* For a method: the library's query for its first argument, which the caller closes. */
gem_query *query_of_self(lua_State *L);

/* A search's text, which may come from a request: nil is no words, and a NUL parts two. It may push a value.
 */
const char *words_at(lua_State *L, int index);

/* query_loops.c: the method each. */
int loop_over_query(lua_State *L);

/* records.c: create, get, update and delete. */
extern const luaL_Reg record_methods[];

#endif

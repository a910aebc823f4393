/* The methods of counters, queues, bags and indexes. */
#ifndef FCGI_WORKER_LUA_OBJECTS_H
#define FCGI_WORKER_LUA_OBJECTS_H

#include "fcgi-worker/lua/vm.h"

/* Pushes the method whose name is at that index, and returns 1. Raises TypeError if there is none. */
int method_push(lua_State *L, gem_object *object, gem_kind kind, int name);

/* Replaces the list of ids on top with an iterator of those objects that are still there. Returns 1. */
int ids_iterator_push(lua_State *L);

#endif

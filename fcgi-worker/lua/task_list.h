/* The list that gem.list_tasks gives. */
#ifndef FCGI_WORKER_LUA_TASK_LIST_H
#define FCGI_WORKER_LUA_TASK_LIST_H

#include "fcgi-worker/lua/vm.h"

/* Registers the type of a long list. */
void task_list_open(lua_State *L);

/*
 * Pushes the tasks of a dict from gem_list_tasks, in its order and from position 1, and returns 1. The list
 * is a plain table, unless it is too long for that: then it is a userdata that reads tasks as they are asked
 * for.
 */
int task_list_push(lua_State *L, gem_object *tasks);

#endif

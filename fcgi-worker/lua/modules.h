/* Loading an application's files, and what `require` finds. */
#ifndef FCGI_WORKER_LUA_MODULES_H
#define FCGI_WORKER_LUA_MODULES_H

#include "fcgi-worker/lua/vm.h"

/*
 * Pushes the chunk in a file, or throws. source is the path that messages and stacks give, where the file is
 * a copy. A byte order mark and a first line that begins with # are skipped.
 */
void modules_load(lua_State *L, const char *file, const char *source);

/* Has require look beside a file, before it looks among the system's modules. */
void modules_look_beside(lua_State *L, const char *file, const char *source);

/* Both of those, and runs the chunk, which may then make declarations. */
void modules_run_application(lua_State *L, const char *file, const char *source);

/* Freezes all that has been loaded. A module that is first required later is frozen then. */
void modules_freeze(lua_State *L);

/* The require that an application is given. */
int modules_require(lua_State *L);

/* Whose code a function is, which decides what it may change. */
enum author {
    BY_APPLICATION,
    BY_LIBRARY, /* a module beside the application whose file does not mention gempool */
    BY_SYSTEM   /* C, or a module from the system's path or the folder vendor */
};

/* Of a function. Of any other value it is BY_LIBRARY if a library returned it, and otherwise BY_APPLICATION.
 */
enum author modules_author(lua_State *L, int index);

/* Makes it BY_LIBRARY. */
void modules_give_to_library(lua_State *L, int table);

/* Whether a handler is in a require that loads something. */
static inline bool modules_is_loading(lua_State *L)
{
    return run_of(L)->is_requiring;
}

/* The same. If so, the value will be frozen with the module. */
bool modules_keep_if_loading(lua_State *L, int index);

#endif

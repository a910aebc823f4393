/* Running a Lua function inside a library call that may abort what it did. */
#ifndef FCGI_WORKER_LUA_BLOCKS_H
#define FCGI_WORKER_LUA_BLOCKS_H

#include "fcgi-worker/lua/vm.h"

struct block {
    lua_State *L;
    void (*run)(struct block *block); /* makes the library call, with block_body as its callback */
    int level; /* what was stored above this level goes if the call fails: see undo.h */
    bool began;
    bool ended;
    void *handle;
    int64_t timestamp;
};

/* Replaces the function on top of the stack with its results, and returns their number. */
int block_run(lua_State *L, struct block *block);

void block_body(void *block);

#endif

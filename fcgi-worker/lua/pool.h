/* A gem's Lua states: one for each thread that runs the application, each loaded from the same files. */
#ifndef FCGI_WORKER_LUA_POOL_H
#define FCGI_WORKER_LUA_POOL_H

#include "fcgi-worker/lua/vm.h"

/* The gem_app_init of a Lua application. */
void pool_start(gem_app *app);

/* The application, while this thread's loading is the first, whose declarations count. Otherwise NULL. */
gem_app *pool_declaring(void);

/* This thread's state. It goes to another thread when this one ends. */
struct vm *pool_vm(void);

#endif

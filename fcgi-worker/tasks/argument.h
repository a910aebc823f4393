/* Tells a task that is submitted again from other work under the same id. */
#ifndef FCGI_WORKER_TASKS_ARGUMENT_H
#define FCGI_WORKER_TASKS_ARGUMENT_H

#include <gempool/value.h>

/*
 * Whether an argument is the same as an earlier one. An object that this transaction made, such as a Lua
 * table written in the call, is compared by its contents. One that was already stored must be the same
 * object.
 */
bool argument_repeats(gem_value argument, gem_value earlier);

#endif

/* Tells a task that is submitted again from other work under the same id. */
#ifndef FCGI_WORKER_TASKS_ARGUMENT_H
#define FCGI_WORKER_TASKS_ARGUMENT_H

#include <gempool/value.h>

/* Stores in a new task what its argument holds now, since the handler may change that. */
void argument_record(gem_object *task);

/*
 * Whether an argument is the same as the task's was when it was submitted. An object that this transaction
 * made, such as a Lua table written in the call, is compared by its contents. One that was already stored
 * must be the same object. A task with no record, as in format 1, matches any argument.
 */
bool argument_repeats(gem_value argument, gem_object *task);

#endif

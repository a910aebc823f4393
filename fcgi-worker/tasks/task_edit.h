/* Changes several slots of a task by rewriting its record once. A task moves twice, and its moves are most of
 * its cost. */
#ifndef FCGI_WORKER_TASKS_TASK_EDIT_H
#define FCGI_WORKER_TASKS_TASK_EDIT_H

#include <gempool/value.h>

enum {
    TASK_EDIT_LIMIT = 8
};

/* The names must differ, and no slot among them may hold a reference. All zeros is no change. */
struct task_edit {
    size_t count;
    gem_value names[TASK_EDIT_LIMIT];
    gem_value values[TASK_EDIT_LIMIT];
};

/* Nil removes the slot. */
void task_edit_add(struct task_edit *edit, const char *name, gem_value value);

void task_edit_apply(const struct task_edit *edit, gem_object *task);

#endif

/* What an application has declared for gems without a port. It is only read once threads have started. */
#ifndef FCGI_WORKER_TASKS_TASK_REGISTRY_H
#define FCGI_WORKER_TASKS_TASK_REGISTRY_H

#include <gempool/service.h>
#include <gempool/task.h>

#include "fcgi-worker/app/app.h"

/* The resource name of the maintenance gem. */
#define MAINTENANCE "maintenance"

struct periodic {
    const char *name;
    int64_t interval_ms;
    gem_periodic_step *step;
    void *data;
};

struct task_kind {
    const char *name;
    gem_task_step *handler;
    gem_task_kind_options options; /* with the defaults filled in */
    gem_task_step *convert;        /* NULL, or see task_registry_convert_forked */
};

struct service_loop {
    const char *resource;
    gem_callback *turn;
    void *data;
};

struct task_registry {
    struct task_kind *kinds;
    size_t kind_count;
    struct service_loop *loops;
    size_t loop_count;
    struct periodic *periodics;
    size_t periodic_count;
};

struct task_registry *task_registry_of(gem_app *app);

/* NULL if there is none. */
const struct task_kind *task_registry_find_kind(const struct task_registry *registry, const char *name);
const struct service_loop *task_registry_find_loop(const struct task_registry *registry,
                                                   const char *resource);

/*
 * For a binding whose forked steps return values that can only become objects in a transaction. Once the
 * declared kind's step has returned, convert is called in one, on that thread, and gives the value to save.
 */
void task_registry_convert_forked(gem_app *app, const char *kind, gem_task_step *convert);

/* gem_periodic for gempool's own jobs, at any time while the application loads. Begin a name "gempool: ". */
void task_registry_add_periodic(gem_app *app, const char *name, int64_t interval_ms, gem_periodic_step *step,
                                void *data);

#endif

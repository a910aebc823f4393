/* The loaded application: what its gem_app_init declared. */
#ifndef FCGI_WORKER_APP_APP_H
#define FCGI_WORKER_APP_APP_H

#include <gempool/app.h>
#include <gempool/exception.h>
#include <string.h>

#include "fcgi-worker/app/launch.h"
#include "fcgi-worker/http/router.h"

/* Middleware, outermost first. */
struct wrappers {
    struct wrapper *items;
    size_t count;
};

struct gem_endpoint {
    const char *name; /* "POST /accounts/:id" */
    gem_handler *handler;
    gem_isolation isolation;
    int64_t timeout_ms;
    struct wrappers wrappers;
    void *data;
    bool csrf_exempt;
    struct hot_keys *hot_keys;
};

struct migration {
    const char *name;
    void (*migrate)(gem_object *root);
    gem_migration_step *step;
    bool compatible; /* the old code may run beside it */
};

struct gem_app {
    const struct launch *launch;
    struct router *router; /* of gem_endpoint */
    struct wrappers wrappers;
    struct library *templates;
    struct migration *migrations;
    size_t migration_count;
    struct task_registry
        *task_registry; /* kinds of task, periodic jobs and services: fcgi-worker/tasks makes it */
    bool reentrant;
    void (*init)(gem_app *app); /* NULL once it has run */
};

/* Raises unless this is gem_app_init's call of the function, and its arguments are complete. */
static inline void app_check_declaration(const gem_app *app, const char *function, bool complete)
{
    if (app == NULL || !complete)
        gem_raise(GEM_USAGE_ERROR, "%s was given NULL", function);
    if (app->init == NULL)
        gem_raise(GEM_USAGE_ERROR, "%s can only be called from gem_app_init", function);
}

/* The migration of that name, or NULL. The one that is wanted is usually the last. */
static inline struct migration *app_find_migration(const gem_app *app, const char *name)
{
    for (size_t i = app->migration_count; i-- > 0;) {
        if (strcmp(app->migrations[i].name, name) == 0)
            return &app->migrations[i];
    }
    return NULL;
}

/* The application that this process has loaded, or NULL. */
gem_app *app_loaded(void);

/* An application with nothing declared yet. It is the loaded one until it is freed. */
gem_app *app_new(TALLOC_CTX *owner, const struct launch *launch, void (*init)(gem_app *app));

#endif

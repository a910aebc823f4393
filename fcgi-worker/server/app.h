/* The loaded application: what its gem_app_init declared. */
#ifndef FCGI_WORKER_SERVER_APP_H
#define FCGI_WORKER_SERVER_APP_H

#include <gempool/app.h>

#include "fcgi-worker/http/router.h"
#include "fcgi-worker/server/launch.h"

struct gem_endpoint {
    gem_handler *handler;
    gem_isolation isolation;
};

struct migration {
    const char *name;
    void (*migrate)(gem_object *root);
};

struct gem_app {
    const struct launch *launch;
    struct router *router; /* of gem_endpoint */
    struct migration *migrations;
    size_t migration_count;
    void (*init)(gem_app *app); /* NULL once it has run */
};

/* Loads the module and runs its gem_app_init. Returns NULL with a message in *error. */
gem_app *app_load(TALLOC_CTX *owner, const struct launch *launch, char **error);

#endif

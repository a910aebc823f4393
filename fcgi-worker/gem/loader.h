/* Loading the application into a gem. */
#ifndef FCGI_WORKER_GEM_LOADER_H
#define FCGI_WORKER_GEM_LOADER_H

#include "fcgi-worker/app/app.h"

/* Runs init or, if that is NULL, the module's gem_app_init. Returns NULL with a message in *error. */
gem_app *app_load(TALLOC_CTX *owner, const struct launch *launch, void (*init)(gem_app *app), char **error);

#endif

/* A gem's part in changing declarations and building indexes (db/collections/prepare.h). */
#ifndef FCGI_WORKER_MIGRATIONS_DECLARED_H
#define FCGI_WORKER_MIGRATIONS_DECLARED_H

#include "fcgi-worker/app/launch.h"
#include "fcgi-worker/scheduler/runner.h"

/*
 * On a fiber: applies the application's declarations, and finishes every index that is being built. Returns
 * NULL, or why the gem cannot serve. From then on, the gem builds in the background the indexes that its
 * requests make.
 */
char *declared_apply(TALLOC_CTX *owner, struct runner *runner, const struct launch *launch);

#endif

/* Whether a starting gem's code may use this repository. */
#ifndef FCGI_WORKER_MIGRATIONS_ADMISSION_H
#define FCGI_WORKER_MIGRATIONS_ADMISSION_H

#include "fcgi-worker/app/fence.h"

/*
 * In the current transaction: NULL if it may, or else the reason, which hangs from owner. pending is the
 * index of its first migration that has not finished.
 */
char *admission_objection(TALLOC_CTX *owner, const gem_app *app, size_t pending, struct fence fence);

#endif

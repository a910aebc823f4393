/* Keeps an application from starting on another's data by accident. */
#ifndef FCGI_WORKER_MIGRATIONS_TENANCY_H
#define FCGI_WORKER_MIGRATIONS_TENANCY_H

#include "fcgi-worker/app/launch.h"

/*
 * In a transaction, for an application that has no fence yet: why it may not use this repository, or NULL.
 * The text hangs from owner.
 */
char *tenancy_objection(TALLOC_CTX *owner, const struct launch *launch);

#endif

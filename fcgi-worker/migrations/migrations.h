/* Admits a starting gem to the repository, and runs its application's migrations. */
#ifndef FCGI_WORKER_MIGRATIONS_MIGRATIONS_H
#define FCGI_WORKER_MIGRATIONS_MIGRATIONS_H

#include "fcgi-worker/app/app.h"
#include "fcgi-worker/scheduler/runner.h"

struct migrations {
    bool over;
    int64_t migrated_at; /* the latest known time of a migration that stops old code, or 0 */
    char *failure;       /* NULL if all went well */
};

/* Queues the job that does both. The result says how far it has come. */
const struct migrations *migrations_start(TALLOC_CTX *owner, struct runner *runner, const gem_app *app);

#endif

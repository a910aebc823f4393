/* Admits a starting gem to the repository, and runs its application's migrations. */
#ifndef FCGI_WORKER_SERVER_MIGRATIONS_H
#define FCGI_WORKER_SERVER_MIGRATIONS_H

#include "fcgi-worker/server/app.h"
#include "fcgi-worker/server/runner.h"

struct migrations {
    bool over;
    char *failure; /* NULL if all went well */
};

/* Queues the job that does both. The result says how far it has come. */
const struct migrations *migrations_start(TALLOC_CTX *owner, struct runner *runner, const gem_app *app);

#endif

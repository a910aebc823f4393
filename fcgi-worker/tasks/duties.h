/* What an application has declared for gems without a port. It is only read once threads have started. */
#ifndef FCGI_WORKER_TASKS_DUTIES_H
#define FCGI_WORKER_TASKS_DUTIES_H

#include <gempool/service.h>

#include "fcgi-worker/server/app.h"

struct periodic {
    const char *name;
    int64_t interval_ms;
    gem_periodic_step *step;
    void *data;
};

struct duties {
    struct periodic *periodics;
    size_t periodic_count;
};

struct duties *duties_of(gem_app *app);

/* gem_periodic for gempool's own jobs, at any time while the application loads. Begin a name "gempool: ". */
void duties_add_periodic(gem_app *app, const char *name, int64_t interval_ms, gem_periodic_step *step,
                         void *data);

#endif

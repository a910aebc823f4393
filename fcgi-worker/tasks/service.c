/* Starts and stops a gem's service. */
#include "fcgi-worker/tasks/service.h"

#include "db/core/log.h"

struct service {
    bool running;
};

struct service *service_start(TALLOC_CTX *owner, struct loop *loop, gem_app *app, char **error)
{
    struct service *service = must(talloc(owner, struct service));

    (void)loop, (void)app, (void)error;
    service->running = true;
    return service;
}

void service_stop(struct service *service)
{
    service->running = false;
}

bool service_running(const struct service *service)
{
    return service->running;
}

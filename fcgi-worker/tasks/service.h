/* What a gem without a port does, on threads of its own: tasks, a service loop, or maintenance. */
#ifndef FCGI_WORKER_TASKS_SERVICE_H
#define FCGI_WORKER_TASKS_SERVICE_H

#include "db/core/loop.h"
#include "fcgi-worker/app/app.h"

struct service;

/* Starts it, after the migrations. Returns NULL with a message in *error. */
struct service *service_start(TALLOC_CTX *owner, struct loop *loop, gem_app *app, char **error);

/* Asks it to finish the work in hand. It wakes the loop once it has. */
void service_stop(struct service *service);
bool service_running(const struct service *service);

#endif

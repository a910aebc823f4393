/* A web request as a job. */
#ifndef FCGI_WORKER_REQUESTS_WEB_JOB_H
#define FCGI_WORKER_REQUESTS_WEB_JOB_H

#include "fcgi-worker/app/app.h"
#include "fcgi-worker/fastcgi/transport.h"
#include "fcgi-worker/scheduler/runner.h"

/* Answers the request: at once if no handler is needed, else through the runner. */
void web_accept(struct runner *runner, const gem_app *app, struct fcgi_request *source);

/*
 * Withholds the request's reply after its transaction commits, until is_ready(object), which is asked in a
 * transaction whenever the object has changed. then(request, object) runs in that transaction, and makes the
 * reply. After timeout_ms, or request-timeout, the first reply is sent instead.
 */
void web_await(gem_request *request, gem_object *object, int64_t timeout_ms,
               bool (*is_ready)(gem_object *object), gem_sequel *then);

#endif

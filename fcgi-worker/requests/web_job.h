/* A web request as a job. */
#ifndef FCGI_WORKER_REQUESTS_WEB_JOB_H
#define FCGI_WORKER_REQUESTS_WEB_JOB_H

#include "fcgi-worker/app/app.h"
#include "fcgi-worker/fastcgi/transport.h"
#include "fcgi-worker/scheduler/runner.h"

/* Answers the request: at once if no handler is needed, else on a fiber of its own. */
void web_accept(struct runner *runner, const gem_app *app, struct fcgi_request *source);

/*
 * For the watchdog, before it ends a hung gem: answers 503 to the other requests that are sure to have
 * changed nothing. nginx sends the rest to another gem, or answers 502.
 */
void web_turn_away(struct fcgi_server *server, const struct fcgi_request *hung);

#endif

/* A web request as a job. */
#ifndef FCGI_WORKER_SERVER_WEB_H
#define FCGI_WORKER_SERVER_WEB_H

#include "fcgi-worker/fastcgi/transport.h"
#include "fcgi-worker/server/app.h"
#include "fcgi-worker/server/runner.h"

/* Answers the request: at once if no handler is needed, else through the runner. */
void web_accept(struct runner *runner, const gem_app *app, struct fcgi_request *source);

#endif

/* What a request can go back to, when middleware catches an error from the handler or from inner middleware.
 */
#ifndef FCGI_WORKER_WEB_SAVEPOINT_H
#define FCGI_WORKER_WEB_SAVEPOINT_H

#include "fcgi-worker/web/request_context.h"

/*
 * Runs body(context). If an exception leaves it, the exception is logged, and the request's writes, reply,
 * actions, web session and wait are as they were before.
 */
void savepoint_run(struct request_context *context, gem_callback *body);

#endif

/* What middleware, web sessions and password hashing know of a request. */
#ifndef FCGI_WORKER_WEB_REQUEST_CONTEXT_H
#define FCGI_WORKER_WEB_REQUEST_CONTEXT_H

#include <gempool/task.h>

#include "db/core/buffer.h"
#include "fcgi-worker/app/app.h"

/*
 * What a handler asked to wait for once it has committed. is_ready(object) is asked in a transaction whenever
 * the object has changed, and then(request, object) runs in that transaction and makes the reply.
 */
struct sequel {
    gem_object *object; /* NULL for nothing */
    int64_t timeout_ms;
    bool (*is_ready)(gem_object *object);
    gem_sequel *then;
};

/* The pointers are NULL until the request needs them, and hang from the request. */
struct request_context {
    gem_request *request;
    const gem_app *app;
    const gem_endpoint *route;
    struct web_session_state *web_session;
    struct passwords *passwords;

    /* These belong to one attempt. */
    gem_handler *handler;
    size_t next_layer;
    bool reached_handler;
    bool wrote; /* known once the handler has returned, if a stored reply or a web session depends on it */
    bool caught_failure; /* middleware has caught an error from further in */
    struct local *locals;
    struct sequel asked;
};

/* The context of the request whose handler this thread is running, or NULL. */
struct request_context *request_context_current(void);

/* The same, but raises UsageError, naming the function, unless it is this request's. */
struct request_context *request_context_of(gem_request *request, const char *function);

/* Runs a handler inside the middleware of the request's route. */
void request_context_run(struct request_context *context, gem_handler *handler);

#endif

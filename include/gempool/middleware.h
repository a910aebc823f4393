/*
 * Middleware: code that runs around handlers, in their transaction.
 *
 *     static void require_login(gem_request *request, void *data)
 *     {
 *         if (gem_web_session_user(request) == NULL)
 *             gem_redirect(request, "/login");
 *         else
 *             gem_call_next(request);
 *     }
 */
#ifndef GEMPOOL_MIDDLEWARE_H
#define GEMPOOL_MIDDLEWARE_H

#include <gempool/app.h>

typedef void gem_middleware(gem_request *request, void *data);

/*
 * Adds middleware around every route, for requests whose gem_request_path is this path or lies under it: "/"
 * is all of them. The first added is the outermost.
 */
void gem_add_middleware(gem_app *app, const char *path, gem_middleware *middleware, void *data);

/* Adds middleware around one route, inside the application's. */
void gem_route_middleware(gem_endpoint *route, gem_middleware *middleware, void *data);

/*
 * Runs the remaining middleware and the handler. Middleware that does not call it answers in their place. A
 * second call raises UsageError.
 *
 * An exception that comes out of it has been logged, and what it ran has been undone: writes, the reply,
 * after-commit actions and changes to the web session. So middleware may catch it and answer with a page of
 * its own. Locals, locks and headers from gem_reply_header_always stay.
 */
void gem_call_next(gem_request *request);

/* Gives a route a pointer, for its handler and middleware to find; it is NULL otherwise. */
void gem_route_data(gem_endpoint *route, void *data);
void *gem_request_route_data(gem_request *request);

/* Passes a value, such as the user, from middleware to handler. It lasts for one attempt. Unset is nil. */
#define gem_set_local(request, name, value) gem_set_local_with(request, name, GEM_VALUE(value))
void gem_set_local_with(gem_request *request, const char *name, gem_value value);
gem_value gem_local(gem_request *request, const char *name);

#endif

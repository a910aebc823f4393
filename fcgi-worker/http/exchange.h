/* One request's life as the gem drives it: parsed once, attempted any number of times, answered once. */
#ifndef FCGI_WORKER_HTTP_EXCHANGE_H
#define FCGI_WORKER_HTTP_EXCHANGE_H

#include <gempool/reply.h>

#include "fcgi-worker/fastcgi/transport.h"
#include "fcgi-worker/http/router.h"

/*
 * Parses and routes a request. It needs no session and never raises. The result is a talloc context. Once
 * the source has been ended, only request_response and request_take_action may be called.
 */
gem_request *request_new(TALLOC_CTX *owner, const struct fcgi_request *source, const struct router *router,
                         size_t body_limit);

/* What router_add was given, or NULL when the request is already answered: 400, 404, 405 or 413. */
void *request_route(const gem_request *request);

/* A FastCGI parameter, such as REQUEST_ID, or NULL. It lasts as long as the source. */
const char *request_variable(const gem_request *request, const char *name);

/*
 * Forgets the reply and actions of any earlier attempt, and runs the handler. False if it refused: the reply
 * is then the refusal, and there are no actions. Exceptions and other escapes pass through.
 */
bool request_run(gem_request *request, void (*handler)(gem_request *));

/* The request whose attempt or after-commit action this thread is running, or NULL. Async-signal-safe. */
void request_set_running(const gem_request *request);
const gem_request *request_running(void);

/* Has the log treat a text as a password of the running request, if there is one, for as long as that lasts.
 */
void request_note_password(const char *password);

/* Replaces the reply with {"error":"message"} and drops the actions. It needs no session. */
void request_fail(gem_request *request, int status, const char *message);

/*
 * The whole CGI response. It lasts as long as the request, unless request_run or request_fail replaces the
 * reply. It needs no session and never raises.
 */
struct slice request_response(gem_request *request);

/* Makes the reply final, and hands out the next after-commit action, once. False when none is left. */
bool request_take_action(gem_request *request, gem_callback **run, void **data);

#endif

/* Requests made without a web server, for the tests of routes, parameters and replies. */
#ifndef TESTS_FCGI_WORKER_EXCHANGE_H
#define TESTS_FCGI_WORKER_EXCHANGE_H

#include "fcgi-worker/http/exchange.h"
#include "tests/support/suite.h"

#define FORM "CONTENT_TYPE=application/x-www-form-urlencoded"
#define JSON "CONTENT_TYPE=application/json"

/* What make_request routes with. Unless a test sets it, it has POST /, GET / and POST /items/:id. */
extern struct router *test_router;

/* line is "METHOD URI". variables is NULL, or "NAME=value"s and then NULL. */
gem_request *make_request(const char *line, const char *body, const char *const *variables);
#define REQUEST(line) make_request(line, "", NULL)
#define REQUEST_WITH(line, body, ...) make_request(line, body, (const char *const[]){__VA_ARGS__, NULL})

/* Frees what the last request was made from, as sending the reply does. */
void end_source(void);

/* Gives the thread temporary object space without a session. */
void use_space(size_t size);

/* The request's response as it stands; that after running a handler; and the body of one. */
char *response_of(gem_request *request);
char *run(gem_request *request, void (*handler)(gem_request *));
const char *body_of(const char *response);

/* Runs a handler that must raise, and returns "Class: message". */
char *raised_by(gem_request *request, void (*handler)(gem_request *));

#endif

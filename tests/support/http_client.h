/* A kept-alive HTTP client for loopback, and load from many of them. It never retries a request. */
#ifndef TESTS_SUPPORT_HTTP_CLIENT_H
#define TESTS_SUPPORT_HTTP_CLIENT_H

#include <stdatomic.h>

#include "tests/support/suite.h"

struct http_client;

/* Its strings last until the client's next request. */
struct http_reply {
    int status; /* 0 if the connection failed, or gave no whole reply in 30 seconds */
    const char *head;
    const char *body;
    size_t size;
};

/* A client in test_context(). The functions that take one may be called from any one thread. */
struct http_client *http_client_new(int port);

/* line is "METHOD /path". headers is "" or whole lines; without any, a body is sent as a form. */
void http_send(struct http_client *client, const char *line, const char *headers, const char *body);
struct http_reply http_receive(struct http_client *client);

/* Both steps, for a request with no body, whose line is made as by printf. */
struct http_reply http_ask(struct http_client *client, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* Fails the test unless the status is 200. Returns the body. */
const char *http_ok(struct http_reply reply);

/* The integer after "name": in JSON text, or -1. */
long number_in_text(const char *text, const char *name);

struct load;

/* Makes one request, in its own thread, and reports with load_fail if the reply is wrong. */
typedef void load_step(struct load *load, struct http_client *client, unsigned *seed);

/* Takes steps on that many connections at once, until limit have been taken or it is stopped. */
struct load *load_start(int port, int connections, long limit, load_step *step);

void load_fail(struct load *load, struct http_reply reply);

/* Waits until this many more steps have been taken. */
void load_await(struct load *load, long steps);

/* Lets it reach its limit, or stops it early. Both fail the test if a step failed, and count the steps. */
long load_finish(struct load *load);
long load_stop(struct load *load);

#endif

/* A client of the site under test that keeps its web session's cookie, as a browser would. */
#ifndef TESTS_SITES_VISITOR_H
#define TESTS_SITES_VISITOR_H

#include "tests/system/site.h"

struct visitor {
    struct http_client *client;
    const char *cookie; /* "NAME=ID", or "" */
};

/* Starts tests/sites/club.c as the site. */
void serve_club(int gems, const char *const *settings);

/* The same, with a clock that stands at the present until the test moves it. */
void serve_club_with_clock(int gems, const char *const *settings);
void club_advance_clock(int64_t ms);

struct visitor *visitor_new(void);

/* Another with the same cookie, on a connection of its own. */
struct visitor *visitor_copy(const struct visitor *visitor);

/* line is "METHOD /path", headers is "" or whole lines, and the body is a form unless they say otherwise. */
void visitor_send(struct visitor *visitor, const char *line, const char *headers, const char *body);
struct http_reply visitor_receive(struct visitor *visitor);
struct http_reply visit_with(struct visitor *visitor, const char *line, const char *headers,
                             const char *body);
struct http_reply visit(struct visitor *visitor, const char *line);

/* The member "value" of a reply that must be 200. */
long value_of(struct http_reply reply);

/* Sends a request straight to one gem, and returns the connection. */
int visitor_send_to(const struct visitor *visitor, int gem, const char *line);

/* Kills the supervisor, the stone and the gems with SIGKILL, and starts the site again. */
void kill_and_restart_site(void);

#endif

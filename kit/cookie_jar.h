/* A visitor's cookies, kept by the rules of RFC 6265 for one host, to which even Secure ones are sent. */
#ifndef KIT_COOKIE_JAR_H
#define KIT_COOKIE_JAR_H

#include "db/core/buffer.h"

struct jar;

struct jar *jar_new(TALLOC_CTX *owner);

/* Takes the value of a Set-Cookie header, from the reply to a request for that target. */
void jar_take(struct jar *jar, const char *header, const char *target, int64_t now_ms);

/* The value of the Cookie header for a request, hung from owner; NULL if there is nothing to send. */
char *jar_header(const struct jar *jar, TALLOC_CTX *owner, const char *target, int64_t now_ms);

/* The value of a live cookie of that name, or NULL. */
const char *jar_find(const struct jar *jar, const char *name, int64_t now_ms);

#endif

/*
 * A request's questions about passwords. It waits for each answer, and keeps it for later attempts. A
 * question that cannot be put escapes, with the request's context as its tag.
 */
#ifndef FCGI_WORKER_PASSWORDS_PASSWORDS_H
#define FCGI_WORKER_PASSWORDS_PASSWORDS_H

#include "db/core/loop.h"
#include "fcgi-worker/web/request_context.h"

/* Call it before the first request. The hasher starts with the first question, and stops with the owner. */
void passwords_start(TALLOC_CTX *owner, struct loop *loop);

struct password_refusal {
    int status;
    const char *message;
    int64_t retry_ms; /* for Retry-After, or 0 */
};

/* Why this attempt's handler escaped, or NULL if it did not. */
const struct password_refusal *passwords_refusal(const struct request_context *context);

/* Before a handler runs; and after it has returned, while the reply can still change. */
void passwords_begin_handler(const struct request_context *context);
void passwords_end_handler(const struct request_context *context);

#endif

/* Idempotency-Key: a client's own name for a request, so that it can safely send it again. */
#ifndef FCGI_WORKER_REQUESTS_IDEMPOTENCY_H
#define FCGI_WORKER_REQUESTS_IDEMPOTENCY_H

#include "fcgi-worker/web/request_context.h"

struct idempotency;

/*
 * Gives NULL in *result for a request that has no key or whose method is safe. On false the key is malformed,
 * and the request has its reply.
 */
bool idempotency_read(const struct request_context *context, struct idempotency **result);

/* What is stored under a request's key. */
struct first_use {
    bool exists;
    bool answered_by_middleware; /* its handler did not run */
    /* In temporary object space. Its data is NULL unless this is the same request, with the same credentials.
     */
    struct slice response;
};

/* These two run in the request's transaction. */
struct first_use idempotency_find(const struct idempotency *idempotency,
                                  const struct request_context *context);
void idempotency_store(const struct idempotency *idempotency, const struct request_context *context,
                       bool by_middleware);

#endif

/* Idempotency-Key: a client's own name for a request, so that it can safely send it again. */
#ifndef FCGI_WORKER_SERVER_IDEMPOTENCY_H
#define FCGI_WORKER_SERVER_IDEMPOTENCY_H

#include "fcgi-worker/server/visit.h"

struct idempotency;

/*
 * Gives NULL in *result for a request that has no key or whose method is safe. On false the key is malformed,
 * and the request has its reply.
 */
bool idempotency_read(const struct visit *visit, struct idempotency **result);

enum arrival {
    ARRIVAL_FIRST,
    ARRIVAL_REPEAT, /* *response is the first one's reply, in temporary object space */
    ARRIVAL_REFUSED /* the key was another request's, and this one has its reply */
};

/* These two run in the request's transaction. */
enum arrival idempotency_check(const struct idempotency *idempotency, const struct visit *visit,
                               struct slice *response);
void idempotency_store(const struct idempotency *idempotency, const struct visit *visit);

#endif

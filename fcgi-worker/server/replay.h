/*
 * When a gem dies with a request, nginx sends it to another, unless its method is POST, PATCH or LOCK. So a
 * write by any other method stores its reply under nginx's request id, in the same commit, and a duplicate
 * gets that reply in place of a second run (invariant 4).
 */
#ifndef FCGI_WORKER_SERVER_REPLAY_H
#define FCGI_WORKER_SERVER_REPLAY_H

#include "fcgi-worker/server/runner.h"

/* Whether a request with this method and id, which may be NULL, can arrive twice. */
bool replay_possible(const char *method, const char *id);

/* In the request's transaction: the stored reply, in temporary object space; its data is NULL if there is
 * none. */
struct slice replay_find(const char *id);
void replay_store(const char *id, struct slice response, int64_t keep_ms);

/* Deletes stored replies as they expire, until it is freed. The runner must be idle by then. */
TALLOC_CTX *replay_start_expiry(TALLOC_CTX *owner, struct loop *loop, struct runner *runner);

#endif

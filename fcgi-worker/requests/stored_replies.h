/*
 * When a gem dies with a request, nginx sends it to another, unless its method is POST, PATCH or LOCK. So a
 * write by any other method stores its reply under nginx's request id, in the same commit, and a duplicate
 * gets that reply in place of a second run (invariant 4).
 */
#ifndef FCGI_WORKER_REQUESTS_STORED_REPLIES_H
#define FCGI_WORKER_REQUESTS_STORED_REPLIES_H

#include <gempool/request.h>

#include "fcgi-worker/app/launch.h"
#include "fcgi-worker/scheduler/runner.h"

/*
 * Where a reply is filed, and what it is encrypted with: it may hold a web session's id, which the repository
 * must not. Both are hashed from what the sender of a duplicate knows.
 */
struct stored_reply_key {
    uint8_t subkey[17];
    uint8_t secret[32];
};

/* Whether a request with this method and id, which may be NULL, can arrive twice. */
bool request_can_arrive_twice(const char *method, const char *id);

/*
 * How long to keep the reply to a request with this timeout: until nginx has stopped retrying, and the last
 * gem that it asked has given up.
 */
int64_t stored_reply_lifetime(const gem_request *request, const struct launch *launch, int64_t timeout_ms);

/*
 * Whether the reply to an earlier delivery could have expired by now. That happens to a request that lay in
 * the socket of a frozen host, while nginx went on to another.
 */
bool stored_reply_may_have_expired(const gem_request *request, int64_t lifetime_ms);

/* From nginx's request id, and from an Idempotency-Key. */
void stored_reply_key_of_request(struct stored_reply_key *key, const char *id);
void stored_reply_key_of_client(struct stored_reply_key *key, const char *application, struct slice name);

/* In the request's transaction: what was stored, in temporary object space. Its data is NULL for nothing. */
struct slice stored_reply_find(const struct stored_reply_key *key);
void stored_reply_put(const struct stored_reply_key *key, struct slice reply, int64_t keep_ms);

/* Deletes stored replies as they expire, until it is freed. The runner must be idle by then. */
TALLOC_CTX *stored_replies_start_expiry(TALLOC_CTX *owner, struct runner *runner);

#endif

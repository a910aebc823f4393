/*
 * Counts the gems that have died in the handler of one request. nginx is told to retry only once, but it does
 * not count a failure on a kept-alive connection, and would carry a fatal request to every gem in turn.
 */
#ifndef FCGI_WORKER_REQUESTS_CASUALTIES_H
#define FCGI_WORKER_REQUESTS_CASUALTIES_H

#include "fcgi-worker/requests/stored_replies.h"

enum {
    /* The first death may have had nothing to do with the request. */
    CASUALTY_LIMIT = 2
};

/* What a gem knows of one request's earlier deliveries. */
struct casualties {
    uint64_t id;
    uint64_t earlier; /* its entry as it was found, or 0 */
    _Atomic uint64_t *entry;
};

/* Call it once, when the gem is about to serve, and before the rest. */
void casualties_note_start(const struct launch *launch);

struct casualties casualties_of(const struct stored_reply_key *key);

/* How many gems began its handler and have not come out of it. */
int casualties_count(const struct casualties *casualties);

/* Whether there is such a gem, and no gem has started since it began. */
bool casualties_await_replacement(const struct casualties *casualties);

/* Around each run of the handler. While the handler waits it is not counted: it cannot be killing the gem. */
void casualties_enter(struct casualties *casualties);
void casualties_leave(void);

#endif

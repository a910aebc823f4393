/* What a web request does inside its transaction, each time that it is run. */
#ifndef FCGI_WORKER_REQUESTS_WEB_ATTEMPT_H
#define FCGI_WORKER_REQUESTS_WEB_ATTEMPT_H

#include "fcgi-worker/requests/casualties.h"
#include "fcgi-worker/requests/idempotency.h"
#include "fcgi-worker/scheduler/job.h"

/* What the latest attempt found. */
enum finding {
    FOUND_NOTHING_YET, /* not even whether the request has been done before */
    FOUND_REPEAT,      /* it has: `stored` is the reply, unless the middleware refused */
    FOUND_TOO_EARLY,   /* what its sequel waits for is not ready */
    FOUND_NEW          /* so its handler or sequel ran */
};

struct web_job {
    struct job job;
    LIST_ENTRY(web_job) link;
    gem_request *request;
    struct request_context context;

    const struct stored_reply_key *replay_key; /* NULL unless nginx may send it again */
    struct casualties casualties;
    struct idempotency *idempotency; /* NULL without a key */
    struct first_use first_use;

    struct sequel sequel; /* it runs in place of the handler, once that has committed */
    struct slice interim; /* the handler's reply, for if the sequel comes to nothing */

    enum finding finding;
    struct slice stored; /* a reply to send in place of the request's own */
};

/* For struct job_kind. */
bool web_attempt(struct job *job);
void web_fail(struct job *job, const gem_exception *exception);
void web_describe(const struct job *job, char *text, size_t size);

/* Logs a warning, and makes it the reply. */
void web_give_up(struct web_job *web, int status, const char *message);

#endif

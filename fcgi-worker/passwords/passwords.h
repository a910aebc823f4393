/*
 * A request's questions about passwords. One that has no answer yet escapes, with its context as its tag, for
 * the web job to have it answered and run the handler again.
 */
#ifndef FCGI_WORKER_PASSWORDS_PASSWORDS_H
#define FCGI_WORKER_PASSWORDS_PASSWORDS_H

#include "fcgi-worker/passwords/hasher.h"
#include "fcgi-worker/web/request_context.h"

/* After that escape: the question, which lacks its deadline and callback. */
struct hashing *passwords_question(const struct request_context *context);

/* Takes it back from the hasher. If it is answered, it is kept for all later attempts. */
void passwords_remember(struct request_context *context, struct hashing *hashing);

/* After a handler has returned, and while the reply can still change. */
void passwords_end_handler(const struct request_context *context);

#endif

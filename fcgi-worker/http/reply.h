/* The checks that every change to a reply goes through, for the files of this folder. */
#ifndef FCGI_WORKER_HTTP_REPLY_H
#define FCGI_WORKER_HTTP_REPLY_H

#include <gempool/reply.h>

#include "fcgi-worker/http/response.h"

enum {
    REPLY_BODY_LIMIT = 128 << 20
};

static inline void require(const void *argument, const char *what)
{
    if (argument == NULL)
        gem_raise(GEM_USAGE_ERROR, "%s cannot be NULL", what);
}

/* The response, about to change. Raises UsageError unless the handler is running. */
struct response *reply_change(gem_request *request);

/* Adds a checked header in place of a line, which may be empty. Raises LimitError if it does not fit. */
void reply_replace_header(struct response *response, struct slice line, const char *name, const char *value);

/* Copies the body. The type, which must be a constant, gives way to a Content-Type header. */
void reply_set_body(gem_request *request, const char *type, struct slice body);

#endif

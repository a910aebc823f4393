/* The parser of the Cookie header. */
#ifndef FCGI_WORKER_HTTP_COOKIE_H
#define FCGI_WORKER_HTTP_COOKIE_H

#include <gempool/cookie.h>

#include "db/core/buffer.h"

/*
 * Takes the next cookie off a header; false if there is none. The value loses its quotes, but is not decoded.
 * Async-signal-safe.
 */
bool cookie_take(struct slice *header, struct slice *name, struct slice *value);

/* The first value under the name, as UTF-8 that hangs from owner, or NULL. The header may be any bytes. */
char *cookie_find(TALLOC_CTX *owner, struct slice header, const char *name);

#endif

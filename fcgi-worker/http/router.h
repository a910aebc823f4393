/* The table of routes: which one answers a method and a path. */
#ifndef FCGI_WORKER_HTTP_ROUTER_H
#define FCGI_WORKER_HTTP_ROUTER_H

#include "db/core/buffer.h"
#include "fcgi-worker/http/url.h"

struct router;

/* prefix is the path that the routes are mounted under. NULL, "" and "/" mean none. */
struct router *router_new(TALLOC_CTX *owner, const char *prefix);

/*
 * Adds a route, which is any pointer but NULL. A pattern's segments are literals, `:name` for one segment
 * that is not empty, and lastly `*name` for all the rest. Where several match, the leftmost difference
 * decides, in that order. Raises UsageError for a malformed method or pattern, and for a duplicate.
 */
void router_add(struct router *router, const char *method, const char *pattern, void *route);

/* "" or a path with no slash at its end. */
const char *router_prefix(const struct router *router);

/*
 * The route for a path whose prefix is already off, or NULL. HEAD falls back on GET. Adds the path's
 * parameters to fields, with their values hanging from fields->owner.
 */
void *router_find(const struct router *router, const char *method, const struct path *path,
                  struct buffer *fields);

/* The methods that have a route for the path, as the value of an Allow header, or NULL if none has. */
char *router_allowed(TALLOC_CTX *owner, const struct router *router, const struct path *path);

#endif

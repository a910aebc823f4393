/* Filling a linked template, in the current session's view. */
#ifndef FCGI_WORKER_TEMPLATES_RENDER_H
#define FCGI_WORKER_TEMPLATES_RENDER_H

#include "fcgi-worker/templates/parse.h"

struct filling {
    const struct template *template;
    gem_value data;
    bool escapes;
    bool for_lua;         /* positions count from 1, and bytes may be text */
    gem_request *request; /* or NULL */
    const char *prefix;
    struct buffer output;
};

/* Adds to the output, which must fit in temporary object space but is not counted in it. It may raise. */
void template_fill(struct filling *filling);

#endif

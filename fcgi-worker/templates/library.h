/*
 * An application's templates, by name. Nothing here needs a session or raises: a function that can fail
 * returns NULL, or a message that hangs from the library. Once linked it never changes, so threads share it.
 */
#ifndef FCGI_WORKER_TEMPLATES_LIBRARY_H
#define FCGI_WORKER_TEMPLATES_LIBRARY_H

#include "fcgi-worker/templates/parse.h"

struct library;

struct library *library_new(TALLOC_CTX *owner);

const char *library_add(struct library *library, const char *name, struct slice text);
const char *library_add_source(struct library *library, const char *name, gem_template_source *source);

/* Points each partial, layout and {{@name}} at what it names. */
const char *library_link(struct library *library);

/* NULL if there is none. */
const struct template *library_find(const struct library *library, const char *name);

/* From the last dot of its name, or "". */
const char *template_extension(const struct template *template);

#endif

/* Decoding of paths, queries and forms. */
#ifndef FCGI_WORKER_HTTP_URL_H
#define FCGI_WORKER_HTTP_URL_H

#include "fcgi-worker/http/text.h"

enum {
    SEGMENT_LIMIT = 64,
    FIELD_LIMIT = 1000
};

#define REPLACEMENT_CHARACTER "\xef\xbf\xbd"

/* The problems that the decoders return past those limits. */
extern const char too_many_segments[], too_many_fields[];

/* A decoded path. An escaped slash is inside its segment, so the text alone does not give the segments. */
struct path {
    const char *text;
    bool repaired; /* it was not UTF-8, and has U+FFFD in place of some bytes */
    size_t count;
    struct slice segments[SEGMENT_LIMIT]; /* within text; "/" has one, which is empty */
};

/* A list of fields is a buffer of these. */
struct field {
    const char *name;
    const char *value;
};

/* A field has this very pointer in place of binary data, such as text with a NUL. Reading it is refused. */
extern const char value_not_text[];

/* A copy, with U+FFFD for what is not UTF-8, as a browser would decode it; or value_not_text. */
const char *field_text(TALLOC_CTX *owner, struct slice bytes);

/*
 * These two return NULL, or what is wrong, as a phrase to follow "the path" or "the query". What they decode
 * is UTF-8 with no NUL, and hangs from owner or fields->owner. A % that begins no escape is itself.
 */
const char *path_decode(TALLOC_CTX *owner, struct slice raw, struct path *path);
const char *fields_decode(struct slice raw, struct buffer *fields);

/*
 * Decodes one piece strictly: a stray %, a NUL or bad UTF-8 is a problem. It goes to *to, which moves on by
 * raw.size at most. plus is what '+' stands for.
 */
const char *percent_decode(struct slice raw, char plus, char **to);

/* Escapes every byte that is not in kept. False if the result and its NUL do not fit in space. */
bool percent_encode(struct slice text, const char *kept, char *out, size_t space);

/* Takes the prefix's segments off the front. False if the path is not under it. */
bool path_strip(struct path *path, const char *prefix);

void fields_add(struct buffer *fields, const char *name, const char *value);

/* The first value under the name, or NULL. */
const char *fields_find(const struct buffer *fields, const char *name);

#endif

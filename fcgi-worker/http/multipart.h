/* The parser of multipart/form-data (RFC 7578). It needs no session and never raises. */
#ifndef FCGI_WORKER_HTTP_MULTIPART_H
#define FCGI_WORKER_HTTP_MULTIPART_H

#include "fcgi-worker/http/url.h"

enum {
    PART_HEADERS_LIMIT = 8192,
    FILE_NAME_LIMIT = 255
};

/* A part that is a file. Its strings are UTF-8. */
struct upload {
    const char *field;
    const char *name;
    const char *type;
    size_t offset; /* of its bytes, in the body */
    size_t size;
};

/* The problem that multipart_decode returns for a part's headers past their limit. */
extern const char part_headers_too_long[];

/*
 * Adds the parts that are text to fields, and the files to uploads; their strings hang from fields->owner.
 * Returns NULL, or what is wrong, as a phrase to follow "the form".
 */
const char *multipart_decode(struct slice body, const char *content_type, struct buffer *fields,
                             struct buffer *uploads);

#endif

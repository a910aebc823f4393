/* A reply as data, and its form as a CGI response. Nothing here needs a session or raises. */
#ifndef FCGI_WORKER_HTTP_RESPONSE_H
#define FCGI_WORKER_HTTP_RESPONSE_H

#include <stdbool.h>

#include "db/core/buffer.h"
#include "fcgi-worker/http/json.h"
#include "fcgi-worker/http/json_members.h"

#define TYPE_JSON "application/json"
#define TYPE_TEXT "text/plain; charset=utf-8"

struct response {
    int status;            /* 0 until it is set */
    struct buffer headers; /* whole lines */
    struct buffer lasting; /* the lines that are sent in place of headers if an error replaces the reply */
    const char *body_type; /* the Content-Type unless headers has one; NULL while there is no body */
    bool open_object;      /* the body is a JSON object that may take more members */
    struct json_keys keys; /* of that object */
    struct buffer body;
    struct buffer rendered; /* empty whenever the rest has changed */
};

/* A response as it was, in one allocation, or none if it was empty. */
struct saved_response {
    int status;
    const char *body_type;
    bool open_object;
    size_t lasting_size;
    size_t headers_size;
    struct buffer bytes; /* the headers, and then the body */
};

void response_init(struct response *response, TALLOC_CTX *owner);
void response_clear(struct response *response);

/*
 * Replaces everything with the lasting headers and {"error":"message"}. A long message is cut, and made valid
 * UTF-8.
 */
void response_set_error(struct response *response, int status, const char *message);

/* Restoring keeps the lasting headers that were added meanwhile, as an error would. */
struct saved_response response_save(const struct response *response);
void response_restore(struct response *response, const struct saved_response *saved);
void response_forget_saved(struct saved_response *saved);

/*
 * These do not check the name or the value. The second's header is sent only if an error replaces the reply.
 */
void response_add_header(struct response *response, const char *name, const char *value);
void response_add_lasting(struct response *response, const char *name, const char *value);

/* The first whole line with this name, or an empty one; and removing such a line. */
struct slice response_header_line(const struct response *response, const char *name);
void response_remove_line(struct response *response, struct slice line);

/* The CGI response, which lasts until the reply changes. For HEAD, it has the length but not the body. */
struct slice response_render(struct response *response, bool head);

#endif

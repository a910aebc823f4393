/* The inside of a gem_request, for the files of this folder. */
#ifndef FCGI_WORKER_HTTP_REQUEST_H
#define FCGI_WORKER_HTTP_REQUEST_H

#include <gempool/password.h>
#include <jansson.h>

#include "fcgi-worker/http/exchange.h"
#include "fcgi-worker/http/response.h"

struct action {
    gem_callback *run;
    void *data;
};

/* Why a query or a body gave no parameters. The request is refused only if the handler needs them. */
struct undecoded {
    int status;
    const char *message; /* NULL if it was decoded */
};

struct gem_request {
    /* The transport's memory, until request_keep_source copies it. */
    char **variables;
    struct slice body;
    bool variables_kept;
    bool body_kept;

    const struct router *router;
    void *route;
    const char *method;
    const char *path;
    struct buffer fields; /* from the path and a form */
    size_t path_fields;   /* the bytes of those that the path gave */
    bool path_repaired;   /* see struct path */
    struct buffer uploads;
    struct buffer query;
    json_t *json;          /* the body, if it is JSON */
    bool is_form;          /* its Content-Type says so, and it is not JSON */
    bool body_ignored;     /* there is a body, and it gave no parameters */
    struct buffer texts;   /* fields: the JSON numbers that have been asked for as text */
    struct buffer headers; /* fields: the headers that have been asked for */
    struct buffer cookies; /* fields: the cookies that have been asked for */
    const char *address;   /* once it has been asked for */
    bool notes_reads;      /* set by the gem, if it needs names_read */
    struct buffer
        names_read; /* each header asked for, sent or not, with its NUL; a cookie has "=" in front */
    struct undecoded bad_query;
    struct undecoded bad_body;
    /* What any attempt has hashed or verified, for the log to mask. A signal handler may read them. */
    char *_Atomic passwords[GEM_PASSWORDS_PER_REQUEST + 1];
    void *job; /* the gem's job for this request */

    /* These belong to one attempt. */
    bool in_handler;
    struct response response;
    struct buffer draft; /* JSON being written, which joins the body only if all of it can be */
    size_t charged;      /* to temporary object space, for the body and the draft */
    struct buffer actions;
    size_t actions_taken;
    int refusal_status;
    char *refusal;
};

/* As gem_request_header and gem_cookie, but the name is not noted as one that the application read. */
const char *request_header(gem_request *request, const char *name);
const char *request_cookie(gem_request *request, const char *name);

/* Adds to names_read, once. The prefix is "" or "=". */
void request_note_read(gem_request *request, const char *prefix, const char *name);

/* Copies what is still the transport's, since actions run after the reply has freed it. */
void request_keep_source(gem_request *request);

#endif

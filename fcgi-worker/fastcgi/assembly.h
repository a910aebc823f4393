/* The protocol's state on one connection: gathers a request from its records. It does no I/O. */
#ifndef FCGI_WORKER_FASTCGI_ASSEMBLY_H
#define FCGI_WORKER_FASTCGI_ASSEMBLY_H

#include "fcgi-worker/fastcgi/record.h"
#include "fcgi-worker/fastcgi/transport.h"

enum assembly_stage {
    STAGE_BETWEEN,
    STAGE_PARAMS,
    STAGE_BODY,
    STAGE_DISCARDING /* the rest of a body that is over the limit */
};

/* Start one with limits, and the owners of its buffers, set. */
struct assembly {
    const struct fcgi_limits *limits;
    enum assembly_stage stage;
    uint16_t id;
    bool keep_connection;
    bool finished; /* the connection's last request needs no more input */
    size_t declared_length;
    struct buffer params;
    struct buffer body;
    const char *problem;
};

enum assembly_result {
    ASSEMBLY_MORE,
    ASSEMBLY_COMPLETE,  /* params, which are checked, and body hold a request */
    ASSEMBLY_TOO_LARGE, /* params hold a request whose body is over the limit */
    ASSEMBLY_MALFORMED  /* problem says how */
};

/* Takes the next record. What the protocol answers by itself is added to output. */
enum assembly_result assembly_add(struct assembly *assembly, const struct fcgi_record *record,
                                  struct buffer *output);

/* The most that the body will take, if this record is the first to add to it; otherwise 0. */
size_t assembly_body_wanted(const struct assembly *assembly, const struct fcgi_record *record);

/*
 * Whether the input is exactly one sound request in the plain shape that nginx sends, between two others. If
 * so, it sets id, keep_connection and finished, and gives the size of the body, but stores nothing.
 */
bool assembly_is_whole(struct assembly *assembly, struct slice input, size_t *body_size);

#endif

/* FastCGI's framing, as far as is needed to check it before libfcgi sees it. */
#ifndef FCGI_WORKER_FASTCGI_RECORD_H
#define FCGI_WORKER_FASTCGI_RECORD_H

#include <fastcgi.h>
#include <stdbool.h>

#include "db/core/buffer.h"

#define LENGTH_UNDECLARED SIZE_MAX

struct fcgi_record {
    uint8_t version;
    uint8_t type;
    uint16_t id;
    struct slice content;
};

/* Takes one record, with its padding, off the front of the input. False if it is not all there. */
bool fcgi_record_take(struct slice *input, struct fcgi_record *record);

/* Takes one name and value off the front of the input. False if they are not all there. */
bool fcgi_pair_take(struct slice *input, struct slice *name, struct slice *value);

/* Checks a request's parameters and finds their CONTENT_LENGTH. Returns NULL, or what is wrong. */
const char *fcgi_params_check(struct slice params, size_t *declared_length);

void fcgi_record_add(struct buffer *output, uint8_t type, uint16_t id, struct slice content);

/* Adds as many records as the content needs, and the empty one that ends a stream. */
void fcgi_stream_add(struct buffer *output, uint8_t type, uint16_t id, struct slice content);

void fcgi_end_add(struct buffer *output, uint16_t id, uint8_t protocol_status);

#endif

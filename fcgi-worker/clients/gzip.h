/* Uncompresses the body of a response. */
#ifndef FCGI_WORKER_CLIENTS_GZIP_H
#define FCGI_WORKER_CLIENTS_GZIP_H

#include <stdbool.h>

#include "db/core/buffer.h"

/*
 * Adds what a gzip or zlib body holds to a buffer. Returns false if that would pass limit bytes, and raises
 * HttpError for a body that is damaged or cut short.
 */
bool gzip_uncompress(struct slice body, struct buffer *plain, size_t limit);

#endif

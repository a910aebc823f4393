/* The only calls into libfcgi, which blocks and trusts its peer, and so is given only checked input. */
#ifndef FCGI_WORKER_FASTCGI_LIBFCGI_H
#define FCGI_WORKER_FASTCGI_LIBFCGI_H

#include <fcgiapp.h>
#include <stdbool.h>

#include "db/core/buffer.h"

/* What fits libfcgi's 8 KB buffers with its framing, and so takes it one read or one write. */
enum {
    LIBFCGI_READ_LIMIT = 8184,
    LIBFCGI_WRITE_LIMIT = 8144
};

/* Initialises the library, leaving every signal's disposition as it was, and blocks SIGPIPE. */
void libfcgi_start(void);

/*
 * Reads a request that is waiting whole on a socket, and adds its body to body. On failure it returns false,
 * and *fd is -1 if the library has closed the socket.
 */
bool libfcgi_read(FCGX_Request *request, int *fd, size_t body_size, struct buffer *body);

/*
 * Decodes parameters that came in pieces, by way of a memfd that the caller keeps for it. False with errno.
 */
bool libfcgi_decode(FCGX_Request *request, int memfd, struct slice params);

/*
 * Moves the parameters of a request that was just read or decoded into store, and returns them as a vector
 * there. Only what libfcgi_write needs is left.
 */
char **libfcgi_take_params(FCGX_Request *request, struct buffer *store);

/* Writes a small response to the socket that libfcgi_read read. False if it did not all go at once. */
bool libfcgi_write(FCGX_Request *request, struct slice response);

/* Frees a request's streams and parameters, and closes nothing. Harmless on a zeroed or freed one. */
void libfcgi_free(FCGX_Request *request);

#endif

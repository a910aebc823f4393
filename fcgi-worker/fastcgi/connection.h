/* What the server (transport.c) and its connections (connection.c) know of each other. */
#ifndef FCGI_WORKER_FASTCGI_CONNECTION_H
#define FCGI_WORKER_FASTCGI_CONNECTION_H

#include <bsd/sys/queue.h>

#include "fcgi-worker/fastcgi/assembly.h"
#include "fcgi-worker/fastcgi/libfcgi.h"

struct fcgi_connection {
    struct fcgi_request request; /* first, so that a request's address is its connection's */
    struct fcgi_server *server;
    TAILQ_ENTRY(fcgi_connection) link;
    TAILQ_ENTRY(fcgi_connection) waiting_link;
    int fd; /* -1 once it is dead, and kept only for its request */
    struct watch *watch;
    struct assembly assembly;
    FCGX_Request library;
    struct buffer input;  /* read, and not yet given to the assembly */
    struct buffer params; /* of the request that is delivered */
    struct buffer output;
    size_t sent;        /* of output */
    size_t body_held;   /* its share of the server's held bytes, for the body */
    size_t output_held; /* and for the output */
    size_t wanted;      /* the bytes that it is waiting for */
    int64_t since;      /* when it became idle, or began this request or reply */
    int64_t progress;   /* when a byte last moved */
    int64_t arrived_us; /* when the delivered request was whole */
    bool delivered;     /* the application has its request */
    bool direct;        /* libfcgi read that request from the socket itself */
    bool waiting;
    bool has_records; /* input may hold whole records */
    bool fresh;       /* it has sent no request yet */
};

TAILQ_HEAD(fcgi_connections, fcgi_connection);

struct fcgi_server {
    struct loop *loop;
    struct fcgi_limits limits;
    fcgi_request_callback *on_request;
    void *data;
    int listen_fd;
    int memfd;
    struct watch *listener;
    struct timer *sweeper;
    struct fcgi_connections connections;
    struct fcgi_connections waiting; /* for memory, in order of arrival */
    size_t count;
    size_t held; /* bytes of large bodies and of unsent replies */
    bool closing_idle;
    int64_t next_warning;
};

/* Takes over an accepted, non-blocking socket. Freeing the connection closes it. */
struct fcgi_connection *fcgi_connection_new(struct fcgi_server *server, int fd);

/*
 * These three move a delivered request to another process. In the old process, the first adds the FastCGI
 * records that would deliver it again, and returns its socket, or -1 if that is closed. Once the new process
 * has the socket, the second ends the request with no reply. In the new process, the third takes the socket
 * over, as if the records had just been read from it.
 */
int fcgi_connection_restate(const struct fcgi_request *request, struct buffer *records);
void fcgi_connection_abandon(struct fcgi_request *request);
void fcgi_connection_adopt(struct fcgi_server *server, int fd, struct slice records);

/* Closes the socket, and frees the connection unless the application has its request. */
void fcgi_connection_close(struct fcgi_connection *connection);

/* Whether it is between requests, with nothing buffered either way. */
bool fcgi_connection_is_idle(const struct fcgi_connection *connection);

/* Whether the socket is ready for what the connection awaits, so that any delay is the gem's own. */
bool fcgi_connection_is_ready(const struct fcgi_connection *connection);

/* Does what the loop would when the socket is ready. It may free the connection. */
void fcgi_connection_attend(struct fcgi_connection *connection);

/* Has the server look at its connections' deadlines soon. */
void fcgi_server_sweep_soon(struct fcgi_server *server);

#endif

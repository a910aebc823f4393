/*
 * A FastCGI server on an event loop: many connections, whole requests in, whole replies out, never blocking.
 * Whatever a peer sends or fails to read costs only that peer its connection (invariant 8).
 */
#ifndef FCGI_WORKER_FASTCGI_TRANSPORT_H
#define FCGI_WORKER_FASTCGI_TRANSPORT_H

#include "db/core/buffer.h"
#include "db/core/loop.h"
#include "fcgi-worker/fastcgi/local_users.h"
#include "fcgi-worker/fastcgi/peers.h"

struct fcgi_server;

struct fcgi_limits {
    size_t body_limit;
    int max_connections; /* at the limit, a newcomer displaces the one that has been idle or slow longest */
    int64_t idle_ms;     /* a half-sent request or unread reply is dropped after this long without progress */
    const struct fcgi_peers *peers;  /* who may connect; NULL for anyone */
    const struct local_users *users; /* who of this host's users may; NULL for any */
};

/* It and what it points to last until fcgi_reply, even if its connection dies first. */
struct fcgi_request {
    char **params; /* "NAME=value", ending with NULL */
    struct slice body;
    bool body_too_large; /* the body is then empty */
};

typedef void fcgi_request_callback(void *data, struct fcgi_request *request);

/*
 * Serves a listening socket, which stays the caller's and may be shared with other processes. on_request is
 * called only from the loop, with a complete request; it may call anything here, but not free the server.
 * Freeing the server closes its connections and ends their requests.
 *
 * libfcgi writes without MSG_NOSIGNAL, so this blocks SIGPIPE in the calling thread. No disposition changes.
 */
struct fcgi_server *fcgi_server_new(TALLOC_CTX *owner, struct loop *loop, int listen_fd,
                                    struct fcgi_limits limits, fcgi_request_callback *on_request, void *data);

/* Ends a request with a CGI response, copying what cannot be sent now. Harmless if the client has gone. */
void fcgi_reply(struct fcgi_request *request, struct slice cgi_response);

/* Stops watching the listener, for good. The caller may then close it. */
void fcgi_server_stop_accepting(struct fcgi_server *server);

/*
 * Closes idle connections now, and each other one as it becomes idle. One that has only just been accepted
 * gets a moment to send its first request.
 */
void fcgi_server_close_idle(struct fcgi_server *server);

/* The open connections, and the dead ones whose request has not been ended. */
size_t fcgi_server_connections(const struct fcgi_server *server);

/*
 * For when the loop will never turn again: gives this response to each request that has not been delivered,
 * and closes the idle connections. It waits up to wait_ms for half-sent requests and replies, and accepts no
 * more.
 */
void fcgi_server_turn_away(struct fcgi_server *server, struct slice cgi_response, int wait_ms);

/* Writes a response of a few hundred bytes, and changes nothing. Safe in a signal handler. Then exit. */
void fcgi_reply_before_exit(const struct fcgi_request *request, struct slice cgi_response);

#endif

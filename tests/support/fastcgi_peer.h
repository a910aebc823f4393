/* The web server's side of FastCGI, byte by byte, sharing no code with the transport that it tests. */
#ifndef TESTS_SUPPORT_FASTCGI_PEER_H
#define TESTS_SUPPORT_FASTCGI_PEER_H

#include <fastcgi.h>

#include "db/core/buffer.h"
#include "tests/support/suite.h"

/* If set, it is called whenever a function here would wait: for a server that runs in the test's thread. */
extern void (*peer_pump)(void);

/* Empty bytes in test_context(), and ways to add to them. */
struct buffer peer_bytes(void);
void peer_add_record(struct buffer *bytes, int type, int id, const void *content, size_t size);
void peer_add_begin(struct buffer *bytes, int id, int role, bool keep_connection);
void peer_add_pair(struct buffer *bytes, const char *name_and_value);

/* Adds the records of a stream, but not the empty one that ends it. */
void peer_add_stream(struct buffer *bytes, int type, const void *content, size_t size);

/* A request with id 1 up to the end of its parameters, which are "NAME=value"s and then NULL. */
struct buffer peer_head(bool keep_connection, const char *const *params);
#define PEER_HEAD(keep, ...) peer_head(keep, (const char *const[]){__VA_ARGS__, NULL})

/* A whole request on a kept connection. */
struct buffer peer_request(const char *body, const char *const *params);
#define PEER_REQUEST(body, ...) peer_request(body, (const char *const[]){__VA_ARGS__, NULL})

/* Connects to a loopback port. */
int peer_connect(int port);

/* Sends it all. False if the other end closed first. */
bool peer_send(int fd, const void *data, size_t size);
#define PEER_SEND(fd, bytes) ck_assert(peer_send_bytes(fd, bytes))
bool peer_send_bytes(int fd, struct buffer bytes);

struct peer_reply {
    int type; /* of the record that ended it: the first that is not FCGI_STDOUT; 0 if the connection closed */
    int id;
    uint8_t *content; /* of that record */
    size_t content_size;
    char *text; /* the output before it */
    size_t size;
};

struct peer_reply peer_read(int fd);

/* Sends a whole request, and returns the output of its reply. */
char *peer_ask(int fd, struct buffer request);

/* Without waiting: whether there is anything to read, and whether that is the end of the connection. */
bool peer_has_input(int fd);
bool peer_is_closed(int fd);

#endif

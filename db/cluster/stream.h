/*
 * A socket in the proxy's loop, buffered both ways, and between hosts under TLS 1.3. The cluster's key is a
 * pre-shared key, so each side proves that it has it, and there are no certificates. Nothing here blocks.
 */
#ifndef DB_CLUSTER_STREAM_H
#define DB_CLUSTER_STREAM_H

#include "db/cluster/config.h"
#include "db/core/buffer.h"
#include "db/core/loop.h"

enum {
    STREAM_BACKLOG_LIMIT = 256 << 10 /* unsent bytes, past which their source is not read (invariant 8) */
};

/* What a thread's streams share. */
struct network;

struct stream {
    struct buffer in;
    struct buffer out; /* call stream_flush after adding to it */
    bool paused;       /* nothing is read meanwhile */
    bool ended;        /* nothing more will arrive */
    bool wrong_key;
    const char *failure; /* why it ended */

    /* Called when bytes have come or gone, or it has ended. It may free the stream. */
    void (*on_event)(void *data);
    void *data;

    int fd;
    struct ssl_st *tls;
    struct watch *watch;
    bool deaf; /* the other side takes no more */
    bool wants_write;
};

/* The key must outlast it. */
struct network *network_new(TALLOC_CTX *owner, struct loop *loop, const struct cluster_key *key);

/*
 * Moves a new descriptor out of the numbers that Berkeley DB's select can take, which many sessions would
 * otherwise use up. -1 stays as it is.
 */
int descriptor_raise(int fd);

/* The first two take over a descriptor. The third may return a stream that has ended already. */
struct stream *stream_local(TALLOC_CTX *owner, struct network *network, int fd);
struct stream *stream_accept(TALLOC_CTX *owner, struct network *network, int fd);
struct stream *stream_connect(TALLOC_CTX *owner, struct network *network, const struct address *address);

void stream_flush(struct stream *stream);
void stream_pause(struct stream *stream, bool paused);

/* Sends a value as a line, and releases it. */
void stream_say(struct stream *stream, json_t *value);

/* The next line's value, or NULL. A line that is too long, or is not JSON, ends the stream. */
json_t *stream_hear(struct stream *stream);

/* Carries bytes each way between two streams, and frees owner when one has ended and been passed on. */
void streams_join(TALLOC_CTX *owner, struct stream *one, struct stream *other);

#endif

/* Moves bytes between buffers and sockets, through OpenSSL where there is a network between. */
#include "db/cluster/stream.h"

#include <errno.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <stdio.h>
#include <sys/select.h>
#include <unistd.h>

#include "db/core/log.h"

#define IDENTITY "gempool"

enum {
    READ_SIZE = 32 << 10,
    LINE_LIMIT = 16 << 10,
    /* A host that has vanished must give up its sessions' locks. */
    KEEPALIVE_SECONDS = 2,
    SILENCE_MS = 10000
};

struct network {
    struct loop *loop;
    const struct cluster_key *key;
    SSL_CTX *tls;
};

static unsigned give_key(SSL *tls, const char *identity, unsigned char *key, unsigned room)
{
    const struct network *network = SSL_CTX_get_app_data(SSL_get_SSL_CTX(tls));

    if (room < KEY_BYTES || identity == NULL || strcmp(identity, IDENTITY) != 0)
        return 0;
    memcpy(key, network->key->bytes, KEY_BYTES);
    return KEY_BYTES;
}

static unsigned offer_key(SSL *tls, const char *hint, char *identity, unsigned identity_room,
                          unsigned char *key, unsigned room)
{
    (void)hint;
    snprintf(identity, identity_room, IDENTITY);
    return give_key(tls, identity, key, room);
}

static int end_network(struct network *network)
{
    SSL_CTX_free(network->tls);
    return 0;
}

struct network *network_new(TALLOC_CTX *owner, struct loop *loop, const struct cluster_key *key)
{
    struct network *network = must(talloc(owner, struct network));
    SSL_CTX *tls = SSL_CTX_new(TLS_method());

    /* A key that is given this way goes with SHA-256. */
    if (tls == NULL || !SSL_CTX_set_min_proto_version(tls, TLS1_3_VERSION) ||
        !SSL_CTX_set_ciphersuites(tls, "TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256"))
        log_fatal("cannot set up TLS: %s", ERR_reason_error_string(ERR_get_error()));
    *network = (struct network){loop, key, tls};
    SSL_CTX_set_app_data(tls, network);
    SSL_CTX_set_psk_client_callback(tls, offer_key);
    SSL_CTX_set_psk_server_callback(tls, give_key);
    SSL_CTX_set_num_tickets(tls, 0);
    SSL_CTX_set_read_ahead(tls, 1);
    SSL_CTX_set_mode(tls, SSL_MODE_ENABLE_PARTIAL_WRITE | SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER);
    /* Messages carry their own sizes, so their reader notices a truncated stream without TLS's help. */
    SSL_CTX_set_options(tls, SSL_OP_IGNORE_UNEXPECTED_EOF);
    talloc_set_destructor(network, end_network);
    return network;
}

int descriptor_raise(int fd)
{
    int raised = fd >= 0 ? fcntl(fd, F_DUPFD_CLOEXEC, FD_SETSIZE) : -1;

    if (raised < 0)
        return fd;
    close(fd);
    return raised;
}

static void end(struct stream *stream, const char *failure)
{
    stream->ended = stream->deaf = true;
    stream->out.size = 0;
    if (stream->failure == NULL)
        stream->failure = failure;
    TALLOC_FREE(stream->watch);
}

/* Why a call moved no bytes, or NULL if it has only to wait. */
static const char *failure_of(struct stream *stream, ssize_t result)
{
    int kind = stream->tls != NULL ? SSL_get_error(stream->tls, (int)result) : SSL_ERROR_SYSCALL;

    stream->wants_write |= kind == SSL_ERROR_WANT_WRITE;
    if (kind == SSL_ERROR_WANT_READ || kind == SSL_ERROR_WANT_WRITE ||
        (stream->tls == NULL && result < 0 && (errno == EAGAIN || errno == EINTR)))
        return NULL;
    if (kind != SSL_ERROR_SSL)
        return kind == SSL_ERROR_SYSCALL && result < 0 && errno != 0 ? strerrordesc_np(errno) : "it hung up";

    int reason = ERR_GET_REASON(ERR_peek_error());
    ERR_clear_error();
    /* OpenSSL has answered a bad proof of the key with each of these two alerts. */
    stream->wrong_key |=
        !SSL_is_init_finished(stream->tls) &&
        (reason == SSL_R_BINDER_DOES_NOT_VERIFY || reason == SSL_R_SSLV3_ALERT_ILLEGAL_PARAMETER ||
         reason == SSL_R_TLSV1_ALERT_DECRYPT_ERROR);
    return stream->wrong_key                   ? "the key is wrong"
           : SSL_is_init_finished(stream->tls) ? "the connection was corrupted"
                                               : "it does not speak gempool's TLS";
}

static void receive(struct stream *stream)
{
    do {
        uint8_t *room = buffer_reserve(&stream->in, READ_SIZE);
        ssize_t size =
            stream->tls != NULL ? SSL_read(stream->tls, room, READ_SIZE) : read(stream->fd, room, READ_SIZE);
        if (size <= 0) {
            const char *failure = failure_of(stream, size);
            if (failure != NULL)
                end(stream, failure);
            return;
        }
        stream->in.size += (size_t)size;
        /* What OpenSSL has read ahead, epoll cannot see. */
    } while (stream->tls != NULL && SSL_has_pending(stream->tls));
}

void stream_flush(struct stream *stream)
{
    size_t sent = 0;

    while (!stream->deaf && sent < stream->out.size) {
        const uint8_t *from = stream->out.data + sent;
        size_t left = stream->out.size - sent;
        ssize_t size =
            stream->tls != NULL ? SSL_write(stream->tls, from, (int)left) : write(stream->fd, from, left);
        if (size <= 0) {
            /* Reading goes on: what the other side sent before it closed may still be there. */
            stream->failure = failure_of(stream, size);
            stream->deaf = stream->failure != NULL;
            stream->wants_write |= stream->tls == NULL && !stream->deaf;
            break;
        }
        sent += (size_t)size;
    }
    buffer_consume(&stream->out, stream->deaf ? stream->out.size : sent);
    if (stream->watch != NULL)
        watch_set(stream->watch,
                  (stream->paused ? 0 : EPOLLIN) | (stream->wants_write || stream->deaf ? EPOLLOUT : 0));
}

void stream_pause(struct stream *stream, bool paused)
{
    if (stream->paused != paused) {
        stream->paused = paused;
        stream_flush(stream);
    }
}

static void on_socket(void *data, uint32_t events)
{
    struct stream *stream = data;
    bool shaking_hands = stream->tls != NULL && !SSL_is_init_finished(stream->tls);
    size_t had = stream->in.size;

    stream->wants_write = false;
    if ((events & ~(uint32_t)EPOLLOUT) != 0 || shaking_hands || stream->deaf)
        receive(stream);
    if (stream->deaf && stream->in.size == had)
        end(stream, "it hung up");
    stream_flush(stream);
    stream->on_event(stream->data);
}

static int close_stream(struct stream *stream)
{
    talloc_free(stream->watch);
    SSL_free(stream->tls);
    if (stream->fd >= 0)
        close(stream->fd);
    return 0;
}

struct stream *stream_local(TALLOC_CTX *owner, struct network *network, int fd)
{
    struct stream *stream = must(talloc(owner, struct stream));

    *stream = (struct stream){.in.owner = stream, .out.owner = stream, .fd = fd};
    talloc_set_destructor(stream, close_stream);
    if (fd >= 0)
        stream->watch = loop_watch(stream, network->loop, fd, EPOLLIN, on_socket, stream);
    return stream;
}

struct stream *stream_accept(TALLOC_CTX *owner, struct network *network, int fd)
{
    struct stream *stream = stream_local(owner, network, fd);

    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    setsockopt(fd, SOL_SOCKET, SO_KEEPALIVE, &(int){1}, sizeof(int));
    setsockopt(fd, IPPROTO_TCP, TCP_KEEPIDLE, &(int){KEEPALIVE_SECONDS}, sizeof(int));
    setsockopt(fd, IPPROTO_TCP, TCP_KEEPINTVL, &(int){KEEPALIVE_SECONDS}, sizeof(int));
    setsockopt(fd, IPPROTO_TCP, TCP_USER_TIMEOUT, &(int){SILENCE_MS}, sizeof(int));
    stream->tls = must(SSL_new(network->tls));
    SSL_set_fd(stream->tls, fd);
    SSL_set_accept_state(stream->tls);
    return stream;
}

struct stream *stream_connect(TALLOC_CTX *owner, struct network *network, const struct address *address)
{
    int fd = address_connect(address);

    if (fd < 0) {
        const char *failure = strerrordesc_np(errno);
        struct stream *stream = stream_local(owner, network, -1);
        end(stream, failure);
        return stream;
    }

    struct stream *stream = stream_accept(owner, network, descriptor_raise(fd));
    SSL_set_connect_state(stream->tls);
    /* No authority is trusted, so a server that shows a certificate in place of the key fails. */
    SSL_set_verify(stream->tls, SSL_VERIFY_PEER, NULL);
    return stream;
}

static int add_text(const char *text, size_t size, void *buffer)
{
    buffer_add(buffer, text, size);
    return 0;
}

void stream_say(struct stream *stream, json_t *value)
{
    json_dump_callback(must(value), add_text, &stream->out, JSON_COMPACT);
    json_decref(value);
    buffer_add_byte(&stream->out, '\n');
    stream_flush(stream);
}

json_t *stream_hear(struct stream *stream)
{
    const uint8_t *line_end = stream->in.size > 0 ? memchr(stream->in.data, '\n', stream->in.size) : NULL;
    json_t *value = NULL;

    if (line_end != NULL) {
        size_t size = (size_t)(line_end - stream->in.data) + 1;
        value = json_loadb((const char *)stream->in.data, size, 0, NULL);
        buffer_consume(&stream->in, size);
    }
    if (value == NULL && (line_end != NULL || stream->in.size > LINE_LIMIT))
        end(stream, "it made no sense");
    return value;
}

struct tunnel {
    TALLOC_CTX *owner;
    struct stream *ends[2];
};

static void carry(void *data)
{
    const struct tunnel *tunnel = data;

    for (int side = 0; side < 2; side++) {
        struct stream *from = tunnel->ends[side];
        struct stream *to = tunnel->ends[!side];
        if (from->in.size > 0) {
            buffer_add(&to->out, from->in.data, from->in.size);
            from->in.size = 0;
            stream_flush(to);
        }
        if (from->ended && to->out.size == 0) {
            talloc_free(tunnel->owner);
            return;
        }
    }
    for (int side = 0; side < 2; side++)
        stream_pause(tunnel->ends[side], tunnel->ends[!side]->out.size > STREAM_BACKLOG_LIMIT);
}

void streams_join(TALLOC_CTX *owner, struct stream *one, struct stream *other)
{
    struct tunnel *tunnel = must(talloc(owner, struct tunnel));

    *tunnel = (struct tunnel){owner, {one, other}};
    one->on_event = other->on_event = carry;
    one->data = other->data = tunnel;
    carry(tunnel);
}

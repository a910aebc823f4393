/* Builds FastCGI records, and moves them over loopback sockets. */
#include "tests/support/fastcgi_peer.h"

#include <arpa/inet.h>
#include <errno.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/socket.h>

#include "db/core/clock.h"

void (*peer_pump)(void);

struct buffer peer_bytes(void)
{
    return (struct buffer){.owner = test_context()};
}

void peer_add_record(struct buffer *bytes, int type, int id, const void *content, size_t size)
{
    static const uint8_t zeros[8];
    uint8_t padding = (uint8_t)(-size & 7);
    uint8_t header[8] = {
        1, (uint8_t)type, (uint8_t)(id >> 8), (uint8_t)id, (uint8_t)(size >> 8), (uint8_t)size, padding, 0};

    buffer_add(bytes, header, sizeof header);
    buffer_add(bytes, content, size);
    buffer_add(bytes, zeros, padding);
}

void peer_add_begin(struct buffer *bytes, int id, int role, bool keep_connection)
{
    uint8_t body[8] = {0, (uint8_t)role, keep_connection};

    peer_add_record(bytes, FCGI_BEGIN_REQUEST, id, body, sizeof body);
}

static void add_length(struct buffer *bytes, size_t length)
{
    uint32_t long_form = htonl((uint32_t)length | 0x80000000U);

    if (length < 128)
        buffer_add_byte(bytes, (uint8_t)length);
    else
        buffer_add(bytes, &long_form, sizeof long_form);
}

void peer_add_pair(struct buffer *bytes, const char *name_and_value)
{
    size_t name_size = strcspn(name_and_value, "=");
    const char *value = name_and_value + name_size + 1;

    add_length(bytes, name_size);
    add_length(bytes, strlen(value));
    buffer_add(bytes, name_and_value, name_size);
    buffer_add_text(bytes, value);
}

void peer_add_stream(struct buffer *bytes, int type, const void *content, size_t size)
{
    for (size_t at = 0; at < size; at += 32768)
        peer_add_record(bytes, type, 1, (const char *)content + at, size - at < 32768 ? size - at : 32768);
}

struct buffer peer_head(bool keep_connection, const char *const *params)
{
    struct buffer bytes = peer_bytes();
    struct buffer pairs = peer_bytes();

    for (; *params != NULL; params++)
        peer_add_pair(&pairs, *params);
    peer_add_begin(&bytes, 1, FCGI_RESPONDER, keep_connection);
    peer_add_stream(&bytes, FCGI_PARAMS, pairs.data, pairs.size);
    peer_add_record(&bytes, FCGI_PARAMS, 1, NULL, 0);
    return bytes;
}

struct buffer peer_request(const char *body, const char *const *params)
{
    struct buffer bytes = peer_head(true, params);

    peer_add_stream(&bytes, FCGI_STDIN, body, strlen(body));
    peer_add_record(&bytes, FCGI_STDIN, 1, NULL, 0);
    return bytes;
}

int peer_connect(int port)
{
    struct sockaddr_in address = {
        .sin_family = AF_INET, .sin_port = htons((uint16_t)port), .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);

    ck_assert_msg(connect(fd, (struct sockaddr *)&address, sizeof address) == 0, "connect: %s",
                  strerror(errno));
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    return fd;
}

static void wait_for(int fd, short event)
{
    int64_t deadline = clock_ms() + 30000;

    while (poll(&(struct pollfd){.fd = fd, .events = event}, 1, peer_pump != NULL ? 0 : 100) <= 0) {
        if (clock_ms() > deadline)
            ck_abort_msg("the FastCGI server has not %s for 30 s", event == POLLIN ? "answered" : "read");
        if (peer_pump != NULL)
            peer_pump();
    }
}

bool peer_send(int fd, const void *data, size_t size)
{
    for (size_t at = 0; at < size;) {
        wait_for(fd, POLLOUT);
        ssize_t sent = send(fd, (const char *)data + at, size - at, MSG_DONTWAIT | MSG_NOSIGNAL);
        if (sent < 0 && errno != EAGAIN)
            return false;
        at += sent > 0 ? (size_t)sent : 0;
    }
    return true;
}

bool peer_send_bytes(int fd, struct buffer bytes)
{
    return peer_send(fd, bytes.data, bytes.size);
}

static bool receive(int fd, uint8_t *data, size_t size)
{
    for (size_t at = 0; at < size;) {
        wait_for(fd, POLLIN);
        ssize_t got = recv(fd, data + at, size - at, 0);
        if (got <= 0)
            return false;
        at += (size_t)got;
    }
    return true;
}

struct peer_reply peer_read(int fd)
{
    struct peer_reply reply = {0};
    struct buffer text = peer_bytes();
    uint8_t header[8];

    while (reply.type == 0 && receive(fd, header, sizeof header)) {
        size_t size = (size_t)header[4] << 8 | header[5];
        uint8_t *content = buffer_reserve(&text, size + header[6]);
        if (!receive(fd, content, size + header[6]))
            break;
        if (header[1] == FCGI_STDOUT)
            text.size += size;
        else
            reply = (struct peer_reply){.type = header[1],
                                        .id = header[2] << 8 | header[3],
                                        .content = talloc_memdup(test_context(), content, size),
                                        .content_size = size};
    }
    reply.size = text.size;
    buffer_add_byte(&text, '\0');
    reply.text = (char *)text.data;
    return reply;
}

char *peer_ask(int fd, struct buffer request)
{
    PEER_SEND(fd, request);

    struct peer_reply reply = peer_read(fd);
    ck_assert_int_eq(reply.type, FCGI_END_REQUEST);
    return reply.text;
}

bool peer_has_input(int fd)
{
    return poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, 0) > 0;
}

bool peer_is_closed(int fd)
{
    char byte;

    return peer_has_input(fd) && recv(fd, &byte, 1, MSG_PEEK) <= 0;
}

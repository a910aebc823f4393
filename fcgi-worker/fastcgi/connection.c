/*
 * Moves one connection's bytes. A small request that arrives whole costs a peek, and libfcgi's read and
 * write. Anything else is gathered here first, since libfcgi would block on it or believe its lengths.
 */
#include "fcgi-worker/fastcgi/connection.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include "db/core/clock.h"
#include "db/core/gauges.h"
#include "db/core/log.h"

enum {
    READ_SIZE = 64 << 10,
    SMALL_BODY = 16 << 10, /* is not counted as held, so large bodies cannot delay ordinary requests */
    HELD_LIMIT = 64 << 20  /* beyond one body of the greatest size */
};

static void send_and_watch(struct fcgi_connection *connection);

static void enable(int fd, int tcp_option)
{
    /* It fails on a unix socket, which needs none of them. */
    setsockopt(fd, IPPROTO_TCP, tcp_option, &(int){1}, sizeof(int));
}

static bool would_block(void)
{
    return errno == EAGAIN || errno == EINTR;
}

static void restart_clock(struct fcgi_connection *connection)
{
    connection->since = connection->progress = clock_ms();
}

static bool has_memory(const struct fcgi_server *server, size_t size)
{
    return server->held + size <= HELD_LIMIT + server->limits.body_limit;
}

static void stop_waiting(struct fcgi_connection *connection)
{
    if (connection->waiting)
        TAILQ_REMOVE(&connection->server->waiting, connection, waiting_link);
    connection->waiting = false;
}

/*
 * Resumes the connections that wait for memory. Those with large bodies go in order of arrival. Those that
 * need none, and wait only for unsent replies to shrink, may pass them.
 */
static void admit_waiting(struct fcgi_server *server)
{
    struct fcgi_connection *each = NULL;
    struct fcgi_connection *next = NULL;
    bool blocked = false;

    TAILQ_FOREACH_SAFE (each, &server->waiting, waiting_link, next) {
        if (!has_memory(server, each->wanted) || (blocked && each->wanted > 0)) {
            blocked = true;
            continue;
        }
        stop_waiting(each);
        each->body_held += each->wanted;
        server->held += each->wanted;
        restart_clock(each);
        watch_set(each->watch, each->has_records ? EPOLLOUT : EPOLLIN);
    }
}

/* Sets one of a connection's shares of the held bytes. */
static void hold(struct fcgi_server *server, size_t *share, size_t size)
{
    bool less = size < *share;

    server->held = server->held - *share + size;
    *share = size;
    if (less)
        admit_waiting(server);
}

/*
 * Reserves memory for a body, or with size 0 checks that a request may start. If too much is held, the
 * connection joins the queue and this returns false.
 */
static bool take_memory(struct fcgi_connection *connection, size_t size)
{
    struct fcgi_server *server = connection->server;

    if (has_memory(server, size) && (size == 0 || TAILQ_EMPTY(&server->waiting))) {
        hold(server, &connection->body_held, connection->body_held + size);
        return true;
    }
    connection->wanted = size;
    connection->waiting = true;
    TAILQ_INSERT_TAIL(&server->waiting, connection, waiting_link);
    return false;
}

static void close_socket(struct fcgi_connection *connection)
{
    TALLOC_FREE(connection->watch);
    if (connection->fd >= 0)
        close(connection->fd);
    connection->fd = -1;
    stop_waiting(connection);
}

static int end_connection(struct fcgi_connection *connection)
{
    struct fcgi_server *server = connection->server;

    close_socket(connection);
    libfcgi_free(&connection->library);
    TAILQ_REMOVE(&server->connections, connection, link);
    server->count--;
    server->held -= connection->body_held + connection->output_held;
    admit_waiting(server);
    return 0;
}

void fcgi_connection_close(struct fcgi_connection *connection)
{
    if (connection->delivered)
        close_socket(connection);
    else
        talloc_free(connection);
}

static void reject(struct fcgi_connection *connection, const char *problem)
{
    log_warning("closing a FastCGI connection: %s", problem);
    fcgi_connection_close(connection);
}

static bool is_between_requests(const struct fcgi_connection *connection)
{
    return connection->assembly.stage == STAGE_BETWEEN && connection->input.size == 0;
}

bool fcgi_connection_is_idle(const struct fcgi_connection *connection)
{
    return !connection->delivered && !connection->waiting && connection->output.size == 0 &&
           is_between_requests(connection);
}

bool fcgi_connection_is_ready(const struct fcgi_connection *connection)
{
    bool writing = connection->output.size > 0 || connection->has_records;
    struct pollfd question = {.fd = connection->fd, .events = writing ? POLLOUT : POLLIN};

    return poll(&question, 1, 0) > 0;
}

/* The application may end the request, and so free the connection, before this returns. */
static void deliver(struct fcgi_connection *connection, bool body_too_large)
{
    connection->request =
        (struct fcgi_request){.params = libfcgi_take_params(&connection->library, &connection->params),
                              .body = buffer_slice(&connection->assembly.body),
                              .body_too_large = body_too_large};
    connection->delivered = true;
    connection->arrived_us = clock_us();
    gauge_add(&gauges->arrivals, 1);
    connection->fresh = false;
    watch_set(connection->watch, EPOLLIN);
    connection->server->on_request(connection->server->data, &connection->request);
}

/* Sends what the socket will take. False if the peer has gone. */
static bool flush(struct fcgi_connection *connection)
{
    struct buffer *output = &connection->output;

    if (output->size == 0)
        return true;

    ssize_t sent =
        send(connection->fd, output->data + connection->sent, output->size - connection->sent, MSG_NOSIGNAL);
    if (sent < 0 && !would_block())
        return false;
    if (sent > 0) {
        connection->sent += (size_t)sent;
        connection->progress = clock_ms();
    }
    if (connection->sent == output->size) {
        buffer_clear(output);
        connection->sent = 0;
        restart_clock(connection);

        /* Close now, so that a client need not send all of a refused body before it gets the reply. */
        if (connection->assembly.stage == STAGE_DISCARDING && !connection->assembly.keep_connection)
            shutdown(connection->fd, SHUT_WR);
    }
    hold(connection->server, &connection->output_held, output->size);
    return true;
}

static void assemble(struct fcgi_connection *connection)
{
    struct assembly *assembly = &connection->assembly;
    struct slice rest = buffer_slice(&connection->input);
    enum assembly_result result = ASSEMBLY_MORE;
    struct fcgi_record record;

    for (struct slice after = rest;
         result == ASSEMBLY_MORE && !assembly->finished && fcgi_record_take(&after, &record); rest = after) {
        size_t wanted = assembly_body_wanted(assembly, &record);
        if (wanted > SMALL_BODY && connection->body_held == 0 && !take_memory(connection, wanted))
            break;
        result = assembly_add(assembly, &record, &connection->output);
        if (result == ASSEMBLY_MORE && assembly->stage == STAGE_BETWEEN)
            hold(connection->server, &connection->body_held, 0); /* it was aborted */
    }

    /* Such as HTTP sent to this port, which would otherwise pass for the start of a long record. */
    if (result == ASSEMBLY_MORE && rest.size > 0 && rest.data[0] != FCGI_VERSION_1) {
        reject(connection, "it is not FastCGI version 1");
        return;
    }
    buffer_consume(&connection->input, connection->input.size - rest.size);
    connection->has_records = rest.size > 0 && (result != ASSEMBLY_MORE || connection->waiting);

    if (result == ASSEMBLY_MORE) {
        send_and_watch(connection);
    } else if (result == ASSEMBLY_MALFORMED) {
        reject(connection, assembly->problem);
    } else if (libfcgi_decode(&connection->library, connection->server->memfd,
                              buffer_slice(&assembly->params))) {
        buffer_clear(&assembly->params);
        connection->direct = false;
        deliver(connection, result == ASSEMBLY_TOO_LARGE);
    } else {
        reject(connection, "there is no memory for its parameters");
    }
}

static void gather(struct fcgi_connection *connection)
{
    uint8_t piece[READ_SIZE];
    ssize_t size = recv(connection->fd, piece, sizeof piece, 0);

    if (size > 0) {
        buffer_add(&connection->input, piece, (size_t)size);
        connection->progress = clock_ms();

        /* A sender that uses Nagle's algorithm holds its next piece for our ACK, which can take 40 ms. */
        enable(connection->fd, TCP_QUICKACK);
        assemble(connection);
    } else if (size == 0 || !would_block()) {
        if (connection->assembly.stage == STAGE_DISCARDING)
            fcgi_connection_close(connection);
        else
            reject(connection, "it ended in the middle of a request");
    }
}

/*
 * libfcgi reads ahead, so a record that arrives between the peek and its read is lost. A web server sends
 * nothing there but an abort, which is ignored for a complete request anyway.
 */
static void start_request(struct fcgi_connection *connection)
{
    uint8_t peeked[LIBFCGI_READ_LIMIT];
    size_t body_size;
    ssize_t size = recv(connection->fd, peeked, sizeof peeked, MSG_PEEK);

    if (size <= 0) {
        if (size == 0 || !would_block())
            fcgi_connection_close(connection);
    } else if (!take_memory(connection, 0)) {
        send_and_watch(connection);
    } else if (!assembly_is_whole(&connection->assembly, (struct slice){peeked, (size_t)size}, &body_size)) {
        restart_clock(connection);
        gather(connection);
    } else if (libfcgi_read(&connection->library, &connection->fd, body_size, &connection->assembly.body)) {
        connection->direct = true;
        deliver(connection, false);
    } else {
        reject(connection, "its request could not be read");
    }
}

/* Sends what is due, then chooses what to wait for, or closes the connection. */
static void send_and_watch(struct fcgi_connection *connection)
{
    struct fcgi_server *server = connection->server;

    if (!flush(connection) || (connection->output.size == 0 && connection->assembly.finished)) {
        fcgi_connection_close(connection);
        return;
    }

    bool idle = fcgi_connection_is_idle(connection);
    if (idle && server->closing_idle && !fcgi_connection_is_ready(connection)) {
        fcgi_connection_close(connection);
        return;
    }
    if (!idle)
        fcgi_server_sweep_soon(server);

    /* Buffered records wait for EPOLLOUT, which comes next turn: on_request never runs inside fcgi_reply. */
    if (connection->output.size > 0)
        watch_set(connection->watch, EPOLLOUT);
    else if (connection->waiting)
        watch_set(connection->watch, 0);
    else
        watch_set(connection->watch, connection->has_records ? EPOLLOUT : EPOLLIN);
}

static void on_ready(void *data, uint32_t events)
{
    struct fcgi_connection *connection = data;

    if (connection->delivered || (connection->waiting && connection->output.size == 0)) {
        /* The socket stays watched until an event comes, which saves two system calls a request. */
        if ((events & (EPOLLERR | EPOLLHUP)) != 0)
            fcgi_connection_close(connection);
        else
            watch_set(connection->watch, 0);
    } else if (connection->output.size > 0) {
        send_and_watch(connection);
    } else if (connection->has_records) {
        assemble(connection);
    } else if (is_between_requests(connection)) {
        start_request(connection);
    } else {
        gather(connection);
    }
}

void fcgi_connection_attend(struct fcgi_connection *connection)
{
    on_ready(connection, 0);
}

struct fcgi_connection *fcgi_connection_new(struct fcgi_server *server, int fd)
{
    struct fcgi_connection *connection = must(talloc_zero(server, struct fcgi_connection));

    /* Without it, the tail of a reply that takes two segments waits for a delayed ACK. */
    enable(fd, TCP_NODELAY);
    connection->server = server;
    connection->fd = fd;
    connection->fresh = true;
    connection->assembly.limits = &server->limits;
    connection->assembly.params.owner = connection->assembly.body.owner = connection;
    connection->input.owner = connection->params.owner = connection->output.owner = connection;
    connection->watch = loop_watch(connection, server->loop, fd, EPOLLIN, on_ready, connection);
    restart_clock(connection);
    TAILQ_INSERT_TAIL(&server->connections, connection, link);
    server->count++;
    talloc_set_destructor(connection, end_connection);
    return connection;
}

static void add_length(struct buffer *params, size_t length)
{
    uint32_t long_form = htonl((uint32_t)length | 1U << 31);

    if (length < 0x80)
        buffer_add_byte(params, (uint8_t)length);
    else
        buffer_add(params, &long_form, sizeof long_form);
}

static void add_pair(struct buffer *params, const char *pair)
{
    size_t name_size = strcspn(pair, "=");
    const char *value = pair + name_size + (pair[name_size] != '\0');

    add_length(params, name_size);
    add_length(params, strlen(value));
    buffer_add(params, pair, name_size);
    buffer_add(params, value, strlen(value));
}

int fcgi_connection_restate(const struct fcgi_request *request, struct buffer *records)
{
    const struct fcgi_connection *connection = (const struct fcgi_connection *)request;
    const struct assembly *assembly = &connection->assembly;
    const FCGI_BeginRequestBody begin = {.roleB0 = FCGI_RESPONDER,
                                         .flags = assembly->keep_connection ? FCGI_KEEP_CONN : 0};
    struct buffer params = {0};

    for (char **pair = request->params; *pair != NULL; pair++)
        add_pair(&params, *pair);
    fcgi_record_add(records, FCGI_BEGIN_REQUEST, assembly->id,
                    (struct slice){(const uint8_t *)&begin, sizeof begin});
    fcgi_stream_add(records, FCGI_PARAMS, assembly->id, buffer_slice(&params));
    fcgi_stream_add(records, FCGI_STDIN, assembly->id, request->body);
    buffer_add(records, connection->input.data, connection->input.size);
    talloc_free(params.data);
    return connection->fd;
}

void fcgi_connection_abandon(struct fcgi_request *request)
{
    talloc_free((struct fcgi_connection *)request);
}

void fcgi_connection_adopt(struct fcgi_server *server, int fd, struct slice records)
{
    struct fcgi_connection *connection = fcgi_connection_new(server, fd);

    buffer_add(&connection->input, records.data, records.size);
    connection->has_records = true;
    send_and_watch(connection);
}

/* A response with no Status line is a 200. */
static void count_reply(const struct fcgi_connection *connection, struct slice response)
{
    static const char start[] = "Status: ";
    const size_t at = sizeof start - 1;
    int digit = response.size > at && memcmp(response.data, start, at) == 0 ? response.data[at] : '2';

    gauge_add(&gauges->replies[digit >= '1' && digit <= '5' ? digit - '1' : STATUS_CLASSES - 1], 1);
    histogram_add(&gauges->latency_us, clock_us() - connection->arrived_us);
}

void fcgi_reply(struct fcgi_request *request, struct slice cgi_response)
{
    struct fcgi_connection *connection = (struct fcgi_connection *)request;
    bool alive = connection->fd >= 0;

    count_reply(connection, cgi_response);
    /*
     * libfcgi cannot resume a write, so it is given only what an empty socket always takes. A peer that asks
     * again and again without reading its replies can make that fail, and loses its connection.
     */
    if (alive && connection->direct && cgi_response.size <= LIBFCGI_WRITE_LIMIT) {
        alive = libfcgi_write(&connection->library, cgi_response);
    } else if (alive) {
        fcgi_stream_add(&connection->output, FCGI_STDOUT, connection->assembly.id, cgi_response);
        fcgi_end_add(&connection->output, connection->assembly.id, FCGI_REQUEST_COMPLETE);
    }
    if (!alive) {
        talloc_free(connection);
        return;
    }
    connection->delivered = false;
    libfcgi_free(&connection->library);
    buffer_clear(&connection->assembly.body);
    hold(connection->server, &connection->body_held, 0);
    restart_clock(connection);
    send_and_watch(connection);
}

void fcgi_reply_before_exit(const struct fcgi_request *request, struct slice cgi_response)
{
    const struct fcgi_connection *connection = (const struct fcgi_connection *)request;
    uint8_t room[1024];
    struct buffer records = {.data = room, .capacity = sizeof room};

    /* With room to spare for the framing, the buffer never grows, so nothing is allocated. */
    if (connection->fd < 0 || cgi_response.size > sizeof room / 2)
        return;
    fcgi_stream_add(&records, FCGI_STDOUT, connection->assembly.id, cgi_response);
    fcgi_end_add(&records, connection->assembly.id, FCGI_REQUEST_COMPLETE);
    send(connection->fd, records.data, records.size, MSG_NOSIGNAL);
}

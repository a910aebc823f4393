/* Accepts connections, and takes back what slow or idle ones hold when others need it. */
#include "fcgi-worker/fastcgi/transport.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

#include "db/core/clock.h"
#include "db/core/log.h"
#include "fcgi-worker/fastcgi/connection.h"

enum {
    ACCEPT_BATCH = 16,
    SWEEP_MS = 50,
    GRACE_MS = 250,         /* before a connection may be closed for a newcomer, or for having sent nothing */
    MEMORY_GRACE_MS = 1000, /* for a large body or reply to finish, while others wait for its memory */
    WARNING_GAP_MS = 10000,
    GREATEST_BODY = 250 << 20 /* what a buffer can hold */
};

void fcgi_server_sweep_soon(struct fcgi_server *server)
{
    if (!timer_running(server->sweeper))
        timer_start(server->sweeper, SWEEP_MS);
}

static bool is_overdue(const struct fcgi_connection *connection, int64_t now)
{
    const struct fcgi_server *server = connection->server;

    if (fcgi_connection_is_idle(connection))
        return server->closing_idle && (!connection->fresh || now - connection->since >= GRACE_MS);
    if (connection->delivered || (connection->waiting && connection->output.size == 0))
        return false;
    if (now - connection->progress >= server->limits.idle_ms)
        return true;
    return !TAILQ_EMPTY(&server->waiting) && connection->body_held + connection->output_held > 0 &&
           now - connection->since >= MEMORY_GRACE_MS;
}

static void sweep(void *data)
{
    struct fcgi_server *server = data;
    struct fcgi_connection *each = NULL;
    struct fcgi_connection *next = NULL;
    int64_t now = clock_ms();

    if (server->listener != NULL)
        watch_set(server->listener, EPOLLIN);
    TAILQ_FOREACH_SAFE (each, &server->connections, link, next) {
        bool idle = fcgi_connection_is_idle(each);
        if (is_overdue(each, now) && !fcgi_connection_is_ready(each)) {
            if (!idle)
                log_warning("closing a FastCGI connection: it is too slow to %s",
                            each->output.size > 0 ? "read its reply" : "send its request");
            fcgi_connection_close(each);
        } else if (idle ? server->closing_idle : !each->delivered) {
            fcgi_server_sweep_soon(server);
        }
    }
}

/* Age counts from the start of a request, not from its last byte, so that trickling does not keep a place. */
static bool close_oldest(struct fcgi_server *server)
{
    struct fcgi_connection *oldest = NULL;
    struct fcgi_connection *each = NULL;
    int64_t before = clock_ms() - GRACE_MS;

    TAILQ_FOREACH (each, &server->connections, link) {
        if (each->delivered || each->since > before ||
            (fcgi_connection_is_idle(each) && fcgi_connection_is_ready(each)))
            continue;
        oldest = each;
        before = each->since - 1;
    }
    if (oldest == NULL)
        return false;
    fcgi_connection_close(oldest);
    return true;
}

/* The listener stays readable while a newcomer waits, so it is either given a place or not watched. */
static void make_way(struct fcgi_server *server, const char *reason)
{
    if (clock_ms() >= server->next_warning) {
        log_warning("no room for another FastCGI connection beside %zu: %s", server->count, reason);
        server->next_warning = clock_ms() + WARNING_GAP_MS;
    }
    if (!close_oldest(server)) {
        watch_set(server->listener, 0);
        fcgi_server_sweep_soon(server);
    }
}

static bool admits_address(struct fcgi_server *server, int fd)
{
    char address[INET6_ADDRSTRLEN];

    if (server->limits.peers == NULL || fcgi_peers_admit(server->limits.peers, fd, address))
        return true;
    if (address[0] != '\0' && clock_ms() >= server->next_warning) {
        log_warning("refusing a connection from %s, which is not among the web servers (the setting "
                    "web-servers, else FCGI_WEB_SERVER_ADDRS)",
                    address);
        server->next_warning = clock_ms() + WARNING_GAP_MS;
    }
    return false;
}

static bool admits_user(struct fcgi_server *server, int fd)
{
    uid_t user = 0;
    enum local_verdict verdict =
        server->limits.users != NULL ? local_users_judge(server->limits.users, fd, &user) : LOCAL_ADMITTED;

    if (verdict == LOCAL_ADMITTED || verdict == LOCAL_GONE || clock_ms() < server->next_warning)
        return verdict == LOCAL_ADMITTED;
    if (verdict == LOCAL_REFUSED)
        log_warning(
            "refusing a connection from the user %u of this host. If that is the web server's account, "
            "add it to the setting web-server-users",
            (unsigned)user);
    else
        log_warning("refusing a connection from this host, since the kernel does not tell whose it is "
                    "(sock_diag). Use unix sockets, or admit every user with web-server-users=*");
    server->next_warning = clock_ms() + WARNING_GAP_MS;
    return false;
}

static void accept_some(void *data, uint32_t events)
{
    struct fcgi_server *server = data;
    size_t limit = (size_t)server->limits.max_connections;

    (void)events;
    if (server->count >= limit)
        make_way(server, "that is the limit");
    for (int i = 0; i < ACCEPT_BATCH && server->count < limit; i++) {
        int fd = accept4(server->listen_fd, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
        if (fd < 0) {
            /* EMFILE comes even when nobody is waiting, and only the first try knows that somebody is. */
            if (i == 0 && !(errno == EAGAIN || errno == EINTR || errno == ECONNABORTED))
                make_way(server, strerror(errno));
            return;
        }
        if (!admits_address(server, fd) || !admits_user(server, fd)) {
            close(fd);
            continue;
        }
        fcgi_connection_new(server, fd);
        if (server->closing_idle)
            fcgi_server_sweep_soon(server);
    }
}

static int end_server(struct fcgi_server *server)
{
    close(server->memfd);
    return 0;
}

struct fcgi_server *fcgi_server_new(TALLOC_CTX *owner, struct loop *loop, int listen_fd,
                                    struct fcgi_limits limits, fcgi_request_callback *on_request, void *data)
{
    struct fcgi_server *server = must(talloc(owner, struct fcgi_server));

    if (limits.body_limit > GREATEST_BODY)
        limits.body_limit = GREATEST_BODY;
    *server = (struct fcgi_server){
        .loop = loop, .limits = limits, .on_request = on_request, .data = data, .listen_fd = listen_fd};
    TAILQ_INIT(&server->connections);
    TAILQ_INIT(&server->waiting);
    libfcgi_start();

    /* Made now, so that running out of descriptors later cannot fail a request. */
    server->memfd = memfd_create("fastcgi", MFD_CLOEXEC);
    if (server->memfd < 0)
        log_fatal("memfd_create: %s", strerror(errno));
    talloc_set_destructor(server, end_server);

    /* During a restart another gem may take the connection that woke this one. */
    if (fcntl(listen_fd, F_SETFL, fcntl(listen_fd, F_GETFL) | O_NONBLOCK) != 0)
        log_fatal("cannot use descriptor %d as a listener: %s", listen_fd, strerror(errno));
    server->sweeper = loop_timer(server, loop, sweep, server);
    server->listener = loop_watch(server, loop, listen_fd, EPOLLIN, accept_some, server);
    return server;
}

void fcgi_server_stop_accepting(struct fcgi_server *server)
{
    /* Never shutdown(): that would end the socket for every process that shares it. */
    TALLOC_FREE(server->listener);
}

void fcgi_server_close_idle(struct fcgi_server *server)
{
    server->closing_idle = true;
    sweep(server);
}

size_t fcgi_server_connections(const struct fcgi_server *server)
{
    return server->count;
}

static void turn_away(void *cgi_response, struct fcgi_request *request)
{
    fcgi_reply(request, *(const struct slice *)cgi_response);
}

void fcgi_server_turn_away(struct fcgi_server *server, struct slice cgi_response, int wait_ms)
{
    int64_t until = clock_ms() + wait_ms;
    bool unfinished;

    server->on_request = turn_away;
    server->data = &cgi_response;
    server->closing_idle = true;
    do {
        struct fcgi_connection *each = NULL;
        struct fcgi_connection *next = NULL;
        unfinished = false;
        TAILQ_FOREACH_SAFE (each, &server->connections, link, next) {
            if (each->delivered)
                continue;
            unfinished = true;
            if (fcgi_connection_is_ready(each))
                fcgi_connection_attend(each);
            else if (fcgi_connection_is_idle(each))
                fcgi_connection_close(each);
        }
    } while (unfinished && clock_ms() < until && poll(NULL, 0, 1) == 0);
    server->data = NULL;
}

/* Reads requests from run/control.sock, and turns them into jobs. */
#include "control/supervisor/connection.h"

#include <errno.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "control/base/text.h"
#include "control/supervisor/gem_slot.h"
#include "control/supervisor/job.h"
#include "db/core/buffer.h"
#include "db/core/clock.h"
#include "db/core/log.h"

enum {
    REQUEST_LIMIT = 1024,
    PATIENCE_MS = 10000,
    ACCEPT_PAUSE_MS = 100
};

enum connection_state {
    CONNECTION_ASKING,
    CONNECTION_WAITING,
    CONNECTION_ANSWERED
};

struct connection {
    LIST_ENTRY(connection) link;
    struct supervisor *supervisor;
    int fd;
    struct watch *watch; /* NULL once it has hung up */
    enum connection_state state;
    int64_t deadline; /* for its request, or for reading its answer */
    char request[REQUEST_LIMIT];
    size_t request_size;
    struct buffer output;
    const char *tied; /* the server to stop when it hangs up */
};

struct acceptor {
    struct supervisor *supervisor;
    int listener;
    struct watch *watch;
    struct timer *pause;
};

static int end_connection(struct connection *connection)
{
    LIST_REMOVE(connection, link);
    talloc_free(connection->watch);
    close(connection->fd);
    return 0;
}

static void flush(struct connection *connection)
{
    if (connection->watch == NULL || connection->output.size == 0)
        return;
    ssize_t sent = send(connection->fd, connection->output.data, connection->output.size, MSG_NOSIGNAL);
    if (sent > 0)
        buffer_consume(&connection->output, (size_t)sent);
    watch_set(connection->watch, connection->output.size > 0 ? EPOLLIN | EPOLLOUT : EPOLLIN);
}

void connection_answer(struct connection *connection, json_t *answer)
{
    if (json_object_get(answer, "error") != NULL)
        connection->tied = NULL;
    buffer_add_text(&connection->output, json_line(connection, must(answer)));
    json_decref(answer);
    connection->state = CONNECTION_ANSWERED;
    connection->deadline = clock_ms() + PATIENCE_MS;
    flush(connection);
    supervisor_again(connection->supervisor);
}

static void take_request(struct connection *connection)
{
    static const char *const commands[] = {
        [JOB_START] = "start", [JOB_RESTART] = "restart", [JOB_STOP] = "stop", [JOB_STONE] = "start-stone"};
    const json_t *request =
        json_owned(connection, json_loadb(connection->request, connection->request_size, 0, NULL));
    const char *command = json_text(request, "command");
    const char *name = json_text(request, "name");

    connection->state = CONNECTION_WAITING;
    buffer_add_byte(&connection->output, '\n');
    flush(connection);
    if (text_equal(command, "status")) {
        connection_answer(connection, json_pack("{si so}", "pid", (int)getpid(), "gems",
                                                gem_slots_describe(connection->supervisor)));
        return;
    }
    if (text_equal(command, "reopen-logs")) {
        logs_reopen(connection->supervisor);
        connection_answer(connection, json_object());
        return;
    }
    for (size_t kind = 0; kind < COUNT_OF(commands); kind++) {
        if (text_equal(command, commands[kind]) && (name != NULL || kind == JOB_STOP || kind == JOB_STONE)) {
            connection->tied = json_flag(request, "tie") ? name : NULL;
            job_add(connection->supervisor, (enum job_kind)kind, name, json_text(request, "port"),
                    connection);
            return;
        }
    }
    connection_answer(connection,
                      json_pack("{ss}", "error",
                                "the supervisor does not know this request: it may be an older version, "
                                "which `gempool stop` ends"));
}

static void on_socket_ready(void *data, uint32_t events)
{
    struct connection *connection = data;
    size_t room = sizeof connection->request - connection->request_size;

    if (events & EPOLLOUT)
        flush(connection);
    ssize_t size = recv(connection->fd, connection->request + connection->request_size, room, 0);
    if (size < 0 && errno == EAGAIN)
        return;
    if (size <= 0) {
        TALLOC_FREE(connection->watch);
        return;
    }
    connection->request_size += (size_t)size;
    if (connection->state == CONNECTION_ASKING &&
        memchr(connection->request, '\n', connection->request_size) != NULL)
        take_request(connection);
}

static void accept_connections(void *data, uint32_t events)
{
    struct acceptor *acceptor = data;
    struct supervisor *supervisor = acceptor->supervisor;

    (void)events;
    for (int fd; (fd = accept4(acceptor->listener, NULL, NULL, SOCK_CLOEXEC | SOCK_NONBLOCK)) >= 0;) {
        struct connection *connection = must(talloc_zero(supervisor, struct connection));
        connection->supervisor = supervisor;
        connection->fd = fd;
        connection->deadline = clock_ms() + PATIENCE_MS;
        connection->output.owner = connection;
        connection->watch =
            loop_watch(connection, supervisor->loop, fd, EPOLLIN, on_socket_ready, connection);
        LIST_INSERT_HEAD(&supervisor->connections, connection, link);
        talloc_set_destructor(connection, end_connection);
    }
    /* Out of descriptors, the listener stays readable, and the loop would spin. */
    if (errno != EAGAIN) {
        watch_set(acceptor->watch, 0);
        timer_start(acceptor->pause, ACCEPT_PAUSE_MS);
    }
}

static void resume_accepting(void *data)
{
    const struct acceptor *acceptor = data;

    watch_set(acceptor->watch, EPOLLIN);
}

void connections_listen(struct supervisor *supervisor, int listener)
{
    struct acceptor *acceptor = must(talloc(supervisor, struct acceptor));

    *acceptor = (struct acceptor){
        supervisor, listener,
        loop_watch(acceptor, supervisor->loop, listener, EPOLLIN, accept_connections, acceptor),
        loop_timer(acceptor, supervisor->loop, resume_accepting, acceptor)};
    /* Accept the command that started this supervisor now, or the supervisor would exit as idle. */
    accept_connections(acceptor, 0);
}

bool connections_pending(const struct supervisor *supervisor)
{
    const struct connection *connection;

    LIST_FOREACH (connection, &supervisor->connections, link) {
        if (connection->state == CONNECTION_ASKING)
            return true;
    }
    return false;
}

void connections_advance(struct supervisor *supervisor)
{
    struct connection *connection;
    struct connection *next;

    LIST_FOREACH_SAFE (connection, &supervisor->connections, link, next) {
        if (connection->watch == NULL && connection->tied != NULL) {
            job_add(supervisor, JOB_STOP, connection->tied, NULL, NULL);
            connection->tied = NULL;
        }
        /* A job goes on when its command is interrupted: half a restart would be worse than a whole one. */
        if (connection->state == CONNECTION_WAITING || connection->tied != NULL)
            continue;
        if (connection->watch == NULL || supervisor_due(supervisor, connection->deadline))
            talloc_free(connection);
    }
}

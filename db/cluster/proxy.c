/* Takes connections from this host's sessions and from other proxies, and sends each where it belongs. */
#include "db/cluster/proxy.h"

#include <arpa/inet.h>
#include <bsd/sys/queue.h>
#include <errno.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "db/cluster/relay.h"
#include "db/core/clock.h"
#include "db/core/home.h"
#include "db/core/log.h"
#include "db/core/thread.h"
#include "db/wire/channel.h"

enum {
    /* How long a login waits for a master. A gem is turned away soon, since it has requests to time out. */
    GEM_WAIT_MS = 500,
    SESSION_WAIT_MS = 9000,
    PROBE_WAIT_MS = 400,
    GREETING_MS = 5000,
    GREETING_SIZE = 512,
    UNIDENTIFIED_LIMIT = 256, /* connections that have not yet shown the key */
    COMPLAINT_PAUSE_MS = 10000
};

enum stage {
    GREETING,
    WAITING,    /* for a master */
    CONNECTING, /* to it */
    ESTABLISHED
};

struct connection {
    struct proxy *proxy;
    TAILQ_ENTRY(connection) link;
    bool local;
    enum stage stage;
    int64_t deadline; /* for reaching ESTABLISHED */
    int fd;           /* a local session's socket, until a stream takes it over */
    struct watch *watch;
    struct stream *stream;  /* to or from the other host */
    struct address address; /* of that host */
};

struct proxy {
    const struct cluster_config *config;
    struct member_status *status;
    int stone_pipe;
    uint64_t cache_size;
    int stop;
    pthread_t thread;
    struct listener {
        struct proxy *proxy;
        int fd;
        struct watch *watch;
    } listeners[2]; /* the home's socket, and TCP */

    /* The thread's own. */
    TALLOC_CTX *memory;
    struct loop *loop;
    struct network *network;
    struct roster *roster;
    struct relays *relays;
    TAILQ_HEAD(, connection) connections;
    int unidentified;
    int64_t quiet_until;
    bool stopping;
};

static bool tell_stone(const struct proxy *proxy, struct stone_message message)
{
    return write(proxy->stone_pipe, &message, sizeof message) == sizeof message;
}

static void establish(struct connection *connection)
{
    connection->proxy->unidentified -= !connection->local && connection->stage == GREETING;
    connection->stage = ESTABLISHED;
}

static int end_connection(struct connection *connection)
{
    struct proxy *proxy = connection->proxy;

    establish(connection);
    TAILQ_REMOVE(&proxy->connections, connection, link);
    talloc_free(connection->watch);
    if (connection->fd >= 0)
        close(connection->fd);
    if (connection->local && --proxy->status->proxied_sessions == 0)
        tell_stone(proxy, (struct stone_message){.kind = STONE_MESSAGE_WAKE});
    return 0;
}

static struct connection *new_connection(struct proxy *proxy, bool local)
{
    struct connection *connection = must(talloc(proxy->memory, struct connection));

    *connection =
        (struct connection){.proxy = proxy, .local = local, .deadline = clock_ms() + GREETING_MS, .fd = -1};
    proxy->status->proxied_sessions += local;
    proxy->unidentified += !local;
    TAILQ_INSERT_TAIL(&proxy->connections, connection, link);
    talloc_set_destructor(connection, end_connection);
    return connection;
}

static void answer_and_part(struct connection *connection, enum message_type type, const char *text)
{
    TALLOC_FREE(connection->watch);

    struct channel *channel = channel_new(connection, connection->fd);
    connection->fd = -1;
    /* Closing with the question unread would reset the connection. */
    channel_receive(channel);
    buffer_add_text(channel_begin(channel, type), text);
    channel_end(channel);
    channel_send(channel);
    talloc_free(connection);
}

static void on_master(void *data)
{
    struct connection *connection = data;
    json_t *answer = stream_hear(connection->stream);
    bool answered = answer != NULL;
    bool welcome = json_flag(answer, "leads");

    json_decref(answer);
    if (welcome) {
        struct stream *session = stream_local(connection, connection->proxy->network, connection->fd);
        connection->fd = -1;
        establish(connection);
        relay_start(connection->proxy->relays, connection, session, connection->stream);
    } else if (answered || connection->stream->ended) {
        TALLOC_FREE(connection->stream);
        connection->stage = WAITING;
    }
}

static void connect_to_master(struct connection *connection, const struct address *master)
{
    struct ucred peer = {0};

    getsockopt(connection->fd, SOL_SOCKET, SO_PEERCRED, &peer, &(socklen_t){sizeof peer});
    connection->stage = CONNECTING;
    connection->address = *master;
    connection->stream = stream_connect(connection, connection->proxy->network, master);
    connection->stream->on_event = on_master;
    connection->stream->data = connection;
    stream_say(connection->stream, json_pack("{ss si}", "ask", "session", "pid", (int)peer.pid));
    on_master(connection);
}

/*
 * Sends a local session to the master. Its first message has only been peeked at, so the stone still gets it.
 */
static void route(struct connection *connection)
{
    const struct proxy *proxy = connection->proxy;
    const struct address *master = roster_master(proxy->roster);
    bool late = clock_ms() >= connection->deadline;
    bool final;

    if (proxy->status->leads) {
        if (tell_stone(proxy,
                       (struct stone_message){.kind = STONE_MESSAGE_LOCAL_SESSION, .fd = connection->fd}))
            connection->fd = -1;
        talloc_free(connection);
    } else if (master != NULL && !late) {
        connect_to_master(connection, master);
    } else {
        char *trouble = roster_trouble(connection, proxy->roster, &final);
        if (master != NULL)
            trouble = must(talloc_asprintf(trouble, "the master, at %s, did not take the session in time",
                                           master->text));
        if (final || late)
            answer_and_part(connection, MESSAGE_FAILURE, trouble);
        else
            talloc_free(trouble);
    }
}

static void take_command(struct connection *connection, struct slice text)
{
    json_t *command = json_loadb((const char *)text.data, text.size, 0, NULL);
    json_t *report = roster_report(connection->proxy->roster);
    char *answer = must(json_dumps(report, JSON_COMPACT));
    struct stone_message message = {.kind = STONE_MESSAGE_REMOVE_MEMBER};

    if (address_parse(&message.address, json_text_or_empty(command, "remove")))
        tell_stone(connection->proxy, message);
    answer_and_part(connection, MESSAGE_CLUSTER, answer);
    free(answer);
    json_decref(report);
    json_decref(command);
}

/* A session sends its first message in one piece. Anything odd is left for the stone to refuse. */
static void on_greeting(void *data, uint32_t events)
{
    struct connection *connection = data;
    uint8_t bytes[GREETING_SIZE];
    ssize_t size = recv(connection->fd, bytes, sizeof bytes, MSG_PEEK);

    (void)events;
    if (size <= 0) {
        talloc_free(connection);
        return;
    }

    struct reader fields = {bytes, (size_t)size, false};
    read_bytes(&fields, sizeof(uint32_t));
    enum message_type type = read_byte(&fields);
    if (type == MESSAGE_CLUSTER) {
        take_command(connection, read_rest(&fields));
        return;
    }
    read_varint(&fields);
    read_u64(&fields);
    connection->deadline = clock_ms() + (type != MESSAGE_LOGIN                           ? PROBE_WAIT_MS
                                         : (read_varint(&fields) & LOGIN_PIPELINED) != 0 ? GEM_WAIT_MS
                                                                                         : SESSION_WAIT_MS);
    connection->stage = WAITING;
    TALLOC_FREE(connection->watch);
    route(connection);
}

/* False if it was turned away. Otherwise the connection may have been freed. */
static bool admit_session(struct connection *connection, pid_t pid)
{
    const struct proxy *proxy = connection->proxy;
    int pair[2];
    bool admitted =
        proxy->status->leads && socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0, pair) == 0;

    stream_say(connection->stream, json_pack("{sb}", "leads", admitted));
    if (!admitted)
        return false;

    int far_end = descriptor_raise(pair[1]);
    if (!tell_stone(proxy,
                    (struct stone_message){STONE_MESSAGE_REMOTE_SESSION, far_end, pid, connection->address}))
        close(far_end);
    streams_join(connection, connection->stream,
                 stream_local(connection, proxy->network, descriptor_raise(pair[0])));
    return true;
}

static void on_question(void *data)
{
    struct connection *connection = data;
    struct proxy *proxy = connection->proxy;
    struct stream *stream = connection->stream;

    for (json_t *question; stream->out.size == 0 && (question = stream_hear(stream)) != NULL;) {
        bool is_session = strcmp(json_text_or_empty(question, "ask"), "session") == 0;
        pid_t pid = (pid_t)json_number(question, "pid");
        establish(connection);
        if (!is_session)
            stream_say(stream, roster_answer(proxy->roster, question));
        json_decref(question);
        if (is_session && admit_session(connection, pid))
            return;
    }
    if (stream->wrong_key && clock_ms() >= proxy->quiet_until) {
        log_warning("refused a connection from %s: its key is not this cluster's", connection->address.host);
        proxy->quiet_until = clock_ms() + COMPLAINT_PAUSE_MS;
    }
    /* A roster waits for each answer before it asks again, so a host that does not is dropped. */
    if (stream->ended || (stream->out.size > 0 && stream->in.size > 0))
        talloc_free(connection);
}

static void admit_remote(struct proxy *proxy, int fd, const struct address *from)
{
    struct connection *connection = TAILQ_FIRST(&proxy->connections);
    const void *number = from->socket.any.sa_family == AF_INET6 ? (const void *)&from->socket.v6.sin6_addr
                                                                : (const void *)&from->socket.v4.sin_addr;

    /* The oldest goes, so that silent connections cannot keep the cluster's own out (invariant 8). */
    if (proxy->unidentified == UNIDENTIFIED_LIMIT) {
        while (connection->local || connection->stage != GREETING)
            connection = TAILQ_NEXT(connection, link);
        talloc_free(connection);
    }
    connection = new_connection(proxy, false);
    inet_ntop(from->socket.any.sa_family, number, connection->address.host, sizeof connection->address.host);
    connection->stream = stream_accept(connection, proxy->network, fd);
    connection->stream->on_event = on_question;
    connection->stream->data = connection;
}

static void on_listener(void *data, uint32_t events)
{
    const struct listener *listener = data;
    struct proxy *proxy = listener->proxy;
    struct address from = {0};
    socklen_t size = sizeof from.socket;
    int fd = descriptor_raise(accept4(listener->fd, &from.socket.any, &size, SOCK_CLOEXEC | SOCK_NONBLOCK));

    (void)events;
    if (fd >= 0 && listener == proxy->listeners) {
        struct connection *connection = new_connection(proxy, true);
        connection->fd = fd;
        connection->watch = loop_watch(connection, proxy->loop, fd, EPOLLIN, on_greeting, connection);
    } else if (fd >= 0) {
        admit_remote(proxy, fd, &from);
    } else if (errno != EAGAIN && errno != EINTR && errno != ECONNABORTED) {
        /* Out of descriptors. The next review listens again. */
        log_error("cannot accept a connection: %s", strerror(errno));
        watch_set(listener->watch, 0);
    }
}

/*
 * Looks over the connections. Closing one tells its session that the master has gone. The session then logs
 * in again, and learns from its receipt which commits landed.
 */
static void review(void *data)
{
    struct proxy *proxy = data;
    const struct address *master = roster_master(proxy->roster);
    int64_t now = clock_ms();
    struct connection *connection;
    struct connection *next;

    TAILQ_FOREACH_SAFE (connection, &proxy->connections, link, next) {
        bool astray = connection->local && connection->stream != NULL &&
                      (master == NULL || strcmp(master->text, connection->address.text) != 0);
        if (connection->stage == CONNECTING && (astray || now >= connection->deadline + GREETING_MS)) {
            TALLOC_FREE(connection->stream);
            connection->stage = WAITING;
        }
        if (connection->stage == WAITING)
            route(connection);
        else if (astray || (connection->stage == GREETING && now >= connection->deadline))
            talloc_free(connection);
    }
    if (proxy->status->leads)
        relays_drop_cache(proxy->relays);
    for (int i = 0; i < 2 && proxy->listeners[i].watch != NULL; i++)
        watch_set(proxy->listeners[i].watch, EPOLLIN);
}

static void on_stop(void *data, uint32_t events)
{
    (void)events;
    ((struct proxy *)data)->stopping = true;
}

static void *serve(void *data)
{
    struct proxy *proxy = data;

    proxy->loop = loop_new(NULL);
    proxy->memory = must(talloc_named_const(NULL, 0, "proxy"));
    proxy->relays = relays_new(NULL, proxy->loop, proxy->cache_size);
    proxy->network = network_new(proxy->memory, proxy->loop, &proxy->config->key);
    proxy->roster =
        roster_new(proxy->memory, proxy->loop, proxy->network, proxy->config, proxy->status, review, proxy);
    loop_watch(proxy->memory, proxy->loop, proxy->stop, EPOLLIN, on_stop, proxy);
    for (struct listener *listener = proxy->listeners; listener < proxy->listeners + 2 && listener->fd >= 0;
         listener++)
        listener->watch =
            loop_watch(proxy->memory, proxy->loop, listener->fd, EPOLLIN, on_listener, listener);
    while (!proxy->stopping)
        loop_once(proxy->loop, -1);
    talloc_free(proxy->memory);
    talloc_free(proxy->relays);
    talloc_free(proxy->loop);
    return NULL;
}

static int end_proxy(struct proxy *proxy)
{
    eventfd_write(proxy->stop, 1);
    pthread_join(proxy->thread, NULL);
    close(proxy->stop);
    for (int i = 0; i < 2 && proxy->listeners[i].fd >= 0; i++)
        close(proxy->listeners[i].fd);
    return 0;
}

struct proxy *proxy_new(TALLOC_CTX *owner, const struct cluster_config *config, struct member_status *status,
                        int stone_pipe, uint64_t cache_size, char **error)
{
    struct proxy *proxy = must(talloc(owner, struct proxy));

    *proxy = (struct proxy){.config = config,
                            .status = status,
                            .stone_pipe = stone_pipe,
                            .cache_size = cache_size,
                            .stop = eventfd(0, EFD_CLOEXEC),
                            .listeners = {{proxy, -1, NULL}, {proxy, -1, NULL}}};
    TAILQ_INIT(&proxy->connections);
    if (config->is_member && (proxy->listeners[1].fd = address_listen(&config->listen)) < 0)
        *error = talloc_asprintf(owner, "cannot listen on %s: %s", config->listen.text, strerror(errno));
    else if ((proxy->listeners[0].fd = home_listen(config->home, HOME_STONE_SOCKET)) < 0)
        *error = talloc_asprintf(owner, "cannot serve on %s/" HOME_STONE_SOCKET ": %s", config->home,
                                 strerror(errno));
    else if (proxy->stop < 0 || (errno = thread_start_masked(&proxy->thread, serve, proxy)) != 0)
        *error = talloc_asprintf(owner, "cannot start a thread: %s", strerror(errno));
    else
        *error = NULL;
    if (*error != NULL)
        return NULL;
    talloc_set_destructor(proxy, end_proxy);
    return proxy;
}

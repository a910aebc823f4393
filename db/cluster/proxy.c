/* Takes connections from this host's sessions and from other porters, and sends each where it belongs. */
#include "db/cluster/proxy.h"

#include <arpa/inet.h>
#include <bsd/sys/queue.h>
#include <errno.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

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
    STRANGER_LIMIT = 256, /* connections that have not yet shown the key */
    COMPLAINT_PAUSE_MS = 10000
};

enum stage {
    GREETING,
    WAITING,    /* for a master */
    CONNECTING, /* to it */
    SETTLED
};

struct visitor {
    struct porter *porter;
    TAILQ_ENTRY(visitor) link;
    bool local;
    enum stage stage;
    int64_t deadline; /* until it has settled */
    int fd;           /* a local one's, until a stream has it */
    struct watch *watch;
    struct stream *stream;  /* to or from the other host */
    struct address address; /* of that host */
};

struct porter {
    const struct cluster_config *config;
    struct bulletin *bulletin;
    int errands;
    int stop;
    pthread_t thread;
    struct door {
        struct porter *porter;
        int fd;
        struct watch *watch;
    } doors[2]; /* the home's socket, and TCP */

    /* The thread's own. */
    TALLOC_CTX *memory;
    struct loop *loop;
    struct network *network;
    struct roster *roster;
    TAILQ_HEAD(, visitor) visitors;
    int strangers;
    int64_t quiet_until;
    bool stopping;
};

static bool send_errand(const struct porter *porter, struct errand errand)
{
    return write(porter->errands, &errand, sizeof errand) == sizeof errand;
}

static void settle(struct visitor *visitor)
{
    visitor->porter->strangers -= !visitor->local && visitor->stage == GREETING;
    visitor->stage = SETTLED;
}

static int end_visitor(struct visitor *visitor)
{
    struct porter *porter = visitor->porter;

    settle(visitor);
    TAILQ_REMOVE(&porter->visitors, visitor, link);
    talloc_free(visitor->watch);
    if (visitor->fd >= 0)
        close(visitor->fd);
    if (visitor->local && --porter->bulletin->guests == 0)
        send_errand(porter, (struct errand){.kind = ERRAND_NONE});
    return 0;
}

static struct visitor *new_visitor(struct porter *porter, bool local)
{
    struct visitor *visitor = must(talloc(porter->memory, struct visitor));

    *visitor =
        (struct visitor){.porter = porter, .local = local, .deadline = clock_ms() + GREETING_MS, .fd = -1};
    porter->bulletin->guests += local;
    porter->strangers += !local;
    TAILQ_INSERT_TAIL(&porter->visitors, visitor, link);
    talloc_set_destructor(visitor, end_visitor);
    return visitor;
}

static void answer_and_part(struct visitor *visitor, enum message_type type, const char *text)
{
    TALLOC_FREE(visitor->watch);

    struct channel *channel = channel_new(visitor, visitor->fd);
    visitor->fd = -1;
    /* Closing with the question unread would reset the connection. */
    channel_receive(channel);
    buffer_add_text(channel_begin(channel, type), text);
    channel_end(channel);
    channel_send(channel);
    talloc_free(visitor);
}

static void on_master(void *data)
{
    struct visitor *visitor = data;
    json_t *answer = stream_hear(visitor->stream);
    bool answered = answer != NULL;
    bool welcome = flag_at(answer, "leads");

    json_decref(answer);
    if (welcome) {
        struct stream *session = stream_local(visitor, visitor->porter->network, visitor->fd);
        visitor->fd = -1;
        settle(visitor);
        streams_join(visitor, session, visitor->stream);
    } else if (answered || visitor->stream->ended) {
        TALLOC_FREE(visitor->stream);
        visitor->stage = WAITING;
    }
}

static void connect_to_master(struct visitor *visitor, const struct address *master)
{
    struct ucred peer = {0};

    getsockopt(visitor->fd, SOL_SOCKET, SO_PEERCRED, &peer, &(socklen_t){sizeof peer});
    visitor->stage = CONNECTING;
    visitor->address = *master;
    visitor->stream = stream_connect(visitor, visitor->porter->network, master);
    visitor->stream->on_event = on_master;
    visitor->stream->data = visitor;
    stream_say(visitor->stream, json_pack("{ss si}", "ask", "session", "pid", (int)peer.pid));
    on_master(visitor);
}

/* Its first message has only been peeked at, so whoever gets the connection finds it there. */
static void guide(struct visitor *visitor)
{
    const struct porter *porter = visitor->porter;
    const struct address *master = roster_master(porter->roster);
    bool late = clock_ms() >= visitor->deadline;
    bool final;

    if (porter->bulletin->leads) {
        if (send_errand(porter, (struct errand){.kind = ERRAND_LOCAL_SESSION, .fd = visitor->fd}))
            visitor->fd = -1;
        talloc_free(visitor);
    } else if (master != NULL && !late) {
        connect_to_master(visitor, master);
    } else {
        char *trouble = roster_trouble(visitor, porter->roster, &final);
        if (master != NULL)
            trouble = must(talloc_asprintf(trouble, "the master, at %s, did not take the session in time",
                                           master->text));
        if (final || late)
            answer_and_part(visitor, MESSAGE_FAILURE, trouble);
        else
            talloc_free(trouble);
    }
}

static void take_command(struct visitor *visitor, struct slice text)
{
    json_t *command = json_loadb((const char *)text.data, text.size, 0, NULL);
    json_t *report = roster_report(visitor->porter->roster);
    char *answer = must(json_dumps(report, JSON_COMPACT));
    struct errand errand = {.kind = ERRAND_REMOVE_MEMBER};

    if (address_parse(&errand.address, text_at(command, "remove")))
        send_errand(visitor->porter, errand);
    answer_and_part(visitor, MESSAGE_CLUSTER, answer);
    free(answer);
    json_decref(report);
    json_decref(command);
}

/* A session sends its first message in one piece. Anything odd is left for the stone to refuse. */
static void on_greeting(void *data, uint32_t events)
{
    struct visitor *visitor = data;
    uint8_t bytes[GREETING_SIZE];
    ssize_t size = recv(visitor->fd, bytes, sizeof bytes, MSG_PEEK);

    (void)events;
    if (size <= 0) {
        talloc_free(visitor);
        return;
    }

    struct reader fields = {bytes, (size_t)size, false};
    read_bytes(&fields, sizeof(uint32_t));
    enum message_type type = read_byte(&fields);
    if (type == MESSAGE_CLUSTER) {
        take_command(visitor, read_rest(&fields));
        return;
    }
    read_varint(&fields);
    read_u64(&fields);
    visitor->deadline = clock_ms() + (type != MESSAGE_LOGIN                           ? PROBE_WAIT_MS
                                      : (read_varint(&fields) & LOGIN_PIPELINED) != 0 ? GEM_WAIT_MS
                                                                                      : SESSION_WAIT_MS);
    visitor->stage = WAITING;
    TALLOC_FREE(visitor->watch);
    guide(visitor);
}

/* False if it was turned away. Otherwise the visitor may have been freed. */
static bool admit_session(struct visitor *visitor, pid_t pid)
{
    const struct porter *porter = visitor->porter;
    int pair[2];
    bool admitted = porter->bulletin->leads &&
                    socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0, pair) == 0;

    stream_say(visitor->stream, json_pack("{sb}", "leads", admitted));
    if (!admitted)
        return false;

    int far_end = descriptor_raise(pair[1]);
    if (!send_errand(porter, (struct errand){ERRAND_REMOTE_SESSION, far_end, pid, visitor->address}))
        close(far_end);
    streams_join(visitor, visitor->stream, stream_local(visitor, porter->network, descriptor_raise(pair[0])));
    return true;
}

static void on_question(void *data)
{
    struct visitor *visitor = data;
    struct porter *porter = visitor->porter;
    struct stream *stream = visitor->stream;

    for (json_t *question; stream->out.size == 0 && (question = stream_hear(stream)) != NULL;) {
        bool is_session = strcmp(text_at(question, "ask"), "session") == 0;
        pid_t pid = (pid_t)number_at(question, "pid");
        settle(visitor);
        if (!is_session)
            stream_say(stream, roster_answer(porter->roster, question));
        json_decref(question);
        if (is_session && admit_session(visitor, pid))
            return;
    }
    if (stream->wrong_key && clock_ms() >= porter->quiet_until) {
        log_warning("refused a connection from %s: its key is not this cluster's", visitor->address.host);
        porter->quiet_until = clock_ms() + COMPLAINT_PAUSE_MS;
    }
    /* A scout waits for each answer before it asks again. */
    if (stream->ended || (stream->out.size > 0 && stream->in.size > 0))
        talloc_free(visitor);
}

static void admit_remote(struct porter *porter, int fd, const struct address *from)
{
    struct visitor *visitor = TAILQ_FIRST(&porter->visitors);
    const void *number = from->socket.any.sa_family == AF_INET6 ? (const void *)&from->socket.v6.sin6_addr
                                                                : (const void *)&from->socket.v4.sin_addr;

    /* The oldest goes, so that silent connections cannot keep the cluster's own out (invariant 8). */
    if (porter->strangers == STRANGER_LIMIT) {
        while (visitor->local || visitor->stage != GREETING)
            visitor = TAILQ_NEXT(visitor, link);
        talloc_free(visitor);
    }
    visitor = new_visitor(porter, false);
    inet_ntop(from->socket.any.sa_family, number, visitor->address.host, sizeof visitor->address.host);
    visitor->stream = stream_accept(visitor, porter->network, fd);
    visitor->stream->on_event = on_question;
    visitor->stream->data = visitor;
}

static void on_door(void *data, uint32_t events)
{
    const struct door *door = data;
    struct porter *porter = door->porter;
    struct address from = {0};
    socklen_t size = sizeof from.socket;
    int fd = descriptor_raise(accept4(door->fd, &from.socket.any, &size, SOCK_CLOEXEC | SOCK_NONBLOCK));

    (void)events;
    if (fd >= 0 && door == porter->doors) {
        struct visitor *visitor = new_visitor(porter, true);
        visitor->fd = fd;
        visitor->watch = loop_watch(visitor, porter->loop, fd, EPOLLIN, on_greeting, visitor);
    } else if (fd >= 0) {
        admit_remote(porter, fd, &from);
    } else if (errno != EAGAIN && errno != EINTR && errno != ECONNABORTED) {
        /* Out of descriptors. The next review listens again. */
        log_error("cannot accept a connection: %s", strerror(errno));
        watch_set(door->watch, 0);
    }
}

/* Hanging up is how a session learns that its master has gone. It logs in again, and settles its commits. */
static void review(void *data)
{
    struct porter *porter = data;
    const struct address *master = roster_master(porter->roster);
    int64_t now = clock_ms();
    struct visitor *visitor;
    struct visitor *next;

    TAILQ_FOREACH_SAFE (visitor, &porter->visitors, link, next) {
        bool astray = visitor->local && visitor->stream != NULL &&
                      (master == NULL || strcmp(master->text, visitor->address.text) != 0);
        if (visitor->stage == CONNECTING && (astray || now >= visitor->deadline + GREETING_MS)) {
            TALLOC_FREE(visitor->stream);
            visitor->stage = WAITING;
        }
        if (visitor->stage == WAITING)
            guide(visitor);
        else if (astray || (visitor->stage == GREETING && now >= visitor->deadline))
            talloc_free(visitor);
    }
    for (int i = 0; i < 2 && porter->doors[i].watch != NULL; i++)
        watch_set(porter->doors[i].watch, EPOLLIN);
}

static void on_stop(void *data, uint32_t events)
{
    (void)events;
    ((struct porter *)data)->stopping = true;
}

static void *serve(void *data)
{
    struct porter *porter = data;

    porter->loop = loop_new(NULL);
    porter->memory = must(talloc_named_const(NULL, 0, "porter"));
    porter->network = network_new(porter->memory, porter->loop, &porter->config->key);
    porter->roster = roster_new(porter->memory, porter->loop, porter->network, porter->config,
                                porter->bulletin, review, porter);
    loop_watch(porter->memory, porter->loop, porter->stop, EPOLLIN, on_stop, porter);
    for (struct door *door = porter->doors; door < porter->doors + 2 && door->fd >= 0; door++)
        door->watch = loop_watch(porter->memory, porter->loop, door->fd, EPOLLIN, on_door, door);
    while (!porter->stopping)
        loop_once(porter->loop, -1);
    talloc_free(porter->memory);
    talloc_free(porter->loop);
    return NULL;
}

static int end_porter(struct porter *porter)
{
    eventfd_write(porter->stop, 1);
    pthread_join(porter->thread, NULL);
    close(porter->stop);
    for (int i = 0; i < 2 && porter->doors[i].fd >= 0; i++)
        close(porter->doors[i].fd);
    return 0;
}

struct porter *porter_new(TALLOC_CTX *owner, const struct cluster_config *config, struct bulletin *bulletin,
                          int errands, char **error)
{
    struct porter *porter = must(talloc(owner, struct porter));

    *porter = (struct porter){.config = config,
                              .bulletin = bulletin,
                              .errands = errands,
                              .stop = eventfd(0, EFD_CLOEXEC),
                              .doors = {{porter, -1, NULL}, {porter, -1, NULL}}};
    TAILQ_INIT(&porter->visitors);
    if (config->is_member && (porter->doors[1].fd = address_listen(&config->listen)) < 0)
        *error = talloc_asprintf(owner, "cannot listen on %s: %s", config->listen.text, strerror(errno));
    else if ((porter->doors[0].fd = home_listen(config->home, HOME_STONE_SOCKET)) < 0)
        *error = talloc_asprintf(owner, "cannot serve on %s/" HOME_STONE_SOCKET ": %s", config->home,
                                 strerror(errno));
    else if (porter->stop < 0 || (errno = thread_start_masked(&porter->thread, serve, porter)) != 0)
        *error = talloc_asprintf(owner, "cannot start a thread: %s", strerror(errno));
    else
        *error = NULL;
    if (*error != NULL)
        return NULL;
    talloc_set_destructor(porter, end_porter);
    return porter;
}

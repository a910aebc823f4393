/* Connections to the stone: accepting them, passing their messages to handlers, and bounding what each can
 * cost. */
#include <errno.h>
#include <sys/socket.h>
#include <unistd.h>

#include "db/core/log.h"
#include "db/stone/stone.h"

enum {
    GREETING_LIMIT = 4096,
    UNSENT_LIMIT = 4 << 20 /* bytes of answers, past which a client's messages wait (invariant 8) */
};

static const struct {
    message_handler *handle;
    bool is_greeting; /* only before login; the others only after */
} handlers[MESSAGE_TYPE_COUNT] = {
    [MESSAGE_LOGIN] = {handle_login, true},
    [MESSAGE_PROBE] = {handle_probe, true},
    [MESSAGE_LOGOUT] = {handle_logout, false},
    [MESSAGE_VIEW] = {handle_view, false},
    [MESSAGE_UNPIN] = {handle_unpin, false},
    [MESSAGE_FETCH] = {handle_fetch, false},
    [MESSAGE_FILL] = {handle_fill, false},
    [MESSAGE_RUN] = {handle_run, false},
    [MESSAGE_FEED] = {handle_feed, false},
    [MESSAGE_IDS] = {handle_ids, false},
    [MESSAGE_COMMIT] = {handle_commit, false},
    [MESSAGE_RETRY_LOCK] = {handle_retry_lock, false},
    [MESSAGE_RETRY_UNLOCK] = {handle_retry_unlock, false},
    [MESSAGE_LOCK] = {handle_lock, false},
    [MESSAGE_LOCK_WAIT] = {handle_lock_wait, false},
    [MESSAGE_UNLOCK] = {handle_unlock, false},
    [MESSAGE_LOCKS] = {handle_locks, false},
    [MESSAGE_SESSIONS] = {handle_sessions, false},
    [MESSAGE_WATCH] = {handle_watch, false},
    [MESSAGE_SEND_SIGNAL] = {handle_send_signal, false},
    [MESSAGE_TAKEN] = {handle_taken, false},
    [MESSAGE_CHECK] = {handle_check, false},
    [MESSAGE_RETAINED] = {handle_retained, false},
    [MESSAGE_COMPACT] = {handle_compact, false},
    [MESSAGE_CHECKPOINT] = {handle_checkpoint, false},
    [MESSAGE_COLLECT] = {handle_collect, false},
};

void client_dismiss(struct client *client, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    char *reason = must(talloc_vasprintf(client, format, arguments));
    va_end(arguments);
    log_warning("dismissed process %d: %s", (int)client->pid, reason);
    buffer_add_text(channel_begin(client->channel, MESSAGE_FAILURE), reason);
    channel_end(client->channel);
    client->closing = true;
}

bool client_is_behind(const struct client *client)
{
    return channel_unsent(client->channel) > UNSENT_LIMIT;
}

static enum handled dispatch(struct client *client, struct message *message)
{
    if (client_is_behind(client) || numbers_may_be_stale(client->stone->numbers))
        return STALLED;
    if (message->type >= MESSAGE_TYPE_COUNT || handlers[message->type].handle == NULL ||
        handlers[message->type].is_greeting != (client->session == 0))
        return MALFORMED;
    client->stone->gem_is_working =
        client->pipelined && (message->type == MESSAGE_FILL || message->type == MESSAGE_FETCH);
    return handlers[message->type].handle(client, &message->fields);
}

/* Returns whether it handled any. */
static bool handle_messages(struct client *client)
{
    struct message message;
    bool any = false;

    client->stalled = false;
    while (!client->closing && channel_peek(client->channel, &message)) {
        enum handled handled = dispatch(client, &message);
        client->stalled = handled == STALLED;
        if (client->stalled)
            break;
        if (handled == MALFORMED)
            client_dismiss(client, "a message of type %d was malformed or out of place", message.type);
        channel_take(client->channel, &message);
        any = true;
    }
    return any;
}

static void on_events(void *data, uint32_t events)
{
    struct client *client = data;

    if (client->stalled) {
        client->closing |= (events & (EPOLLHUP | EPOLLERR)) != 0;
    } else if ((events & ~(uint32_t)EPOLLOUT) != 0) {
        channel_receive(client->channel);
        handle_messages(client);
    }
}

struct client *clients_add(struct stone *stone, int fd)
{
    struct client *client = must(talloc(stone, struct client));
    struct ucred peer = {0};
    socklen_t size = sizeof peer;

    getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &size);
    *client = (struct client){.stone = stone, .pid = peer.pid, .acceptances.owner = client};
    TAILQ_INIT(&client->changed);
    client->channel = channel_new(client, fd);
    client->channel->limit = GREETING_LIMIT;
    client->watch = loop_watch(client, stone->loop, fd, EPOLLIN, on_events, client);
    TAILQ_INSERT_TAIL(&stone->clients, client, link);
    return client;
}

void clients_accept(void *data, uint32_t events)
{
    struct stone *stone = data;
    int fd = accept4(stone->listener, NULL, NULL, SOCK_CLOEXEC | SOCK_NONBLOCK);

    (void)events;
    if (fd >= 0) {
        clients_add(stone, fd);
    } else if (errno != EAGAIN && errno != EINTR && errno != ECONNABORTED) {
        /* Out of descriptors. The upkeep timer listens again. */
        log_error("cannot accept a session: %s", strerror(errno));
        watch_set(stone->listening, 0);
    }
}

void clients_resume(struct stone *stone)
{
    struct client *first_served = NULL;

    /*
     * A client that is served moves to the back of the list. Otherwise the first could use up the space in
     * every batch, and the others would stay stalled.
     */
    for (struct client *client = TAILQ_FIRST(&stone->clients), *next;
         client != NULL && client != first_served; client = next) {
        next = TAILQ_NEXT(client, link);
        if (client->stalled && handle_messages(client)) {
            TAILQ_REMOVE(&stone->clients, client, link);
            TAILQ_INSERT_TAIL(&stone->clients, client, link);
            first_served = first_served != NULL ? first_served : client;
        }
    }
}

static void drop_client(struct client *client)
{
    session_end(client);
    TAILQ_REMOVE(&client->stone->clients, client, link);
    talloc_free(client->watch);
    talloc_free(client);
}

void clients_send(struct stone *stone)
{
    struct client *client;
    struct client *next;

    TAILQ_FOREACH_SAFE (client, &stone->clients, link, next) {
        size_t unsent = channel_unsent(client->channel);
        channel_send(client->channel);
        if (client->closing || client->channel->broken) {
            drop_client(client);
            continue;
        }
        if (client->stalled && channel_unsent(client->channel) < unsent)
            stone->unblocked = true;
        watch_set(client->watch,
                  (client->stalled ? 0 : EPOLLIN) | (channel_unsent(client->channel) > 0 ? EPOLLOUT : 0));
    }
}

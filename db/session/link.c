/* Logs in to the stone, and carries questions, answers and events. */
#include "db/session/link.h"

#include <errno.h>
#include <poll.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <unistd.h>

#include "db/core/clock.h"
#include "db/core/home.h"
#include "db/core/log.h"
#include "db/session/command.h"

enum {
    LOGIN_PATIENCE_MS = 30000,
    LOGIN_PAUSE_MS = 10,
    LABEL_LIMIT = 200
};

static __attribute__((format(printf, 2, 3))) bool fail(struct link *link, const char *format, ...)
{
    va_list arguments;

    talloc_free(link->failure);
    va_start(arguments, format);
    link->failure = must(talloc_vasprintf(link, format, arguments));
    va_end(arguments);
    return false;
}

static void unmap(const void *memory, size_t size)
{
    if (memory != NULL)
        munmap((void *)memory, size);
}

void link_drop(struct link *link)
{
    TALLOC_FREE(link->channel);
    unmap(link->feed, sizeof *link->feed);
    unmap(link->seal, sizeof *link->seal);
    unmap(link->pin, sizeof *link->pin);
    link->feed = NULL;
    link->seal = NULL;
    link->pin = NULL;
    buffer_clear(&link->events);
    link->events_taken = 0;
}

static int log_out(struct link *link)
{
    if (link_up(link)) {
        link_tell(link, MESSAGE_LOGOUT);
        channel_send(link->channel);
    }
    link_drop(link);
    return 0;
}

struct link *link_new(TALLOC_CTX *owner, const char *home, const char *label)
{
    struct link *link = must(talloc(owner, struct link));

    *link = (struct link){.timeout_ms = -1, .events.owner = link};
    link->home = must(talloc_strdup(link, home));
    link->label = must(talloc_strndup(link, label, LABEL_LIMIT));
    if (getrandom(&link->token, sizeof link->token, 0) != sizeof link->token)
        log_fatal("getrandom: %s", strerror(errno));
    talloc_set_destructor(link, log_out);
    return link;
}

void link_tell(struct link *link, enum message_type type)
{
    channel_begin(link->channel, type);
    channel_end(link->channel);
}

static bool is_event(enum message_type type)
{
    return type == MESSAGE_VERDICT || type == MESSAGE_RETRY_LOCK;
}

/* Sets events aside until it meets an answer, which it leaves in place and returns true for. */
static bool sort_arrivals(struct link *link, struct message *message)
{
    while (channel_peek(link->channel, message)) {
        if (message->type == MESSAGE_FAILURE) {
            fail(link, "%.*s", (int)message->fields.left, (const char *)message->fields.at);
            link->channel->broken = true;
        } else if (is_event(message->type)) {
            buffer_add_byte(&link->events, (uint8_t)message->type);
            write_sized(&link->events, read_rest(&message->fields));
        } else {
            return true;
        }
        channel_take(link->channel, message);
    }
    return false;
}

/* It reads while it waits to write: the stone stops listening to a session that does not read. */
static void wait_for_socket(struct link *link)
{
    struct channel *channel = link->channel;
    struct pollfd socket = {channel->fd, (short)(POLLIN | (channel_unsent(channel) > 0 ? POLLOUT : 0)), 0};
    int ready = poll(&socket, 1, link->timeout_ms);

    if (ready == 0) {
        fail(link, "the stone did not answer within %d ms", link->timeout_ms);
        channel->broken = true;
    }
    if ((socket.revents & POLLOUT) != 0)
        channel_send(channel);
    if ((socket.revents & ~POLLOUT) != 0)
        channel_receive(channel);
}

bool link_send(struct link *link)
{
    struct message message;

    if (!link_up(link))
        return false;
    channel_send(link->channel);
    while (link_up(link) && channel_unsent(link->channel) > 0) {
        wait_for_socket(link);
        sort_arrivals(link, &message);
    }
    return link_up(link);
}

bool link_ask(struct link *link, enum message_type type, struct reader *answer)
{
    struct message message;

    if (!link_send(link))
        return false;
    while (!sort_arrivals(link, &message)) {
        if (!link_up(link))
            return false;
        wait_for_socket(link);
    }
    channel_take(link->channel, &message);
    *answer = message.fields;
    link->channel->broken |= message.type != type;

    /* Events read along with the answer would otherwise wait, unseen by epoll, for the next bytes to arrive.
     */
    struct message stray;
    sort_arrivals(link, &stray);
    return message.type == type;
}

bool link_receive(struct link *link)
{
    struct message message;

    if (!link_up(link))
        return false;
    channel_receive(link->channel);
    link->channel->broken |= sort_arrivals(link, &message);
    return link_up(link);
}

bool link_await_event(struct link *link)
{
    struct message message;

    link_send(link);
    while (!link_has_event(link) && link_up(link)) {
        wait_for_socket(link);
        link->channel->broken |= sort_arrivals(link, &message);
    }
    return link_has_event(link);
}

bool link_next_event(struct link *link, struct message *event)
{
    if (link->events_taken > link->events.size / 2) {
        buffer_consume(&link->events, link->events_taken);
        link->events_taken = 0;
    }
    if (!link_has_event(link))
        return false;

    struct reader reader = {link->events.data + link->events_taken, link->events.size - link->events_taken,
                            false};
    event->type = read_byte(&reader);
    event->fields = reader_of(read_sized(&reader));
    link->events_taken = link->events.size - reader.left;
    return true;
}

static void *map(int fd, size_t size, int protection)
{
    void *memory = mmap(NULL, size, protection, MAP_SHARED, fd, 0);

    return memory == MAP_FAILED ? NULL : memory;
}

static bool map_shared_memory(struct link *link)
{
    struct channel *channel = link->channel;

    if (channel->passed_count != LOGIN_DESCRIPTORS)
        return fail(link, "the stone's shared memory did not arrive: are there too many open files?");
    link->feed = map(channel->passed[0], sizeof *link->feed, PROT_READ);
    link->pin = map(channel->passed[1], sizeof *link->pin, PROT_READ | PROT_WRITE);
    link->seal = map(channel->passed[2], sizeof *link->seal, PROT_READ);
    if (link->feed == NULL || link->pin == NULL || link->seal == NULL)
        return fail(link, "cannot map the stone's shared memory: %s", strerror(errno));
    while (channel->passed_count > 0)
        close(channel->passed[--channel->passed_count]);
    return true;
}

/* False with no failure means that no stone was there, or that it was on its way out. */
static bool try_login(struct link *link)
{
    struct reader answer;
    int fd = home_connect(link->home, HOME_STONE_SOCKET);

    if (fd < 0) {
        bool absent = errno == ENOENT || errno == ECONNREFUSED || errno == EAGAIN;
        return absent ? false : fail(link, "cannot reach the stone of %s: %s", link->home, strerror(errno));
    }
    link->channel = channel_new(link, fd);

    struct buffer *question = channel_begin(link->channel, MESSAGE_LOGIN);
    write_varint(question, WIRE_VERSION);
    write_u64(question, link->token);
    write_varint(question, link->pipelined ? LOGIN_PIPELINED : 0);
    buffer_add_text(question, link->label);
    channel_end(link->channel);
    if (!link_ask(link, MESSAGE_LOGIN, &answer))
        return false;

    link->session = (uint32_t)read_varint(&answer);
    link->epoch = read_varint(&answer);
    read_receipt(&answer, &link->receipt);
    return answer.failed ? fail(link, "the stone's answer made no sense") : map_shared_memory(link);
}

bool link_login(struct link *link)
{
    int64_t deadline = clock_ms() + LOGIN_PATIENCE_MS;

    link_drop(link);
    TALLOC_FREE(link->failure);
    for (bool first = true; !try_login(link); first = false) {
        link_drop(link);
        if (link->failure != NULL)
            return false;
        if (!link->starts_stone || clock_ms() > deadline)
            return fail(link, "no stone answers in %s", link->home);
        if (!first)
            poll(NULL, 0, LOGIN_PAUSE_MS);
        if (!command_run(link, link->home, (const char *[]){"start-stone", NULL}, &link->failure))
            return false;
    }
    return true;
}

/* Logs in to the stone, and carries questions, answers and events. */
#include "db/session/link.h"

#include <errno.h>
#include <poll.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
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
    LABEL_LIMIT = 200,
    REMOTE_POLL_MS = 20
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

static void inbox_clear(struct inbox *inbox)
{
    buffer_clear(&inbox->messages);
    inbox->taken = 0;
}

static void inbox_add(struct inbox *inbox, struct message *message)
{
    buffer_add_byte(&inbox->messages, (uint8_t)message->type);
    write_sized(&inbox->messages, read_rest(&message->fields));
}

bool inbox_next(struct inbox *inbox, struct message *message)
{
    if (inbox->taken > inbox->messages.size / 2) {
        buffer_consume(&inbox->messages, inbox->taken);
        inbox->taken = 0;
    }
    if (inbox->taken == inbox->messages.size)
        return false;

    struct reader reader = {inbox->messages.data + inbox->taken, inbox->messages.size - inbox->taken, false};
    message->type = read_byte(&reader);
    message->fields = reader_of(read_sized(&reader));
    inbox->taken = inbox->messages.size - reader.left;
    return true;
}

static void poll_for(const struct link *link, int operation, int fd)
{
    if (link->poller >= 0)
        epoll_ctl(link->poller, operation, fd, &(struct epoll_event){.events = EPOLLIN});
}

int link_descriptor(struct link *link)
{
    if (link->bell < 0)
        link->bell = eventfd(1, EFD_CLOEXEC | EFD_NONBLOCK);
    if (link->poller < 0 && link->bell >= 0) {
        link->poller = epoll_create1(EPOLL_CLOEXEC);
        poll_for(link, EPOLL_CTL_ADD, link->bell);
        if (link->channel != NULL)
            poll_for(link, EPOLL_CTL_ADD, link->channel->fd);
    }
    return link->poller;
}

void link_ring(const struct link *link)
{
    if (link->bell >= 0)
        eventfd_write(link->bell, 1);
}

void link_hush(const struct link *link)
{
    eventfd_t count;

    if (link->bell >= 0)
        eventfd_read(link->bell, &count);
}

void link_drop(struct link *link)
{
    if (link->channel != NULL) {
        poll_for(link, EPOLL_CTL_DEL, link->channel->fd);
        link_ring(link);
    }
    TALLOC_FREE(link->channel);
    unmap(link->feed, sizeof *link->feed);
    unmap(link->seal, sizeof *link->seal);
    unmap(link->pin, sizeof *link->pin);
    link->feed = NULL;
    link->seal = NULL;
    link->pin = NULL;
    inbox_clear(&link->events);
    link->backlog = 0;
}

static int log_out(struct link *link)
{
    if (link_up(link)) {
        link_tell(link, MESSAGE_LOGOUT);
        channel_send(link->channel);
    }
    link_drop(link);
    if (link->poller >= 0)
        close(link->poller);
    if (link->bell >= 0)
        close(link->bell);
    return 0;
}

struct link *link_new(TALLOC_CTX *owner, const char *home, const char *label)
{
    struct link *link = must(talloc(owner, struct link));

    *link = (struct link){.timeout_ms = -1,
                          .poller = -1,
                          .bell = -1,
                          .events.messages.owner = link,
                          .notices.messages.owner = link};
    link->home = must(talloc_strdup(link, home));
    link->label = must(talloc_strndup(link, label, LABEL_LIMIT));
    if (getrandom(&link->token, sizeof link->token, 0) != sizeof link->token)
        log_fatal("getrandom: %s", strerror(errno));
    talloc_set_destructor(link, log_out);
    return link;
}

bool link_take_attention(struct link *link)
{
    if (link->pin != NULL)
        return atomic_load(&link->pin->attention) && atomic_exchange(&link->pin->attention, false);

    /* A stone on another host cannot raise the flag. */
    int64_t now = clock_read_ms(CLOCK_MONOTONIC_COARSE);
    if (link->channel == NULL || now - link->polled_at < REMOTE_POLL_MS)
        return false;
    link->polled_at = now;
    return true;
}

void link_tell(struct link *link, enum message_type type)
{
    channel_begin(link->channel, type);
    channel_end(link->channel);
}

static bool is_event(enum message_type type)
{
    return type == MESSAGE_VERDICT || type == MESSAGE_RETRY_LOCK || type == MESSAGE_LOCK_WAIT;
}

/* Sets events aside until it meets an answer, which it leaves in place and returns true for. */
static bool sort_arrivals(struct link *link, struct message *message)
{
    while (channel_peek(link->channel, message)) {
        if (message->type == MESSAGE_FAILURE) {
            fail(link, "%.*s", (int)message->fields.left, (const char *)message->fields.at);
            link->channel->broken = true;
        } else if (is_event(message->type)) {
            inbox_add(&link->events, message);
        } else if (message->type == MESSAGE_CHANGED || message->type == MESSAGE_SIGNAL) {
            inbox_add(&link->notices, message);
            link_ring(link);
        } else if (message->type == MESSAGE_BACKLOG) {
            link->backlog = read_varint(&message->fields) + 1;
            link_ring(link);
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

static bool send_all(struct link *link)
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

static bool ask(struct link *link, enum message_type type, struct reader *answer)
{
    struct message message;

    if (!send_all(link))
        return false;
    while (!sort_arrivals(link, &message)) {
        if (!link_up(link))
            return false;
        wait_for_socket(link);
    }
    channel_take(link->channel, &message);
    *answer = message.fields;
    link->channel->broken |= message.type != type;

    /*
     * Events read along with the answer would otherwise wait, unseen by epoll, for the next bytes to arrive.
     */
    struct message stray;
    sort_arrivals(link, &stray);
    return message.type == type;
}

static bool end_use(const struct link *link, bool result)
{
    if (link->channel != NULL)
        channel_note_use(link->channel, false);
    return result;
}

bool link_send(struct link *link)
{
    return end_use(link, send_all(link));
}

bool link_ask(struct link *link, enum message_type type, struct reader *answer)
{
    return end_use(link, ask(link, type, answer));
}

bool link_receive(struct link *link)
{
    struct message message;

    if (!link_up(link))
        return false;
    channel_receive(link->channel);
    link->channel->broken |= sort_arrivals(link, &message);
    return end_use(link, link_up(link));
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

static void *map(int fd, size_t size, int protection)
{
    void *memory = mmap(NULL, size, protection, MAP_SHARED, fd, 0);

    /* cppcheck-suppress memleak ; a failed mapping holds nothing */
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
    poll_for(link, EPOLL_CTL_ADD, fd);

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
    bool remote = read_byte(&answer) != 0;
    return answer.failed ? fail(link, "the stone's answer made no sense") : remote || map_shared_memory(link);
}

bool link_login(struct link *link)
{
    int64_t deadline = clock_ms() + LOGIN_PATIENCE_MS;

    link_drop(link);
    TALLOC_FREE(link->failure);
    link->logins++;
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

/* Carries questions, answers and events between a session and the stone. */
#include "db/session/link.h"

#include <limits.h>
#include <poll.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>

#include "db/core/clock.h"
#include "db/core/interrupts.h"
#include "db/core/log.h"
#include "db/core/wait.h"

enum {
    REMOTE_POLL_MS = 20
};

enum question_state {
    QUESTION_OPEN,
    QUESTION_ANSWERED,
    QUESTION_FAILED,
    QUESTION_ABANDONED /* nobody waits any more; it is a talloc chunk, there to swallow the answer */
};

struct question {
    TAILQ_ENTRY(question) in_list;
    enum question_state state;
    bool tagged;
    uint64_t tag;
    bool switches; /* its asker waits on a stack, while the socket is read again, so the answer is a copy */
    struct wakeup wakeup;
    struct slice answer;
};

bool link_fail(struct link *link, const char *format, ...)
{
    va_list arguments;

    talloc_free(link->failure);
    va_start(arguments, format);
    link->failure = must(talloc_vasprintf(link, format, arguments));
    va_end(arguments);
    return false;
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

void link_connect(struct link *link, int fd)
{
    link->channel = channel_new(link, fd);
    poll_for(link, EPOLL_CTL_ADD, fd);
    if (link->on_channel != NULL)
        link->on_channel(link->on_channel_data, link->channel);
}

static bool is_event(enum message_type type)
{
    return type == MESSAGE_VERDICT || type == MESSAGE_RETRY_LOCK || type == MESSAGE_LOCK_WAIT;
}

/* Takes a question off its list. Without an answer, it has failed. */
static void close_question(struct link *link, enum message_type type, struct question *question,
                           const struct reader *answer)
{
    TAILQ_REMOVE(&link->questions[type], question, in_list);
    link->answers_due -= !is_event(type);
    if (question->state == QUESTION_ABANDONED) {
        talloc_free(question);
        return;
    }
    question->state = answer != NULL ? QUESTION_ANSWERED : QUESTION_FAILED;
    if (answer != NULL)
        question->answer = (struct slice){
            question->switches ? must(talloc_memdup(link, answer->at, answer->left)) : answer->at,
            answer->left};
    wake(&question->wakeup);
}

static void fail_questions(struct link *link)
{
    for (enum message_type type = 0; type < MESSAGE_TYPE_COUNT; type++) {
        while (!TAILQ_EMPTY(&link->questions[type]))
            close_question(link, type, TAILQ_FIRST(&link->questions[type]), NULL);
    }
}

void link_disconnect(struct link *link)
{
    if (link->channel != NULL) {
        poll_for(link, EPOLL_CTL_DEL, link->channel->fd);
        link_ring(link);
        if (link->on_channel != NULL)
            link->on_channel(link->on_channel_data, NULL);
    }
    TALLOC_FREE(link->channel);
    fail_questions(link);
    inbox_clear(&link->events);
    link->backlog = 0;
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

static struct question *question_of(const struct link *link, const struct message *answer)
{
    struct question *question =
        answer->type < MESSAGE_TYPE_COUNT ? TAILQ_FIRST(&link->questions[answer->type]) : NULL;

    if (question == NULL || !question->tagged)
        return question;

    struct reader fields = answer->fields;
    uint64_t tag = read_varint(&fields);
    while (question != NULL && question->tag != tag)
        question = TAILQ_NEXT(question, in_list);
    return question;
}

/* Hands each answer to its question, and sets events and notices aside. */
static void sort_arrivals(struct link *link)
{
    struct message message;

    while (channel_peek(link->channel, &message)) {
        struct question *question = question_of(link, &message);
        if (question != NULL) {
            close_question(link, message.type, question, &message.fields);
        } else if (is_event(message.type)) {
            inbox_add(&link->events, &message);
        } else if (message.type == MESSAGE_CHANGED || message.type == MESSAGE_SIGNAL) {
            inbox_add(&link->notices, &message);
            link_ring(link);
        } else if (message.type == MESSAGE_BACKLOG) {
            link->backlog = read_varint(&message.fields) + 1;
            link_ring(link);
        } else {
            if (message.type == MESSAGE_FAILURE)
                link_fail(link, "%.*s", (int)message.fields.left, (const char *)message.fields.at);
            link->channel->broken = true;
        }
        channel_take(link->channel, &message);
    }
    if (link->channel->broken)
        fail_questions(link);
}

static void receive(struct link *link)
{
    channel_receive(link->channel);
    sort_arrivals(link);
    if (link->answers_due > 0)
        link->silent_since = clock_ms();
}

static void give_up_on_stone(struct link *link)
{
    link_fail(link, "the stone did not answer within %d ms", link->timeout_ms);
    link->channel->broken = true;
    fail_questions(link);
}

void link_check_silence(struct link *link)
{
    if (link_up(link) && link->answers_due > 0 && link->timeout_ms >= 0 &&
        clock_ms() - link->silent_since >= link->timeout_ms)
        give_up_on_stone(link);
}

/*
 * Blocks until the socket moves. False at the deadline. It reads while it waits to write, since the stone
 * stops listening to a session that does not read.
 */
static bool block_on_socket(struct link *link, int64_t deadline)
{
    struct channel *channel = link->channel;
    struct pollfd socket = {channel->fd, (short)(POLLIN | (channel_unsent(channel) > 0 ? POLLOUT : 0)), 0};
    int64_t left = deadline != NO_DEADLINE ? deadline - clock_ms() : INT64_MAX;
    bool deadline_is_first = left < (link->timeout_ms >= 0 ? link->timeout_ms : INT_MAX);
    int ready = poll(&socket, 1, deadline_is_first ? (int)(left > 0 ? left : 0) : link->timeout_ms);

    if (ready == 0 && deadline_is_first)
        return false;
    if (ready == 0)
        give_up_on_stone(link);
    if ((socket.revents & POLLOUT) != 0)
        channel_send(channel);
    if ((socket.revents & ~POLLOUT) != 0)
        receive(link);
    return true;
}

/* A write can break the link as a read can, and then no answer will come to wake those who wait. */
static bool end_use(struct link *link, bool result)
{
    if (link->channel != NULL)
        channel_note_use(link->channel, false);
    if (!link_up(link))
        fail_questions(link);
    return result;
}

bool link_send(struct link *link)
{
    if (link_up(link))
        channel_send(link->channel);
    while (link->on_channel == NULL && link_up(link) && channel_unsent(link->channel) > 0) {
        if (!block_on_socket(link, interrupts_deadline()))
            break;
    }
    return end_use(link, link_up(link));
}

static void abandon(struct link *link, enum message_type type, struct question *question)
{
    struct question *stand_in = must(talloc_memdup(link, question, sizeof *question));

    stand_in->state = QUESTION_ABANDONED;
    TAILQ_INSERT_AFTER(&link->questions[type], question, stand_in, in_list);
    TAILQ_REMOVE(&link->questions[type], question, in_list);
}

static bool ask(struct link *link, enum message_type type, struct question *question, struct reader *answer)
{
    int64_t deadline = interrupts_deadline();
    uint64_t login = link->logins;

    if (!link_up(link))
        return end_use(link, false);
    TAILQ_INSERT_TAIL(&link->questions[type], question, in_list);
    if (!is_event(type) && link->answers_due++ == 0)
        link->silent_since = clock_ms();

    question->switches = link->on_channel != NULL && wait_is_possible();
    if (question->switches) {
        /* The scheduler sends it, together with whatever else this turn has queued. */
        wait_for(&question->wakeup, is_event(type) ? WAIT_LOCK : WAIT_STONE, deadline);
    } else {
        channel_send(link->channel);
        while (question->state == QUESTION_OPEN && link_up(link) && block_on_socket(link, deadline))
            continue;
        if (!link_up(link))
            fail_questions(link);
    }
    if (question->state == QUESTION_OPEN)
        abandon(link, type, question);
    if (question->state == QUESTION_ANSWERED && question->switches) {
        talloc_free(link->last_answer);
        link->last_answer = (void *)question->answer.data;
    }
    *answer = reader_of(question->answer);
    /* An answer from a stone that was replaced before this stack could go on is void. */
    return end_use(link, question->state == QUESTION_ANSWERED && link->logins == login);
}

bool link_ask(struct link *link, enum message_type type, struct reader *answer)
{
    return ask(link, type, &(struct question){0}, answer);
}

bool link_ask_tagged(struct link *link, enum message_type type, uint64_t tag, struct reader *answer)
{
    return ask(link, type, &(struct question){.tagged = true, .tag = tag}, answer);
}

bool link_receive(struct link *link)
{
    if (link_up(link))
        receive(link);
    return end_use(link, link_up(link));
}

bool link_await_event(struct link *link)
{
    link_send(link);
    while (!link_has_event(link) && link_up(link) && block_on_socket(link, interrupts_deadline()))
        continue;
    return link_has_event(link);
}

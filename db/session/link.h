/*
 * A session's connection to the stone. Its functions report a lost stone by returning false, and never raise.
 */
#ifndef DB_SESSION_LINK_H
#define DB_SESSION_LINK_H

#include <bsd/sys/queue.h>

#include "db/wire/channel.h"
#include "db/wire/page_cache.h"
#include "db/wire/shared.h"

/* Messages set aside until they are asked for. */
struct inbox {
    struct buffer messages;
    size_t taken;
};

struct link {
    const char *home;
    const char *label;
    bool pipelined;
    bool starts_stone; /* runs the gempool command when no stone answers */
    int timeout_ms;    /* a stone that is silent for this long is lost; -1 for never */
    uint64_t token;
    char *failure; /* why the last login failed, or why the stone hung up */

    /*
     * Set if an event loop drives the link. It is told of each new connection, and with NULL before that
     * closes. The loop then calls link_receive and link_send, neither of which blocks.
     */
    void (*on_channel)(void *data, struct channel *channel);
    void *on_channel_data;

    uint64_t logins;
    uint64_t last_tag; /* add one for a new tag */
    void *last_answer; /* the copy that was handed out last */
    int poller;        /* see link_descriptor; -1 until it is asked for */
    int bell;

    /* These belong to one login. */
    struct channel *channel; /* NULL when there is none */
    uint32_t session;
    uint64_t epoch;
    struct receipt receipt; /* as it stood at login */
    int64_t polled_at;
    struct page_cache cache;              /* this host's. It has no header if there was no room to map it */
    const struct commit_numbers *numbers; /* these three are NULL if the stone is on another host */
    const struct seal *seal;
    struct pin *pin;
    TAILQ_HEAD(, question) questions[MESSAGE_TYPE_COUNT]; /* the unanswered, oldest first */
    size_t answers_due;                                   /* to those that do not wait for a lock */
    int64_t silent_since;                                 /* by clock_ms, while any is due */
    struct inbox events;
    struct inbox notices;
    uint64_t backlog; /* the view that the stone last warned about, plus one */
};

/* Not yet logged in. Freeing it logs out. */
struct link *link_new(TALLOC_CTX *owner, const char *home, const char *label);

/* Logs in, in place of any earlier login. On false, failure says why. */
bool link_login(struct link *link);
void link_drop(struct link *link);

/* For login.c: take over a socket; close it, failing its questions; and set failure, returning false. */
void link_connect(struct link *link, int fd);
void link_disconnect(struct link *link);
__attribute__((format(printf, 2, 3))) bool link_fail(struct link *link, const char *format, ...);

static inline bool link_up(const struct link *link)
{
    return link->channel != NULL && !link->channel->broken;
}

/* Whether the socket may have something that the session should not miss. Each time is told once. */
bool link_take_attention(struct link *link);

/* Why it is not up. */
static inline const char *link_failure(const struct link *link)
{
    return link->failure != NULL ? link->failure : "it hung up";
}

/* Queues a message with no fields. */
void link_tell(struct link *link, enum message_type type);

/* Sends all that is queued. Unless an event loop drives the link, it blocks for as long as that takes. */
bool link_send(struct link *link);

/*
 * Sends all that is queued, the last of it a question, and waits. In a gem other requests run meanwhile, and
 * may ask their own. Answers of one type come in the order of their questions. The answer lasts until the
 * link is next used, or this stack next waits.
 *
 * It is false at interrupts_deadline too. The link is then still up, and the stone may yet act on the
 * question.
 */
bool link_ask(struct link *link, enum message_type type, struct reader *answer);

/*
 * The same for a type whose answers come in any order, and begin with the varint tag, which is left to be
 * read. The type may be an event's: one that no question claims is set aside as usual.
 */
bool link_ask_tagged(struct link *link, enum message_type type, uint64_t tag, struct reader *answer);

/* Whether any question of that type is unanswered. */
static inline bool link_awaits(const struct link *link, enum message_type type)
{
    return !TAILQ_EMPTY(&link->questions[type]);
}

/* For the event loop, now and then: counts the stone as lost if it has owed an answer for timeout_ms. */
void link_check_silence(struct link *link);

/* Takes in what has arrived, without waiting; or blocks until there is an event, or the deadline. */
bool link_receive(struct link *link);
bool link_await_event(struct link *link);

static inline bool link_has_event(const struct link *link)
{
    return link->events.taken < link->events.messages.size;
}

/* The oldest event or notice taken in, if any. It lasts until the link is next used. */
bool inbox_next(struct inbox *inbox, struct message *message);

/*
 * A descriptor that polls readable while the socket does, and from a notice's being taken in, or link_ring,
 * until link_hush. It outlasts logins. -1 with errno.
 */
int link_descriptor(struct link *link);
void link_ring(const struct link *link);
void link_hush(const struct link *link);

#endif

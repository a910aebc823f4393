/*
 * A session's connection to the stone. Its functions report a lost stone by returning false, and never raise.
 */
#ifndef DB_SESSION_LINK_H
#define DB_SESSION_LINK_H

#include "db/wire/channel.h"
#include "db/wire/feed.h"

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

    uint64_t logins;
    int poller; /* see link_descriptor; -1 until it is asked for */
    int bell;

    /* These belong to one login. */
    struct channel *channel; /* NULL when there is none */
    uint32_t session;
    uint64_t epoch;
    struct receipt receipt; /* as it stood at login */
    int64_t polled_at;
    const struct feed *feed; /* these three are NULL if the stone is on another host */
    const struct seal *seal;
    struct pin *pin;
    struct inbox events;
    struct inbox notices;
    uint64_t backlog; /* the view that the stone last warned about, plus one */
};

/* Not yet logged in. Freeing it logs out. */
struct link *link_new(TALLOC_CTX *owner, const char *home, const char *label);

/* Logs in, in place of any earlier login. On false, failure says why. */
bool link_login(struct link *link);
void link_drop(struct link *link);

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

/* Sends all that is queued, waiting if need be. */
bool link_send(struct link *link);

/* Sends all that is queued, the last of it a question, and waits. The answer lasts until the link is next
 * used. */
bool link_ask(struct link *link, enum message_type type, struct reader *answer);

/* Takes in what has arrived, without waiting; or waits until there is an event. */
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

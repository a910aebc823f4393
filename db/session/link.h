/* A session's connection to the stone. Its functions report a lost stone by returning false, and never raise.
 */
#ifndef DB_SESSION_LINK_H
#define DB_SESSION_LINK_H

#include "db/wire/channel.h"
#include "db/wire/feed.h"

struct link {
    const char *home;
    const char *label;
    bool pipelined;
    bool starts_stone; /* runs the gempool command when no stone answers */
    int timeout_ms;    /* a stone that is silent for this long is lost; -1 for never */
    uint64_t token;
    char *failure; /* why the last login failed, or why the stone hung up */

    /* These belong to one login. */
    struct channel *channel; /* NULL when there is none */
    uint32_t session;
    uint64_t epoch;
    struct receipt receipt; /* as it stood at login */
    const struct feed *feed;
    const struct seal *seal;
    struct pin *pin;
    struct buffer events;
    size_t events_taken;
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
    return link->events_taken < link->events.size;
}

/* The oldest event taken in, if any. It lasts until the link is next used. */
bool link_next_event(struct link *link, struct message *event);

#endif

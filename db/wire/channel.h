/* Messages over a stream socket, buffered both ways. Nothing here blocks. */
#ifndef DB_WIRE_CHANNEL_H
#define DB_WIRE_CHANNEL_H

#include <sys/types.h>

#include "db/wire/message.h"

struct channel {
    int fd;
    bool broken;  /* the peer has gone or made no sense. Messages already received can still be taken */
    size_t limit; /* the largest message it takes */
    struct buffer in;
    size_t taken;
    struct buffer out;
    size_t sent;
    size_t begun;                  /* where the message being written starts */
    int passed[LOGIN_DESCRIPTORS]; /* descriptors received; they close with the channel */
    size_t passed_count;
    /*
     * If set, it is told before each use, and by the link when the use is over. It is for taking a lock.
     */
    void (*on_use)(bool begins);
};

struct message {
    enum message_type type;
    struct reader fields;
    size_t size; /* with its framing */
};

/* Takes over the descriptor, which closes when the channel is freed. */
struct channel *channel_new(TALLOC_CTX *owner, int fd);

/* Starts a message, and returns the buffer to write its fields to. */
struct buffer *channel_begin(struct channel *channel, enum message_type type);
void channel_end(struct channel *channel);

/* Forgets the message that was begun. */
void channel_cancel(struct channel *channel);

static inline void channel_note_use(const struct channel *channel, bool begins)
{
    if (channel->on_use != NULL)
        channel->on_use(begins);
}

static inline size_t channel_unsent(const struct channel *channel)
{
    return channel->out.size - channel->sent;
}

/* Sends as much as the socket takes. */
void channel_send(struct channel *channel);

/* The same, with LOGIN_DESCRIPTORS descriptors attached. Only for a connection's first message. */
void channel_send_descriptors(struct channel *channel, const int *descriptors);

/* One sendmsg on a socket that has no channel, with up to LOGIN_DESCRIPTORS descriptors. */
ssize_t send_with_descriptors(int fd, struct slice bytes, const int *descriptors, size_t count);

/* Reads what the socket has. It invalidates every message looked at before. */
void channel_receive(struct channel *channel);

/* Looks at the next whole message, if there is one. channel_take moves past it. */
bool channel_peek(struct channel *channel, struct message *message);
void channel_take(struct channel *channel, const struct message *message);

#endif

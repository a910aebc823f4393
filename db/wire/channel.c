/* Frames messages, and moves them through a socket. */
#include "db/wire/channel.h"

#include <errno.h>
#include <sys/socket.h>
#include <unistd.h>

#include "db/core/log.h"

enum {
    SIZE_FIELD = 4,
    READ_SIZE = 64 << 10
};

union descriptor_room {
    struct cmsghdr aligned;
    char bytes[CMSG_SPACE(sizeof(int) * LOGIN_DESCRIPTORS)];
};

static int close_channel(struct channel *channel)
{
    close(channel->fd);
    for (size_t i = 0; i < channel->passed_count; i++)
        close(channel->passed[i]);
    return 0;
}

struct channel *channel_new(TALLOC_CTX *owner, int fd)
{
    struct channel *channel = must(talloc(owner, struct channel));

    *channel = (struct channel){.fd = fd, .limit = MESSAGE_LIMIT, .in.owner = channel, .out.owner = channel};
    talloc_set_destructor(channel, close_channel);
    return channel;
}

struct buffer *channel_begin(struct channel *channel, enum message_type type)
{
    channel_note_use(channel, true);
    /* Sent bytes are dropped once they outweigh the rest, which keeps the copying linear. */
    if (channel->sent > channel_unsent(channel)) {
        buffer_consume(&channel->out, channel->sent);
        channel->sent = 0;
    }
    channel->begun = channel->out.size;
    buffer_add(&channel->out, (uint8_t[]){0, 0, 0, 0, (uint8_t)type}, SIZE_FIELD + 1);
    return &channel->out;
}

void channel_end(struct channel *channel)
{
    uint32_t size = htobe32((uint32_t)(channel->out.size - channel->begun - SIZE_FIELD));

    memcpy(channel->out.data + channel->begun, &size, SIZE_FIELD);
}

void channel_cancel(struct channel *channel)
{
    channel->out.size = channel->begun;
}

ssize_t send_with_descriptors(int fd, struct slice bytes, const int *descriptors, size_t count)
{
    union descriptor_room room;
    struct iovec part = {(void *)bytes.data, bytes.size};
    struct msghdr header = {.msg_iov = &part, .msg_iovlen = 1};

    if (count > 0) {
        memset(&room, 0, sizeof room);
        room.aligned.cmsg_len = CMSG_LEN(sizeof(int) * count);
        room.aligned.cmsg_level = SOL_SOCKET;
        room.aligned.cmsg_type = SCM_RIGHTS;
        memcpy(room.bytes + CMSG_LEN(0), descriptors, sizeof(int) * count);
        header.msg_control = &room;
        header.msg_controllen = CMSG_SPACE(sizeof(int) * count);
    }
    return sendmsg(fd, &header, MSG_DONTWAIT | MSG_NOSIGNAL);
}

static void send_with(struct channel *channel, const int *descriptors, size_t count)
{
    channel_note_use(channel, true);
    if (channel_unsent(channel) == 0)
        return;

    struct slice unsent = {channel->out.data + channel->sent, channel_unsent(channel)};
    ssize_t size = send_with_descriptors(channel->fd, unsent, descriptors, count);
    if (size >= 0)
        channel->sent += (size_t)size;
    else if (errno != EAGAIN && errno != EINTR)
        channel->broken = true;
    if (channel_unsent(channel) == 0) {
        buffer_clear(&channel->out);
        channel->sent = 0;
    }
}

void channel_send(struct channel *channel)
{
    send_with(channel, NULL, 0);
}

void channel_send_descriptors(struct channel *channel, const int *descriptors)
{
    send_with(channel, descriptors, LOGIN_DESCRIPTORS);
}

static void keep_descriptors(struct channel *channel, struct msghdr *header)
{
    struct cmsghdr *control = CMSG_FIRSTHDR(header);

    if (control == NULL || control->cmsg_level != SOL_SOCKET || control->cmsg_type != SCM_RIGHTS)
        return;
    for (size_t at = 0; at < control->cmsg_len - CMSG_LEN(0); at += sizeof(int)) {
        int fd;
        memcpy(&fd, CMSG_DATA(control) + at, sizeof fd);
        if (channel->passed_count < LOGIN_DESCRIPTORS)
            channel->passed[channel->passed_count++] = fd;
        else
            close(fd);
    }
}

void channel_receive(struct channel *channel)
{
    union descriptor_room room;

    channel_note_use(channel, true);
    buffer_consume(&channel->in, channel->taken);
    channel->taken = 0;

    struct iovec space = {.iov_base = buffer_reserve(&channel->in, READ_SIZE)};
    space.iov_len = channel->in.capacity - channel->in.size;
    struct msghdr header = {
        .msg_iov = &space, .msg_iovlen = 1, .msg_control = &room, .msg_controllen = sizeof room};
    ssize_t size = recvmsg(channel->fd, &header, MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
    if (size > 0) {
        channel->in.size += (size_t)size;
        keep_descriptors(channel, &header);
    } else if (size == 0 || (errno != EAGAIN && errno != EINTR)) {
        channel->broken = true;
    }
}

bool channel_peek(struct channel *channel, struct message *message)
{
    size_t available = channel->in.size - channel->taken;
    uint32_t size;

    if (available < SIZE_FIELD)
        return false;

    const uint8_t *start = channel->in.data + channel->taken;
    memcpy(&size, start, SIZE_FIELD);
    size = be32toh(size);
    if (size == 0 || size > channel->limit) {
        channel->broken = true;
        return false;
    }
    if (available - SIZE_FIELD < size)
        return false;
    *message =
        (struct message){start[SIZE_FIELD], {start + SIZE_FIELD + 1, size - 1, false}, SIZE_FIELD + size};
    return true;
}

void channel_take(struct channel *channel, const struct message *message)
{
    channel->taken += message->size;
}

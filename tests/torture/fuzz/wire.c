/*
 * Feeds a real stone from two sessions, which must not hurt it whatever they say (invariant 8). The input is
 * a series of messages: a byte of flags, a byte for the type, and, sized, the fields.
 */
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include "db/core/home.h"
#include "db/core/log.h"
#include "db/stone/stone.h"
#include "tests/torture/fuzz/fuzz.h"

enum {
    /* The session that is a gem, or else the plain one. */
    FROM_GEM = 1,
    /* These put before the fields what a mutation would hardly guess: the next sequence number, and the view.
     */
    WITH_SEQUENCE = 2,
    WITH_VIEW = 4,
    /* The bytes go as they are, on a connection that has not logged in. */
    UNFRAMED = 8
};

/* Among the fields, it stands for the view as keys spell it. */
#define VIEW_MARK "VIEWVIEW"

enum {
    INPUTS_TO_A_STONE = 200
};

struct peer {
    struct channel *channel;
    uint64_t sequence;
    uint64_t view;
};

static struct stone *stone;

/* Durability is not what is tested here. */
int fdatasync(int fildes)
{
    (void)fildes;
    return 0;
}

/* Berkeley DB links its memory by offsets, so what an open store holds would pass for leaks. */
int __lsan_is_turned_off(void);
int __lsan_is_turned_off(void)
{
    return 1;
}

static void settle(void)
{
    do {
        stone_turn(stone, true);
    } while (stone->durable < stone->newest || fills_floor(stone->fills) != UINT64_MAX);
}

/* A stone for each input would be too slow, so a failure may need the inputs that came before it. */
static void renew_stone(unsigned inputs)
{
    static TALLOC_CTX *life;
    static struct loop *loop;
    char *error;

    if (stone != NULL)
        stone_close(stone);
    talloc_free(life);
    life = talloc_new(NULL);
    loop = loop != NULL ? loop : loop_new(NULL);
    mkdir(talloc_asprintf(life, "%s/run", fuzz_folder()), 0700);
    stone = stone_open(life, loop,
                       &(struct stone_options){.home = fuzz_folder(),
                                               .store.cache_size = 1 << 20,
                                               .page_cache_size = 32 << 10,
                                               .history_memory = 0,
                                               .retention_ms = inputs / INPUTS_TO_A_STONE % 2 * 1000L,
                                               .backlog_threshold = 10,
                                               .continuation_lifetime_ms = 1000,
                                               .continuation_history = 1000},
                       &error);
    if (stone == NULL)
        log_fatal("%s", error);
}

static struct channel *connect_to_stone(TALLOC_CTX *context)
{
    struct channel *channel = channel_new(context, home_connect(fuzz_folder(), HOME_STONE_SOCKET));

    EXPECT(channel->fd >= 0);
    settle();
    return channel;
}

/* Returns whether the last answer was a view. */
static bool exchange(struct peer *peer)
{
    struct message message = {0};

    channel_send(peer->channel);
    settle();
    for (size_t before = SIZE_MAX; before != peer->channel->in.size - peer->channel->taken;) {
        for (; channel_peek(peer->channel, &message); channel_take(peer->channel, &message)) {
            EXPECT(message.type < MESSAGE_TYPE_COUNT);
            if (message.type == MESSAGE_VIEW)
                peer->view = read_varint(&message.fields);
        }
        before = peer->channel->in.size - peer->channel->taken;
        channel_receive(peer->channel);
    }
    return message.type == MESSAGE_VIEW;
}

static void log_in(TALLOC_CTX *context, struct peer *peer, unsigned flags)
{
    static uint64_t token;

    *peer = (struct peer){.channel = connect_to_stone(context)};

    struct buffer *fields = channel_begin(peer->channel, MESSAGE_LOGIN);
    write_varint(fields, WIRE_VERSION);
    write_u64(fields, ++token);
    write_varint(fields, flags);
    channel_end(peer->channel);

    fields = channel_begin(peer->channel, MESSAGE_VIEW);
    buffer_add(fields, (const uint8_t[]){0, true}, 2);
    write_varint(fields, UNPINNED);
    buffer_add_byte(fields, false);
    channel_end(peer->channel);
    /* Whatever came before, the stone still serves. */
    EXPECT(exchange(peer));
}

void fuzz(TALLOC_CTX *context, struct slice input)
{
    static unsigned inputs;
    struct peer peers[2];

    if (inputs++ % INPUTS_TO_A_STONE == 0)
        renew_stone(inputs);
    log_in(context, &peers[0], 0);
    log_in(context, &peers[1], LOGIN_PIPELINED);
    for (struct reader reader = reader_of(input); reader.left > 0;) {
        uint8_t flags = read_byte(&reader);
        uint8_t type = read_byte(&reader);
        struct slice bytes = read_sized(&reader);
        struct peer *peer = &peers[flags & FROM_GEM];

        if ((flags & UNFRAMED) != 0) {
            struct peer stranger = {.channel = connect_to_stone(context)};
            buffer_add(&stranger.channel->out, bytes.data, bytes.size);
            exchange(&stranger);
            talloc_free(stranger.channel);
        } else if (!peer->channel->broken) {
            struct buffer *fields = channel_begin(peer->channel, type);
            if ((flags & WITH_SEQUENCE) != 0)
                write_varint(fields, ++peer->sequence);
            if ((flags & WITH_VIEW) != 0)
                write_varint(fields, peer->view);
            buffer_add(fields, bytes.data, bytes.size);

            uint8_t *mark =
                memmem(fields->data + fields->size - bytes.size, bytes.size, VIEW_MARK, sizeof peer->view);
            if (mark != NULL)
                store_u64(mark, peer->view);
            channel_end(peer->channel);
            exchange(peer);
        }
    }
    talloc_free(peers[0].channel);
    talloc_free(peers[1].channel);
    timer_start(stone->upkeep, 0);
    settle();
}

/* Answers misses: for this host by filling the page cache, and for another by sending what its cache lacks.
 */
#include "db/core/gauges.h"
#include "db/stone/readers.h"
#include "db/stone/stone.h"

enum {
    /* Past this, a session's misses are answered with nothing, and it fetches instead (invariant 8). */
    QUEUED_PER_CLIENT = 1024
};

struct fill {
    TAILQ_ENTRY(fill) link;
    struct client *client; /* NULL once it has gone */
    enum message_type type;
    uint64_t tag;
    uint64_t view;    /* of a lookup of one key; otherwise UNPINNED */
    bool record_only; /* it is not worth a block, so a thread only brings its pages from the disk */
    struct miss miss; /* it points into the question */
    uint8_t question[];
};

struct fills {
    struct stone *stone;
    struct readers *readers;
    TAILQ_HEAD(fill_list, fill) waiting, being_read;
    struct run run;
};

/* With a run, only for another host. */
static void answer(struct fill *fill, const struct run *run)
{
    struct client *client = fill->client;

    if (client != NULL) {
        if (run != NULL)
            send_feed(client);

        struct buffer *message = channel_begin(client->channel, fill->type);
        write_varint(message, fill->tag);
        if (run != NULL) {
            write_varint(message, feed_end(&client->stone->feed));
            write_run(message, run);
        }
        channel_end(client->channel);
        client->fills--;
    }
    talloc_free(fill);
}

/* One record costs a fraction of what a block does. True if it has been sent, and the fill freed. */
static bool answer_with_record(struct fill *fill)
{
    struct client *client = fill->client;

    if (!fill->record_only || client == NULL || client_is_behind(client) ||
        !client_has_view(client, fill->view))
        return false;

    struct buffer *message = channel_begin(client->channel, MESSAGE_FILL);
    write_varint(message, fill->tag);
    if (!fetch_in_haste(client->stone->versions, fill->view, fill->miss.key, message)) {
        channel_cancel(client->channel);
        return false;
    }
    channel_end(client->channel);
    client->fills--;
    talloc_free(fill);
    return true;
}

/* The cache is looked at only now, so of many misses in one block, most find it filled by an earlier one. */
static void start_readings(struct fills *fills)
{
    struct fill *fill;

    while (!readers_are_busy(fills->readers) && (fill = TAILQ_FIRST(&fills->waiting)) != NULL) {
        TAILQ_REMOVE(&fills->waiting, fill, link);
        if (fill->type == MESSAGE_FILL ? cache_plan(fills->stone->cache, &fill->miss)
                                       : !client_is_behind(fill->client)) {
            if (fill->record_only)
                fill->miss.budget = 1;
            TAILQ_INSERT_TAIL(&fills->being_read, fill, link);
            readers_start(fills->readers, &fill->miss, fills->stone->durable, fill);
        } else {
            answer(fill, NULL);
        }
    }
}

/* A reading that met damage fills nothing. The session then fetches just what it needs, which may be sound.
 */
static void finish_reading(void *data, struct reading *reading)
{
    struct fills *fills = data;
    struct stone *stone = fills->stone;
    struct fill *fill = reading->asker;

    TAILQ_REMOVE(&fills->being_read, fill, link);
    if (reading->sound && answer_with_record(fill)) {
        start_readings(fills);
        return;
    }
    if (reading->sound) {
        versions_overlay(stone->versions, &reading->stored, reading->floor, reading->miss.budget,
                         &fills->run);
        if (fill->type == MESSAGE_FILL)
            cache_fill(stone->cache, &reading->miss, &fills->run);
    }
    answer(fill, reading->sound && fill->type == MESSAGE_RUN ? &fills->run : NULL);
    start_readings(fills);
}

struct fills *fills_new(struct stone *stone)
{
    struct fills *fills = must(talloc(stone, struct fills));

    *fills = (struct fills){.stone = stone, .run.versions.owner = fills};
    TAILQ_INIT(&fills->waiting);
    TAILQ_INIT(&fills->being_read);
    fills->readers = readers_new(fills, stone->loop, stone->repository->store, finish_reading, fills);
    return fills;
}

uint64_t fills_floor(const struct fills *fills)
{
    return readers_floor(fills->readers);
}

void fills_forget(struct client *client)
{
    struct fills *fills = client->stone->fills;
    struct fill *fill;
    struct fill *next;

    if (client->fills == 0)
        return;
    TAILQ_FOREACH (fill, &fills->being_read, link) {
        if (fill->client == client)
            fill->client = NULL;
    }
    TAILQ_FOREACH_SAFE (fill, &fills->waiting, link, next) {
        if (fill->client == client) {
            TAILQ_REMOVE(&fills->waiting, fill, link);
            talloc_free(fill);
        }
    }
    client->fills = 0;
}

static bool read_question(struct fill *fill, struct reader fields)
{
    struct miss *miss = &fill->miss;

    fill->tag = read_varint(&fields);
    miss->key = read_key_up_to(&fields, BOUND_LIMIT);
    miss->reverse = read_byte(&fields) != 0;
    miss->gap = (struct range){key_of(0), KEY_END};
    if (fill->type == MESSAGE_RUN) {
        miss->gap = read_range(&fields);
        miss->budget = read_varint(&fields);
    }
    fill->view = fill->type == MESSAGE_FILL && fields.left > 0 ? read_varint(&fields) : UNPINNED;
    return !fields.failed && fields.left == 0 && miss->budget <= MISS_BUDGET_LIMIT &&
           range_covers(miss->gap, miss->key, miss->reverse);
}

static enum handled queue_fill(struct client *client, enum message_type type, struct reader *fields)
{
    struct fills *fills = client->stone->fills;

    if (fields->left > (size_t)4 * BOUND_LIMIT)
        return MALFORMED;

    struct fill *fill = must(talloc_size(fills, sizeof *fill + fields->left));
    *fill = (struct fill){.client = client, .type = type};
    memcpy(fill->question, fields->at, fields->left);
    if (!read_question(fill, (struct reader){fill->question, fields->left, false})) {
        talloc_free(fill);
        return MALFORMED;
    }
    fill->record_only = fill->view != UNPINNED && fill->miss.key.size <= SUBKEY_LIMIT &&
                        client_has_view(client, fill->view) &&
                        !cache_admits(client->stone->cache, fill->miss.key);
    if (++client->fills > QUEUED_PER_CLIENT) {
        answer(fill, NULL);
    } else if (!answer_with_record(fill)) {
        TAILQ_INSERT_TAIL(&fills->waiting, fill, link);
        start_readings(fills);
    }
    return HANDLED;
}

enum handled handle_fill(struct client *client, struct reader *fields)
{
    gauge_add(&gauges->cache_misses, 1);
    return queue_fill(client, MESSAGE_FILL, fields);
}

enum handled handle_run(struct client *client, struct reader *fields)
{
    return client->follows_feed ? queue_fill(client, MESSAGE_RUN, fields) : MALFORMED;
}

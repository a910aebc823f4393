/* Passes each commit on to those who read it: through this host's page cache, and through the feed. */
#include "db/stone/stone.h"

enum {
    /* A commit whose records take more than the first is described by ranges, which take up to the second. */
    FEED_COMMIT_LIMIT = 1 << 20,
    FEED_RANGES_LIMIT = 256 << 10
};

/* A stone that is not in a cluster keeps none. */
static bool has_feed(const struct stone *stone)
{
    return stone->feed.kept > 0;
}

static bool commit_fits_feed(const struct stone *stone)
{
    return feed_end(&stone->feed) - stone->feed_published <= FEED_COMMIT_LIMIT;
}

void publish_write(struct stone *stone, struct key key, const struct record *record)
{
    struct slice bytes = record != NULL ? record_slice(record) : (struct slice){0};
    struct block_version version = version_of(key, stone->newest, record != NULL ? &bytes : NULL);

    cache_write(stone->cache, &version);
    if (has_feed(stone) && commit_fits_feed(stone))
        feed_add_version(&stone->feed, &version);
}

struct summary {
    struct stone *stone;
    uint64_t reach;    /* a range has at most this many keys, whose ids are at most this far apart */
    uint64_t count;    /* of keys in the open range */
    struct range open; /* its `to` is its last key */
};

static bool end_range(struct summary *summary)
{
    struct stone *stone = summary->stone;
    struct held_key end;

    feed_add_range(&stone->feed, (struct range){summary->open.from, key_hold_next(&end, summary->open.to)});
    summary->count = 0;
    return feed_end(&stone->feed) - stone->feed_published <= FEED_RANGES_LIMIT;
}

static bool summarize_key(void *data, struct key key)
{
    struct summary *summary = data;

    if (summary->count > 0 &&
        (summary->count >= summary->reach || key.id - summary->open.to.id > summary->reach) &&
        !end_range(summary))
        return false;
    if (summary->count++ == 0)
        summary->open.from = key;
    summary->open.to = key;
    return true;
}

/* Replaces the newest commit's records in the feed with the narrowest ranges that fit. */
static void summarize(struct stone *stone)
{
    for (uint64_t reach = 1;; reach = reach < UINT64_MAX / 4 ? reach * 4 : UINT64_MAX) {
        struct summary summary = {.stone = stone, .reach = reach};
        feed_cut(&stone->feed, stone->feed_published);
        if (versions_visit_written(stone->versions, stone->newest, summarize_key, &summary) &&
            end_range(&summary))
            return;
    }
}

void publish_commit(struct stone *stone, const struct client *client, uint64_t sequence)
{
    if (has_feed(stone)) {
        if (!commit_fits_feed(stone))
            summarize(stone);
        feed_trim(&stone->feed);
        stone->feed_published = feed_end(&stone->feed);
    }
    if (client != NULL) {
        atomic_store_explicit(&client->pin->own_commit, stone->newest, memory_order_release);
        atomic_store_explicit(&client->pin->own_sequence, sequence, memory_order_release);
    }
    cache_publish(stone->cache, stone->newest);
    atomic_store_explicit(&stone->numbers->newest, stone->newest, memory_order_release);
}

void send_feed(struct client *client)
{
    const struct stone *stone = client->stone;
    struct slice changes;

    if (!client->follows_feed ||
        (client->feed_position == feed_end(&stone->feed) && client->feed_newest == stone->newest))
        return;

    bool whole = feed_since(&stone->feed, client->feed_position, &changes);
    struct buffer *message = channel_begin(client->channel, MESSAGE_FEED);
    write_varint(message, whole ? client->feed_position : feed_end(&stone->feed));
    write_varint(message, stone->newest);
    write_varint(message, stone->durable);
    buffer_add(message, changes.data, changes.size);
    channel_end(client->channel);
    client->feed_position = feed_end(&stone->feed);
    client->feed_newest = stone->newest;
}

enum handled handle_feed(struct client *client, struct reader *fields)
{
    uint64_t position = read_varint(fields);

    if (fields->failed || client->host == NULL || position > feed_end(&client->stone->feed))
        return MALFORMED;
    client->follows_feed = true;
    if (position > client->feed_position)
        client->feed_position = position;
    send_feed(client);
    return HANDLED;
}

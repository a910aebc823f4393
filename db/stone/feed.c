/* Keeps the feed in one buffer, and encodes its changes. */
#include "db/stone/feed.h"

void feed_add_version(struct feed *feed, const struct block_version *version)
{
    buffer_add_byte(&feed->bytes, false);
    write_version(&feed->bytes, version);
}

void feed_add_range(struct feed *feed, struct range range)
{
    buffer_add_byte(&feed->bytes, true);
    write_range(&feed->bytes, range);
}

void feed_cut(struct feed *feed, uint64_t position)
{
    feed->bytes.size = position - feed->start;
}

void feed_trim(struct feed *feed)
{
    if (feed->bytes.size > 2 * feed->kept) {
        feed->start += feed->bytes.size - feed->kept;
        buffer_consume(&feed->bytes, feed->bytes.size - feed->kept);
    }
}

bool feed_since(const struct feed *feed, uint64_t position, struct slice *changes)
{
    *changes = (struct slice){0};
    if (position < feed->start || position > feed_end(feed))
        return false;
    if (position < feed_end(feed))
        *changes = (struct slice){feed->bytes.data + (position - feed->start), feed_end(feed) - position};
    return true;
}

bool read_change(struct reader *reader, struct feed_change *change)
{
    if (reader->left == 0)
        return false;
    change->is_range = read_byte(reader) != 0;
    if (change->is_range)
        change->range = read_range(reader);
    else
        read_version(reader, &change->version);
    return !reader->failed;
}

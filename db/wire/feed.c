/* Writes and reads the ring of commit records. Readers never hold the stone up: they check afterwards. */
#include "db/wire/feed.h"

static size_t before_wrap(uint64_t position, size_t size)
{
    size_t room = FEED_SIZE - position % FEED_SIZE;

    return size < room ? size : room;
}

static uint64_t put(struct feed *feed, uint64_t position, struct slice bytes)
{
    size_t first = before_wrap(position, bytes.size);

    memcpy(feed->ring + position % FEED_SIZE, bytes.data, first);
    memcpy(feed->ring, bytes.data + first, bytes.size - first);
    return position + bytes.size;
}

uint64_t feed_publish(struct feed *feed, struct slice commit_record)
{
    uint8_t bytes[VARINT_LIMIT];
    struct buffer size = {.data = bytes, .capacity = sizeof bytes};
    uint64_t position = atomic_load_explicit(&feed->newest_position, memory_order_relaxed);

    write_varint(&size, commit_record.size);
    atomic_store_explicit(&feed->overwriting, position + size.size + commit_record.size,
                          memory_order_relaxed);
    atomic_thread_fence(memory_order_release);
    position = put(feed, put(feed, position, buffer_slice(&size)), commit_record);
    atomic_store_explicit(&feed->newest_position, position, memory_order_release);
    return position;
}

bool feed_copy(const struct feed *feed, uint64_t from, uint64_t to, struct buffer *buffer)
{
    if (from > to || to - from > FEED_SIZE)
        return false;

    size_t size = to - from;
    size_t first = before_wrap(from, size);
    uint8_t *copy = buffer_reserve(buffer, size);
    memcpy(copy, feed->ring + from % FEED_SIZE, first);
    memcpy(copy + first, feed->ring, size - first);
    atomic_thread_fence(memory_order_acquire);
    if (atomic_load_explicit(&feed->overwriting, memory_order_relaxed) - from > FEED_SIZE)
        return false;
    buffer->size += size;
    return true;
}

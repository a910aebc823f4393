/* Growing and shrinking of byte buffers. */
#include "db/core/buffer.h"

#include "db/core/log.h"

enum {
    FIRST_CAPACITY = 128,
    KEPT_CAPACITY = 256 << 10
};

void buffer_grow(struct buffer *buffer, size_t more)
{
    if (more > BUFFER_LIMIT - buffer->size)
        log_fatal("a buffer would pass %zu bytes", BUFFER_LIMIT);

    size_t capacity = buffer->capacity == 0 ? FIRST_CAPACITY : buffer->capacity * 2;
    if (capacity < buffer->size + more)
        capacity = buffer->size + more;
    if (capacity > BUFFER_LIMIT)
        capacity = BUFFER_LIMIT;
    buffer->data = must(talloc_realloc_size(buffer->owner, buffer->data, capacity));
    buffer->capacity = capacity;
}

void buffer_consume(struct buffer *buffer, size_t size)
{
    if (size == buffer->size) {
        buffer_clear(buffer);
    } else if (size > 0) {
        buffer->size -= size;
        memmove(buffer->data, buffer->data + size, buffer->size);
    }
}

void buffer_clear(struct buffer *buffer)
{
    buffer->size = 0;
    if (buffer->capacity > KEPT_CAPACITY) {
        TALLOC_FREE(buffer->data);
        buffer->capacity = 0;
    }
}

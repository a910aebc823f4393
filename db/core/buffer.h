/* Runs of bytes: borrowed (slice) and growable (buffer). */
#ifndef DB_CORE_BUFFER_H
#define DB_CORE_BUFFER_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>
#include <talloc.h>

/*
 * talloc's largest chunk, less its header. Growing a buffer past it is fatal, so callers keep lower limits.
 */
#define BUFFER_LIMIT ((size_t)255 << 20)

struct slice {
    const uint8_t *data;
    size_t size;
};

/* Orders runs of bytes as memcmp does, and a shorter one before those that begin with it. */
static inline int slice_compare(struct slice a, struct slice b)
{
    size_t common = a.size < b.size ? a.size : b.size;
    int order = common > 0 ? memcmp(a.data, b.data, common) : 0;

    return order != 0 ? order : (a.size > b.size) - (a.size < b.size);
}

/* Start one as {.owner = context}. Its bytes hang from that context. */
struct buffer {
    TALLOC_CTX *owner;
    uint8_t *data;
    size_t size;
    size_t capacity;
};

void buffer_grow(struct buffer *buffer, size_t more);

/* Makes room for more bytes and returns where they go. The caller adds to size what it writes. */
static inline uint8_t *buffer_reserve(struct buffer *buffer, size_t more)
{
    if (buffer->data == NULL || buffer->capacity - buffer->size < more)
        buffer_grow(buffer, more);
    return buffer->data + buffer->size;
}

static inline void buffer_add(struct buffer *buffer, const void *data, size_t size)
{
    if (size > 0) {
        memcpy(buffer_reserve(buffer, size), data, size);
        buffer->size += size;
    }
}

static inline void buffer_add_byte(struct buffer *buffer, uint8_t byte)
{
    *buffer_reserve(buffer, 1) = byte;
    buffer->size++;
}

static inline void buffer_add_text(struct buffer *buffer, const char *text)
{
    buffer_add(buffer, text, strlen(text));
}

static inline struct slice buffer_slice(const struct buffer *buffer)
{
    return (struct slice){buffer->data, buffer->size};
}

/* Drops bytes from the front. */
void buffer_consume(struct buffer *buffer, size_t size);

/* Empties the buffer, and gives back its memory if it had grown large. */
void buffer_clear(struct buffer *buffer);

#endif

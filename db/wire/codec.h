/* The primitives of every encoding here: varints, fixed-width integers and sized runs of bytes. */
#ifndef DB_WIRE_CODEC_H
#define DB_WIRE_CODEC_H

#include <endian.h>
#include <stdbool.h>

#include "db/core/buffer.h"

enum {
    VARINT_LIMIT = 10
};

/* Reading past the end, or anything malformed, sets failed and yields zeros: check once, when done. */
struct reader {
    const uint8_t *at;
    size_t left;
    bool failed;
};

static inline struct reader reader_of(struct slice slice)
{
    return (struct reader){slice.data, slice.size, false};
}

static inline void reader_fail(struct reader *reader)
{
    reader->failed = true;
    reader->left = 0;
}

static inline struct slice read_bytes(struct reader *reader, size_t size)
{
    if (size > reader->left)
        reader_fail(reader);
    if (size == 0 || reader->failed)
        return (struct slice){(const uint8_t *)"", 0};
    reader->at += size;
    reader->left -= size;
    return (struct slice){reader->at - size, size};
}

static inline struct slice read_rest(struct reader *reader)
{
    return read_bytes(reader, reader->left);
}

static inline uint8_t read_byte(struct reader *reader)
{
    if (__builtin_expect(reader->left == 0, false)) {
        reader_fail(reader);
        return 0;
    }
    reader->left--;
    return *reader->at++;
}

/* Seven bits a byte, lowest first; the top bit says that more follow. */
static inline uint64_t read_varint(struct reader *reader)
{
    uint64_t number = read_byte(reader);

    if (number < 0x80)
        return number;
    number &= 0x7f;
    for (unsigned shift = 7; shift < 64; shift += 7) {
        uint8_t byte = read_byte(reader);
        number |= (uint64_t)(byte & 0x7f) << shift;
        if (byte < 0x80)
            return number;
    }
    reader_fail(reader);
    return 0;
}

/* Needs room for VARINT_LIMIT bytes. Returns where the varint ends. */
static inline uint8_t *store_varint(uint8_t *at, uint64_t number)
{
    for (; number >= 0x80; number >>= 7)
        *at++ = (uint8_t)(number | 0x80);
    *at++ = (uint8_t)number;
    return at;
}

static inline void write_varint(struct buffer *buffer, uint64_t number)
{
    const uint8_t *at = store_varint(buffer_reserve(buffer, VARINT_LIMIT), number);

    buffer->size = (size_t)(at - buffer->data);
}

/* Zigzag: 0, -1, 1, -2 become 0, 1, 2, 3, so small numbers of either sign are short. */
static inline int64_t read_signed(struct reader *reader)
{
    uint64_t number = read_varint(reader);

    return (int64_t)((number >> 1) ^ -(number & 1));
}

static inline void write_signed(struct buffer *buffer, int64_t number)
{
    write_varint(buffer, ((uint64_t)number << 1) ^ -(uint64_t)(number < 0));
}

/* Big-endian, so that bytes sort as numbers do. */
static inline void store_u64(uint8_t *at, uint64_t number)
{
    number = htobe64(number);
    memcpy(at, &number, sizeof number);
}

static inline uint64_t load_u64(const uint8_t *at)
{
    uint64_t number;

    memcpy(&number, at, sizeof number);
    return be64toh(number);
}

static inline uint64_t read_u64(struct reader *reader)
{
    struct slice bytes = read_bytes(reader, sizeof(uint64_t));

    return bytes.size == 0 ? 0 : load_u64(bytes.data);
}

static inline void write_u64(struct buffer *buffer, uint64_t number)
{
    store_u64(buffer_reserve(buffer, sizeof number), number);
    buffer->size += sizeof number;
}

static inline struct slice read_sized(struct reader *reader)
{
    return read_bytes(reader, read_varint(reader));
}

static inline void write_sized(struct buffer *buffer, struct slice bytes)
{
    write_varint(buffer, bytes.size);
    buffer_add(buffer, bytes.data, bytes.size);
}

/*
 * Bytes that can have more appended and still sort as they did alone: each 00 becomes 00 FF, and 00 00 ends
 * them.
 */
static inline void write_terminated(struct buffer *buffer, struct slice bytes)
{
    for (size_t i = 0; i < bytes.size; i++) {
        buffer_add_byte(buffer, bytes.data[i]);
        if (bytes.data[i] == 0)
            buffer_add_byte(buffer, 0xff);
    }
    buffer_add(buffer, "\0", 2);
}

/* Undoes write_terminated into room for capacity bytes, and returns how many there were. */
static inline size_t read_terminated(struct reader *reader, uint8_t *bytes, size_t capacity)
{
    for (size_t size = 0;; size++) {
        uint8_t byte = read_byte(reader);
        if (byte == 0 && read_byte(reader) == 0)
            return size;
        if (size == capacity) {
            reader_fail(reader);
            return size;
        }
        bytes[size] = byte;
    }
}

#endif

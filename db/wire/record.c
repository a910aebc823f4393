/* Encodes and decodes the values in a record. */
#include "db/wire/record.h"

#include <stdlib.h>

#include "db/core/log.h"
#include "db/core/value.h"

static struct record *record_of_parts(struct slice head, struct slice tail)
{
    struct record *record = must(malloc(sizeof *record + head.size + tail.size));

    record->holders = 1;
    record->size = (uint32_t)(head.size + tail.size);
    record->lent_to = 0;
    record->carved = record->written = false;
    if (head.size > 0)
        memcpy(record->bytes, head.data, head.size);
    if (tail.size > 0)
        memcpy(record->bytes + head.size, tail.data, tail.size);
    return record;
}

struct record *record_new(struct slice bytes)
{
    return record_of_parts(bytes, (struct slice){0});
}

struct record *record_renew(struct record *old, struct slice bytes)
{
    if (old == NULL || old->holders > 1 || old->carved || old->size != bytes.size) {
        record_release(old);
        return record_new(bytes);
    }
    memcpy(old->bytes, bytes.data, bytes.size);
    return old;
}

struct record *record_carve(struct arena *arena, struct slice bytes)
{
    struct record *record = arena_carve(arena, sizeof *record + bytes.size);

    *record = (struct record){.size = (uint32_t)bytes.size, .carved = true, .written = true};
    if (bytes.size > 0)
        memcpy(record->bytes, bytes.data, bytes.size);
    return record;
}

void record_disown(struct record *record)
{
    if (record == NULL)
        return;
    record->written = false;
    if (record->holders == 0)
        arena_free(record);
}

void record_free(struct record *record)
{
    if (record->carved)
        arena_unpin(record, !record->written);
    else
        free(record);
}

void write_value(struct buffer *buffer, gem_value value)
{
    uint64_t bits;

    switch (value.type) {
    case GEM_BOOL:
        buffer_add_byte(buffer, value.boolean ? TAG_TRUE : TAG_FALSE);
        break;
    case GEM_INT:
        buffer_add_byte(buffer, TAG_INT);
        write_signed(buffer, value.integer);
        break;
    case GEM_DOUBLE:
        memcpy(&bits, &value.real, sizeof bits);
        buffer_add_byte(buffer, TAG_DOUBLE);
        write_u64(buffer, bits);
        break;
    case GEM_STRING:
    case GEM_BYTES:
        buffer_reserve(buffer, value.size + VARINT_LIMIT + 2);
        buffer_add_byte(buffer, value.type == GEM_STRING ? TAG_STRING : TAG_BYTES);
        write_sized(buffer, (struct slice){value.bytes, value.size});
        buffer_add_byte(buffer, 0);
        break;
    case GEM_REFERENCE:
        buffer_add_byte(buffer, TAG_REFERENCE);
        write_varint(buffer, id_of(value.object));
        break;
    default:
        buffer_add_byte(buffer, value_is_json_null(value) ? TAG_JSON_NULL : TAG_NIL);
    }
}

gem_value read_value(struct reader *reader)
{
    struct reader local = *reader;
    gem_value value = read_value_inline(&local);

    *reader = local;
    return value;
}

bool read_next_reference(struct reader *reader, uint64_t *id)
{
    while (reader->left > 0) {
        gem_value value = read_value_inline(reader);
        if (value.type == GEM_REFERENCE) {
            *id = id_of(value.object);
            return true;
        }
    }
    return false;
}

bool record_well_formed(struct slice bytes)
{
    struct reader reader = reader_of(bytes);

    while (reader.left > 0)
        read_value_inline(&reader);
    return !reader.failed;
}

int64_t record_sum(const struct record *record)
{
    if (record == NULL)
        return 0;

    struct reader reader = reader_of(record_slice(record));
    return read_byte(&reader) == TAG_INT ? read_signed(&reader) : 0;
}

struct record *record_of_sum(int64_t sum, struct slice tail)
{
    uint8_t bytes[1 + VARINT_LIMIT];
    struct buffer head = {.data = bytes, .capacity = sizeof bytes};

    if (sum == 0)
        return NULL;
    write_value(&head, gem_int(sum));
    return record_of_parts(buffer_slice(&head), tail);
}

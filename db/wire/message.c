/* Encodes and decodes the compound fields of messages: operations, conflicts and receipts. */
#include "db/wire/message.h"

static bool has_bytes(enum operation_code code)
{
    return code == OPERATION_PUT || code == OPERATION_ADD || code == OPERATION_APPEND;
}

void write_operation(struct buffer *buffer, const struct operation *operation)
{
    /* As buffer_add_byte and write_key would, but a commit has many of these, so it makes room just once. */
    uint8_t *at = buffer_reserve(buffer, 1 + 2 * VARINT_LIMIT + operation->key.size);
    *at++ = (uint8_t)operation->code;
    at = store_varint(store_varint(at, operation->key.id), operation->key.size);
    if (operation->key.size > 0)
        memcpy(at, operation->key.sub, operation->key.size);
    buffer->size = (size_t)(at - buffer->data) + operation->key.size;
    if (operation->code == OPERATION_ASSERT_RANGE)
        write_key(buffer, operation->end);
    if (operation->code == OPERATION_ADD) {
        write_signed(buffer, operation->delta);
        write_signed(buffer, operation->least);
    }
    if (has_bytes(operation->code))
        write_sized(buffer, operation->bytes);
}

bool read_operation(struct reader *reader, struct operation *operation)
{
    if (reader->left == 0)
        return false;

    *operation = (struct operation){.code = read_byte(reader)};
    if (operation->code == OPERATION_ASSERT_RANGE) {
        struct range range = read_range(reader);
        operation->key = range.from;
        operation->end = range.to;
    } else {
        size_t room = operation->code == OPERATION_APPEND ? APPEND_SUFFIX : 0;
        operation->key = read_key_up_to(reader, SUBKEY_LIMIT - room);
        if (operation->code > OPERATION_ASSERT_RANGE || operation->key.id == KEY_END.id)
            reader_fail(reader);
    }
    if (operation->code == OPERATION_ADD) {
        operation->delta = read_signed(reader);
        operation->least = read_signed(reader);
    }
    if (has_bytes(operation->code))
        operation->bytes = read_sized(reader);
    return !reader->failed;
}

void write_conflict(struct buffer *buffer, const struct conflict *conflict)
{
    struct operation bare = conflict->operation;

    bare.bytes.size = 0;
    write_operation(buffer, &bare);
    buffer_add_byte(buffer, (uint8_t)conflict->cause);
    write_key(buffer, conflict->key);
}

bool read_conflict(struct reader *reader, struct conflict *conflict)
{
    if (!read_operation(reader, &conflict->operation))
        return false;
    conflict->cause = read_byte(reader);
    conflict->key = read_key(reader);
    return !reader->failed;
}

static uint8_t bit_of(uint64_t sequence)
{
    return (uint8_t)(1U << (sequence % 8));
}

static size_t byte_of(uint64_t sequence)
{
    return sequence % COMMIT_WINDOW / 8;
}

void receipt_note(struct receipt *receipt, uint64_t sequence, bool accepted)
{
    for (uint64_t back = 0; back < sequence - receipt->last && back < COMMIT_WINDOW; back++)
        receipt->accepted[byte_of(sequence - back)] &= (uint8_t)~bit_of(sequence - back);
    if (accepted)
        receipt->accepted[byte_of(sequence)] |= bit_of(sequence);
    receipt->last = sequence;
}

bool receipt_has(const struct receipt *receipt, uint64_t sequence)
{
    return sequence <= receipt->last && receipt->last - sequence < COMMIT_WINDOW &&
           (receipt->accepted[byte_of(sequence)] & bit_of(sequence)) != 0;
}

void write_receipt(struct buffer *buffer, const struct receipt *receipt)
{
    write_varint(buffer, receipt->last);
    buffer_add(buffer, receipt->accepted, sizeof receipt->accepted);
}

void read_receipt(struct reader *reader, struct receipt *receipt)
{
    *receipt = (struct receipt){.last = read_varint(reader)};

    struct slice bits = read_bytes(reader, sizeof receipt->accepted);
    memcpy(receipt->accepted, bits.data, bits.size);
}

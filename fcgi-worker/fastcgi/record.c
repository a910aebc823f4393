/* Reads and writes FastCGI records and name-value pairs, trusting no length. */
#include "fcgi-worker/fastcgi/record.h"

enum {
    /* More than nginx can send, so that too many headers get an answer and not a closed connection. */
    PARAM_COUNT_LIMIT = 8192,
    ALIGNED_CONTENT = FCGI_MAX_LENGTH & ~7
};

static struct slice take(struct slice *input, size_t size)
{
    struct slice front = {input->data, size};

    input->data += size;
    input->size -= size;
    return front;
}

bool fcgi_record_take(struct slice *input, struct fcgi_record *record)
{
    if (input->size < FCGI_HEADER_LEN)
        return false;

    const FCGI_Header *header = (const FCGI_Header *)input->data;
    size_t size = (size_t)header->contentLengthB1 << 8 | header->contentLengthB0;
    if (input->size < FCGI_HEADER_LEN + size + header->paddingLength)
        return false;
    take(input, FCGI_HEADER_LEN);
    *record =
        (struct fcgi_record){header->version, header->type,
                             (uint16_t)(header->requestIdB1 << 8 | header->requestIdB0), take(input, size)};
    take(input, header->paddingLength);
    return true;
}

static bool take_length(struct slice *input, size_t *length)
{
    if (input->size >= 1 && input->data[0] < 0x80) {
        *length = take(input, 1).data[0];
        return true;
    }
    if (input->size < 4)
        return false;

    const uint8_t *bytes = take(input, 4).data;
    *length = (size_t)(bytes[0] & 0x7f) << 24 | (size_t)bytes[1] << 16 | (size_t)bytes[2] << 8 | bytes[3];
    return true;
}

bool fcgi_pair_take(struct slice *input, struct slice *name, struct slice *value)
{
    size_t name_size;
    size_t value_size;

    if (!take_length(input, &name_size) || !take_length(input, &value_size) ||
        name_size + value_size > input->size)
        return false;
    *name = take(input, name_size);
    *value = take(input, value_size);
    return true;
}

/* Parses a length. One that overflows is capped, so that it is still over the limit. */
static bool parse_length(struct slice digits, size_t *length)
{
    *length = 0;
    for (size_t i = 0; i < digits.size; i++) {
        if (digits.data[i] < '0' || digits.data[i] > '9')
            return false;
        if (*length < SIZE_MAX / 100)
            *length = *length * 10 + (size_t)(digits.data[i] - '0');
    }
    return true;
}

const char *fcgi_params_check(struct slice params, size_t *declared_length)
{
    static const char wanted[] = "CONTENT_LENGTH";
    struct slice name;
    struct slice value;

    *declared_length = LENGTH_UNDECLARED;
    for (int count = 0; params.size > 0; count++) {
        /* libfcgi allocates whatever length is declared, and aborts the process if it cannot. */
        if (!fcgi_pair_take(&params, &name, &value))
            return "a parameter is longer than the records that hold it";
        if (count == PARAM_COUNT_LIMIT)
            return "there are more than 8192 parameters";
        if (memchr(name.data, '\0', name.size + value.size) != NULL)
            return "a parameter contains NUL";
        if (name.size == sizeof wanted - 1 && value.size > 0 && memcmp(name.data, wanted, name.size) == 0 &&
            !parse_length(value, declared_length))
            return "CONTENT_LENGTH is not a number";
    }
    return NULL;
}

void fcgi_record_add(struct buffer *output, uint8_t type, uint16_t id, struct slice content)
{
    FCGI_Header header = {.version = FCGI_VERSION_1,
                          .type = type,
                          .requestIdB1 = (uint8_t)(id >> 8),
                          .requestIdB0 = (uint8_t)id,
                          .contentLengthB1 = (uint8_t)(content.size >> 8),
                          .contentLengthB0 = (uint8_t)content.size};

    buffer_add(output, &header, sizeof header);
    buffer_add(output, content.data, content.size);
}

void fcgi_stream_add(struct buffer *output, uint8_t type, uint16_t id, struct slice content)
{
    /* Room for the headers and for an end record, so that a large reply is not moved as the buffer grows. */
    buffer_reserve(output, content.size + (content.size / ALIGNED_CONTENT + 4) * FCGI_HEADER_LEN);
    while (content.size > 0)
        fcgi_record_add(output, type, id,
                        take(&content, content.size < ALIGNED_CONTENT ? content.size : ALIGNED_CONTENT));
    fcgi_record_add(output, type, id, content);
}

void fcgi_end_add(struct buffer *output, uint16_t id, uint8_t protocol_status)
{
    FCGI_EndRequestBody body = {.protocolStatus = protocol_status};

    fcgi_record_add(output, FCGI_END_REQUEST, id, (struct slice){(const uint8_t *)&body, sizeof body});
}

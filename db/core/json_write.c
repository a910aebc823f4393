/* Spells JSON's strings, handing the text over in as few pieces as it can without a buffer. */
#include "db/core/json_write.h"

#include <string.h>

#include "db/core/value.h"

enum {
    BASE64_PIECE = 256 /* a multiple of 4 */
};

static void put(const struct json_writer *writer, const void *bytes, size_t size)
{
    writer->put(writer->data, bytes, size);
}

static void put_escape(const struct json_writer *writer, uint8_t point)
{
    static const char hex[] = "0123456789abcdef";
    const char *lettered = writer->for_terminal ? "\"\\\n" : "\"\\\n\r\t";
    const char *found = point != 0 ? strchr(lettered, point) : NULL;

    if (found != NULL)
        put(writer, (char[]){'\\', "\"\\nrt"[found - lettered]}, 2);
    else
        put(writer, (char[]){'\\', 'u', '0', '0', hex[point >> 4], hex[point & 15]}, 6);
}

/* The size of the character here if it must be escaped, and otherwise 0. Its last byte is its code point. */
static size_t escaped_size(const uint8_t *at, size_t left, bool for_terminal)
{
    if (*at < ' ' || *at == '"' || *at == '\\' || (for_terminal && *at == 0x7f))
        return 1;
    return for_terminal && *at == 0xc2 && left > 1 && at[1] < 0xa0 ? 2 : 0;
}

size_t json_plain_size(const char *text, size_t size)
{
    typedef int8_t sixteen __attribute__((vector_size(16)));
    size_t at = 0;

    /* As signed bytes, those outside ASCII are below the space too. */
    for (sixteen bytes; size - at >= sizeof bytes; at += sizeof bytes) {
        uint64_t halves[2];
        memcpy(&bytes, text + at, sizeof bytes);
        bytes = (bytes < ' ') | (bytes == '"') | (bytes == '\\') | (bytes == 0x7f);
        memcpy(halves, &bytes, sizeof halves);
        if ((halves[0] | halves[1]) != 0)
            break;
    }
    while (at < size && (uint8_t)(text[at] - ' ') < 0x7f - ' ' && text[at] != '"' && text[at] != '\\')
        at++;
    return at;
}

static void put_escaped(const struct json_writer *writer, const char *text, size_t size)
{
    const uint8_t *bytes = (const uint8_t *)text;
    bool for_terminal = writer->for_terminal;
    size_t start = 0;

    for (size_t at = 0; at < size; at++) {
        if (bytes[at] < 0x80 && (at += json_plain_size(text + at, size - at)) == size)
            break;

        size_t escaped = escaped_size(bytes + at, size - at, for_terminal);
        if (escaped > 0) {
            put(writer, bytes + start, at - start);
            at += escaped - 1;
            put_escape(writer, bytes[at]);
            start = at + 1;
        }
    }
    if (start < size)
        put(writer, bytes + start, size - start);
}

void json_write_string(const struct json_writer *writer, const char *text, size_t size)
{
    put(writer, "\"", 1);
    put_escaped(writer, text, size);
    put(writer, "\"", 1);
}

void json_write_repaired(const struct json_writer *writer, const char *text, size_t size,
                         const char *replacement)
{
    put(writer, "\"", 1);
    for (size_t at = 0; at < size;) {
        size_t valid = utf8_valid_size(text + at, size - at);
        put_escaped(writer, text + at, valid);
        if ((at += valid) < size) {
            put(writer, replacement, strlen(replacement));
            at += utf8_fragment_size(text + at, size - at);
        }
    }
    put(writer, "\"", 1);
}

void json_write_base64(const struct json_writer *writer, const uint8_t *bytes, size_t size)
{
    static const char digits[] = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    char piece[BASE64_PIECE];
    size_t filled = 0;

    put(writer, "\"", 1);
    for (size_t at = 0; at < size; at += 3) {
        size_t count = size - at < 3 ? size - at : 3;
        uint32_t group = 0;
        for (size_t i = 0; i < count; i++)
            group |= (uint32_t)bytes[at + i] << (16 - 8 * i);
        for (size_t i = 0; i < 4; i++)
            piece[filled++] = (char)(i <= count ? digits[group >> (18 - 6 * i) & 63] : '=');
        if (filled == sizeof piece || at + count == size) {
            put(writer, piece, filled);
            filled = 0;
        }
    }
    put(writer, "\"", 1);
}

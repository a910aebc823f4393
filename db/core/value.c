/* Making values, taking them apart, and checking their text. */
#define VALUE_FUNCTION
#include "db/core/value.h"

#include <gempool/exception.h>
#include <inttypes.h>
#include <string.h>

_Static_assert(sizeof true == sizeof(bool), "true must be stored as a boolean even without gempool.h");

gem_value gem_unsigned(uint64_t integer)
{
    if (integer > INT64_MAX)
        gem_raise(GEM_RANGE_ERROR, "%" PRIu64 " does not fit a signed 64-bit integer", integer);
    return gem_int((int64_t)integer);
}

gem_value gem_bytes(const void *bytes, size_t size)
{
    if (bytes == NULL && size > 0)
        gem_raise(GEM_USAGE_ERROR, "gem_bytes was given NULL for %zu bytes", size);
    return (gem_value){.type = GEM_BYTES, .size = size, .bytes = bytes != NULL ? bytes : ""};
}

gem_value gem_value_of_null(const void *null)
{
    if (null != NULL)
        gem_raise_hint(GEM_TYPE_ERROR, "wrap it in gem_bytes, gem_string or gem_reference",
                       "an untyped pointer is not a value");
    return gem_nil();
}

const char *type_phrase(gem_type type)
{
    static const char *const phrases[] = {"nil",      "a boolean", "an integer", "a double",
                                          "a string", "bytes",     "a reference"};

    return (size_t)type < sizeof phrases / sizeof phrases[0] ? phrases[type] : "not a value";
}

static gem_value expect(gem_value value, gem_type type)
{
    if (value.type != type)
        gem_raise(GEM_TYPE_ERROR, "the value is %s, not %s", type_phrase(value.type), type_phrase(type));
    return value;
}

bool gem_as_bool(gem_value value)
{
    return expect(value, GEM_BOOL).boolean;
}

int64_t gem_as_int(gem_value value)
{
    return expect(value, GEM_INT).integer;
}

double gem_as_double(gem_value value)
{
    return value.type == GEM_INT ? (double)value.integer : expect(value, GEM_DOUBLE).real;
}

const char *gem_as_string(gem_value value)
{
    return expect(value, GEM_STRING).string;
}

gem_object *gem_as_object(gem_value value)
{
    return value.type == GEM_NIL ? NULL : expect(value, GEM_REFERENCE).object;
}

bool gem_equal(gem_value a, gem_value b)
{
    if (a.type != b.type)
        return false;
    switch (a.type) {
    case GEM_BOOL:
        return a.boolean == b.boolean;
    case GEM_INT:
        return a.integer == b.integer;
    case GEM_DOUBLE:
        return a.real == b.real;
    case GEM_STRING:
    case GEM_BYTES:
        return a.size == b.size && memcmp(a.bytes, b.bytes, a.size) == 0;
    case GEM_REFERENCE:
        return a.object == b.object;
    default:
        return true;
    }
}

/* The length of the well-formed character at the start of the text, or 0. */
size_t utf8_character_size(const void *bytes, size_t size)
{
    static const uint32_t smallest[] = {0, 0, 0x80, 0x800, 0x10000};
    const uint8_t *text = bytes;

    if (text[0] < 0x80)
        return 1;
    if (text[0] < 0xc0 || text[0] > 0xf4)
        return 0;

    size_t length = 2U + (text[0] >= 0xe0) + (text[0] >= 0xf0);
    uint32_t point = text[0] & (0x7fU >> length);
    if (length > size)
        return 0;
    for (size_t i = 1; i < length; i++) {
        if ((text[i] & 0xc0) != 0x80)
            return 0;
        point = point << 6 | (text[i] & 0x3fU);
    }
    return point < smallest[length] || point > 0x10ffff || (point >= 0xd800 && point <= 0xdfff) ? 0 : length;
}

/* The size of the ASCII that the text begins with. */
static inline size_t ascii_size(const uint8_t *text, size_t size)
{
    size_t at = 0;

    for (uint64_t word; size - at >= sizeof word; at += sizeof word) {
        memcpy(&word, text + at, sizeof word);
        if ((word & UINT64_C(0x8080808080808080)) != 0)
            break;
    }
    while (at < size && text[at] < 0x80)
        at++;
    return at;
}

size_t utf8_valid_size(const void *bytes, size_t size)
{
    const uint8_t *text = bytes;
    size_t at = 0;

    for (size_t length = 1; at < size && length > 0; at += length)
        length =
            text[at] < 0x80 ? ascii_size(text + at, size - at) : utf8_character_size(text + at, size - at);
    return at;
}

bool utf8_valid(const void *text, size_t size)
{
    return utf8_valid_size(text, size) == size;
}

int utf8_bad_line(const char *text, size_t size)
{
    size_t good = size > 0 ? utf8_valid_size(text, strnlen(text, size)) : 0;
    int line = 1;

    if (good == size)
        return 0;
    for (size_t at = 0; at < good; at++)
        line += text[at] == '\n' || (text[at] == '\r' && text[at + 1] != '\n');
    return line;
}

size_t utf8_fragment_size(const void *bytes, size_t size)
{
    const uint8_t *text = bytes;
    size_t length = 1;

    while (length < size && length < 3 && (text[length] & 0xc0) == 0x80)
        length++;
    return length;
}

bool utf8_is_cut_text(const void *bytes, size_t size)
{
    const uint8_t *text = bytes;
    size_t fragments = 0;

    for (size_t at = 0; at < size; at++) {
        uint8_t byte = text[at];
        bool is_control = (byte < ' ' && byte != '\t' && byte != '\n' && byte != '\r') || byte == 0x7f;
        if (is_control || byte == 0xc0 || byte == 0xc1 || byte > 0xf4)
            return false;
    }
    for (size_t at = 0; (at += utf8_valid_size(text + at, size - at)) < size; fragments++)
        at += utf8_fragment_size(text + at, size - at);
    /* An excerpt has two ends. Excerpts that were joined have more, with words between them. */
    return fragments > 0 && (fragments <= 2 || fragments <= size / 8);
}

void utf8_repair(char *text)
{
    size_t size = strlen(text);

    for (size_t at = 0; (at += utf8_valid_size(text + at, size - at)) < size; at++)
        text[at] = '?';
}

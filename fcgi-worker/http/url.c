/* Undoes percent-encoding, and makes text of the result as the WHATWG URL standard says. */
#include "fcgi-worker/http/url.h"

#include <stdio.h>

#include "db/core/log.h"
#include "db/core/value.h"

enum {
    REPAIR_LIMIT = 64 << 20 /* three times this is near the most that talloc gives at once */
};

const char too_many_segments[] = "has more than 64 segments";
const char too_many_fields[] = "has more than 1000 fields";
const char value_not_text[] = REPLACEMENT_CHARACTER;

static int hex_value(uint8_t digit)
{
    if (digit >= '0' && digit <= '9')
        return digit - '0';
    digit |= 0x20;
    return digit >= 'a' && digit <= 'f' ? digit - 'a' + 10 : -1;
}

/* Copies sixteen bytes at a time, as far as the first sixteen that have a %. Returns how many. */
static size_t copy_unescaped(const uint8_t *raw, size_t size, char plus, char *out)
{
    typedef int8_t sixteen __attribute__((vector_size(16)));
    size_t at = 0;

    for (sixteen bytes; size - at >= sizeof bytes; at += sizeof bytes) {
        uint64_t halves[2];
        memcpy(&bytes, raw + at, sizeof bytes);

        sixteen percents = bytes == '%';
        memcpy(halves, &percents, sizeof halves);
        if ((halves[0] | halves[1]) != 0)
            break;
        bytes ^= (bytes == '+') & (int8_t)('+' ^ plus);
        memcpy(out + at, &bytes, sizeof bytes);
    }
    return at;
}

/* Returns the size, which is at most raw's. A % that begins no escape stays as it is, and sets *stray. */
static size_t unescape(struct slice raw, char plus, char *out, bool *stray)
{
    size_t size = copy_unescaped(raw.data, raw.size, plus, out);

    for (size_t i = size; i < raw.size; i++) {
        int byte = raw.data[i] == '+' ? plus : raw.data[i];
        if (byte == '%' && raw.size - i >= 3 && hex_value(raw.data[i + 1]) >= 0 &&
            hex_value(raw.data[i + 2]) >= 0) {
            byte = hex_value(raw.data[i + 1]) * 16 + hex_value(raw.data[i + 2]);
            i += 2;
        } else if (byte == '%') {
            *stray = true;
        }
        out[size++] = (char)byte;
    }
    return size;
}

static bool is_clean_text(struct slice bytes)
{
    return memchr(bytes.data, '\0', bytes.size) == NULL && utf8_valid(bytes.data, bytes.size);
}

const char *percent_decode(struct slice raw, char plus, char **to)
{
    bool stray = false;
    struct slice bytes = {(const uint8_t *)*to, unescape(raw, plus, *to, &stray)};

    *to += bytes.size;
    if (stray)
        return "has a % that is not followed by two hexadecimal digits";
    return is_clean_text(bytes) ? NULL : "is not UTF-8 text";
}

/* How many bytes one U+FFFD stands for: as many as could still have begun a character, and at least one. */
static size_t malformed_size(struct slice bytes)
{
    size_t size = 1;

    for (; size < 3 && size < bytes.size; size++) {
        uint8_t completed[4] = {0x80, 0x80, 0x80, 0x80};
        memcpy(completed, bytes.data, size + 1);
        if (utf8_character_size(completed, sizeof completed) <= size + 1)
            break;
    }
    return size;
}

/* Writes at most three times as many bytes as it is given, and returns their end. */
static char *write_as_text(struct slice bytes, char *out)
{
    while (bytes.size > 0) {
        size_t size = utf8_character_size(bytes.data, bytes.size);
        out = size > 0 ? mempcpy(out, bytes.data, size) : stpcpy(out, REPLACEMENT_CHARACTER);
        bytes = slice_after(bytes, size > 0 ? size : malformed_size(bytes));
    }
    return out;
}

const char *field_text(TALLOC_CTX *owner, struct slice bytes)
{
    if (is_clean_text(bytes))
        return must(talloc_strndup(owner, (const char *)bytes.data, bytes.size));
    if (memchr(bytes.data, '\0', bytes.size) != NULL || bytes.size > REPAIR_LIMIT)
        return value_not_text;

    char *text = must(talloc_size(owner, 3 * bytes.size + 1));
    *write_as_text(bytes, text) = '\0';
    return text;
}

bool percent_encode(struct slice text, const char *kept, char *out, size_t space)
{
    size_t size = 0;

    for (size_t i = 0; i < text.size; i++) {
        bool plain = text.data[i] != 0 && strchr(kept, text.data[i]) != NULL;
        if (size + (plain ? 1 : 3) >= space)
            return false;
        if (plain)
            out[size++] = (char)text.data[i];
        else
            size += (size_t)snprintf(out + size, 4, "%%%02X", text.data[i]);
    }
    out[size] = '\0';
    return true;
}

static bool has_dot_segment(const char *text)
{
    for (const char *at = text; (at = strstr(at, "/.")) != NULL; at++) {
        char after = at[at[2] == '.' ? 3 : 2];
        if (after == '/' || after == '\0')
            return true;
    }
    return false;
}

const char *path_decode(TALLOC_CTX *owner, struct slice raw, struct path *path)
{
    if (raw.size == 0 || raw.data[0] != '/')
        return "does not begin with a slash";

    char *out = must(talloc_size(owner, 3 * raw.size + 1));
    struct slice rest = {raw.data + 1, raw.size - 1};
    path->repaired = false;
    path->text = out;
    path->count = 0;
    for (bool more = true; more;) {
        struct slice segment;
        if (path->count == SEGMENT_LIMIT)
            return too_many_segments;
        more = slice_split(&rest, '/', &segment);
        *out++ = '/';

        const char *start = out;
        struct slice bytes = {(const uint8_t *)start, unescape(segment, '+', out, &(bool){false})};
        if (memchr(bytes.data, '\0', bytes.size) != NULL)
            return "contains a NUL character";
        if (utf8_valid(bytes.data, bytes.size)) {
            out += bytes.size;
        } else {
            out = stpcpy(out, field_text(owner, bytes));
            path->repaired = true;
        }
        path->segments[path->count++] = (struct slice){(const uint8_t *)start, (size_t)(out - start)};
    }
    *out = '\0';

    /* nginx resolves these before it picks a location, so its access rules would judge another path. */
    return has_dot_segment(path->text) ? "has a . or .. segment" : NULL;
}

bool path_strip(struct path *path, const char *prefix)
{
    size_t size = strlen(prefix);

    if (size == 0)
        return true;
    if (strncmp(path->text, prefix, size) != 0)
        return false;

    const char *rest = path->text + size;
    if (*rest == '\0') {
        path->text = "/";
        path->segments[0] = (struct slice){(const uint8_t *)path->text + 1, 0};
        path->count = 1;
        return true;
    }
    for (size_t i = 1; i < path->count; i++) {
        if ((const char *)path->segments[i].data == rest + 1) {
            path->text = rest;
            path->count -= i;
            memmove(path->segments, path->segments + i, path->count * sizeof path->segments[0]);
            return true;
        }
    }
    return false;
}

/* Unescapes a name or a value at *out. Clean text stays there, which saves an allocation. */
static const char *decode_piece(TALLOC_CTX *owner, struct slice raw, char **out)
{
    char *text = *out;
    struct slice bytes = {(const uint8_t *)text, unescape(raw, ' ', text, &(bool){false})};

    if (!is_clean_text(bytes))
        return field_text(owner, bytes);
    text[bytes.size] = '\0';
    *out += bytes.size + 1;
    return text;
}

const char *fields_decode(struct slice raw, struct buffer *fields)
{
    if (raw.size == 0)
        return NULL;

    /* One byte more is enough, since each NUL but the last takes the place of an = or an &. */
    char *out = must(talloc_size(fields->owner, raw.size + 1));
    for (int count = 0; raw.size > 0;) {
        struct slice pair;
        struct slice raw_name;
        slice_split(&raw, '&', &pair);
        if (pair.size == 0)
            continue;
        if (++count > FIELD_LIMIT)
            return too_many_fields;

        bool has_value = slice_split(&pair, '=', &raw_name);
        const char *name = decode_piece(fields->owner, raw_name, &out);
        fields_add(fields, name, has_value ? decode_piece(fields->owner, pair, &out) : "");
    }
    return NULL;
}

void fields_add(struct buffer *fields, const char *name, const char *value)
{
    struct field field = {name, value};

    buffer_add(fields, &field, sizeof field);
}

const char *fields_find(const struct buffer *fields, const char *name)
{
    const struct field *list = (const struct field *)fields->data;

    for (size_t i = 0; i < fields->size / sizeof *list; i++) {
        if (strcmp(list[i].name, name) == 0)
            return list[i].value;
    }
    return NULL;
}

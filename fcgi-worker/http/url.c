/* Undoes percent-encoding, and refuses what would not be text afterwards. */
#include "fcgi-worker/http/url.h"

#include <stdio.h>

#include "db/core/log.h"
#include "db/core/value.h"

const char too_many_segments[] = "has more than 64 segments";
const char too_many_fields[] = "has more than 1000 fields";

static int hex_value(uint8_t digit)
{
    if (digit >= '0' && digit <= '9')
        return digit - '0';
    digit |= 0x20;
    return digit >= 'a' && digit <= 'f' ? digit - 'a' + 10 : -1;
}

const char *percent_decode(struct slice raw, char plus, char **to)
{
    char *start = *to;
    char *out = start;
    int seen = 0;

    for (size_t i = 0; i < raw.size; i++) {
        int byte = raw.data[i] == '+' ? plus : raw.data[i];
        if (byte == '%') {
            if (raw.size - i < 3 || hex_value(raw.data[i + 1]) < 0 || hex_value(raw.data[i + 2]) < 0)
                return "has a % that is not followed by two hexadecimal digits";
            byte = hex_value(raw.data[i + 1]) * 16 + hex_value(raw.data[i + 2]);
            i += 2;
        }
        if (byte == 0)
            return "contains a NUL character";
        seen |= byte;
        *out++ = (char)byte;
    }
    *to = out;
    return seen < 0x80 || utf8_valid(start, (size_t)(out - start)) ? NULL : "is not valid UTF-8";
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

    char *out = must(talloc_size(owner, raw.size + 1));
    struct slice rest = {raw.data + 1, raw.size - 1};
    path->text = out;
    path->count = 0;
    for (bool more = true; more;) {
        struct slice segment;
        if (path->count == SEGMENT_LIMIT)
            return too_many_segments;
        more = slice_split(&rest, '/', &segment);
        *out++ = '/';

        const char *start = out;
        const char *problem = percent_decode(segment, '+', &out);
        if (problem != NULL)
            return problem;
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

const char *fields_decode(struct slice raw, struct buffer *fields)
{
    if (raw.size == 0)
        return NULL;

    /* Each terminator takes the place of an = or an &, but for the last. */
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
        const char *name = out;
        const char *problem = percent_decode(raw_name, ' ', &out);
        if (has_value)
            *out++ = '\0';
        const char *value = out;
        if (problem != NULL || (problem = percent_decode(pair, ' ', &out)) != NULL)
            return problem;
        *out++ = '\0';
        fields_add(fields, name, value);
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

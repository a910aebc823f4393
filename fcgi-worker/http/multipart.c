/* Cuts a multipart body into parts, and reads the headers of each. */
#include "fcgi-worker/http/multipart.h"

#include <strings.h>

#include "db/core/log.h"
#include "db/core/value.h"

enum {
    BOUNDARY_LIMIT = 70
};

const char part_headers_too_long[] = "has a part whose headers are longer than 8192 bytes";

struct part {
    struct slice disposition;
    struct slice type;
    struct slice content;
};

static bool starts(struct slice text, const char *start)
{
    return text.size >= strlen(start) && strncasecmp((const char *)text.data, start, strlen(start)) == 0;
}

static bool is(struct slice text, const char *word)
{
    return text.size == strlen(word) && (text.size == 0 || starts(text, word));
}

/*
 * Takes a quoted string, whose opening quote has gone. Browsers leave a backslash as it is, and other clients
 * put one before a quote. So a quote after a backslash ends the string only where the parameter could end.
 */
static struct slice take_quoted(struct slice *rest)
{
    struct slice value = {rest->data, 0};

    for (struct slice piece; slice_split(rest, '"', &piece);) {
        value.size = (size_t)(rest->data - value.data) - 1;
        struct slice after = slice_trim(*rest);
        if (piece.size == 0 || piece.data[piece.size - 1] != '\\' || after.size == 0 || after.data[0] == ';')
            return value;
    }
    return (struct slice){0};
}

/* The value of a parameter in a header such as `form-data; name="a"`. Its data is NULL if there is none. */
static struct slice parameter_of(struct slice header, const char *wanted)
{
    struct slice skipped;

    while (header.size > 0 && slice_split(&header, ';', &skipped)) {
        size_t size = 0;
        while (size < header.size && header.data[size] != '=' && header.data[size] != ';')
            size++;
        if (size == header.size || header.data[size] == ';')
            continue;

        struct slice name = slice_trim((struct slice){header.data, size});
        struct slice value;
        header = slice_trim(slice_after(header, size + 1));
        if (starts(header, "\"")) {
            header = slice_after(header, 1);
            value = take_quoted(&header);
        } else {
            slice_split(&(struct slice){header.data, header.size}, ';', &value);
            value = slice_trim(value);
        }
        if (is(name, wanted))
            return value;
    }
    return (struct slice){0};
}

/* Undoes the escapes that clients put in a field's or a file's name. Any other % is itself. */
static char *unescape_name(TALLOC_CTX *owner, struct slice raw)
{
    static const char *const escapes[] = {"%22", "%0D", "%0A", "\\\""};
    char *name = must(talloc_size(owner, raw.size + 1));
    char *out = name;

    while (raw.size > 0) {
        size_t found = 0;
        while (found < 4 && !starts(raw, escapes[found]))
            found++;
        *out++ = (char)(found < 4 ? "\"\r\n\""[found] : raw.data[0]);
        raw = slice_after(raw, found < 4 ? strlen(escapes[found]) : 1);
    }
    *out = '\0';
    return name;
}

/* The name that the client gave, or NULL if the part is no file. */
static char *sent_file_name(TALLOC_CTX *owner, struct slice disposition)
{
    struct slice plain = parameter_of(disposition, "filename");
    struct slice extended = parameter_of(disposition, "filename*");

    if (starts(extended, "utf-8''")) {
        char *name = must(talloc_zero_size(owner, extended.size));
        char *end = name;
        if (percent_decode(slice_after(extended, strlen("utf-8''")), '+', &end) == NULL)
            return name;
    }
    if (plain.data != NULL)
        return unescape_name(owner, plain);
    return extended.data != NULL ? must(talloc_strdup(owner, "")) : NULL;
}

/* Makes a client's file name safe. A bad name is repaired, so that the upload is not lost for it. */
static const char *safe_file_name(char *name)
{
    for (char *at = name; *at != '\0'; at++) {
        if (*at == '/' || *at == '\\')
            name = at + 1;
        else if ((uint8_t)*at < ' ' || *at == 0x7f)
            *at = '?';
    }
    utf8_repair(name);
    if (strlen(name) > FILE_NAME_LIMIT) {
        /* The end is kept, for its extension. */
        name += strlen(name) - FILE_NAME_LIMIT;
        while ((*name & 0xc0) == 0x80)
            name++;
    }
    return strcmp(name, ".") == 0 || strcmp(name, "..") == 0 ? "" : name;
}

/* In lower case and without its parameters, so that it can be compared. */
static const char *media_type(TALLOC_CTX *owner, struct slice header)
{
    struct slice sent = {0};

    if (header.size > 0)
        slice_split(&header, ';', &sent);
    sent = slice_trim(sent);

    char *type = must(talloc_zero_size(owner, sent.size + 1));
    for (size_t i = 0; i < sent.size; i++)
        type[i] =
            (char)(sent.data[i] >= 'A' && sent.data[i] <= 'Z' ? sent.data[i] + ('a' - 'A') : sent.data[i]);

    size_t slash = strspn(type, TOKEN_CHARACTERS);
    return slash > 0 && type[slash] == '/' && is_token(type + slash + 1) ? type : "application/octet-stream";
}

/* whole runs from the end of one boundary's line, with that line's break, to the next boundary. */
static const char *read_part(struct slice whole, struct part *part)
{
    size_t window = PART_HEADERS_LIMIT + strlen("\r\n\r\n");
    const uint8_t *end = memmem(whole.data, whole.size < window ? whole.size : window, "\r\n\r\n", 4);

    *part = (struct part){0};
    if (end != NULL)
        part->content = slice_after(whole, (size_t)(end - whole.data) + 4);
    else if (whole.size >= window)
        return part_headers_too_long;
    else if (whole.size >= 2 && memcmp(whole.data + whole.size - 2, "\r\n", 2) == 0)
        part->content = slice_after(whole, whole.size); /* the blank line is the next boundary's */
    else
        return "has a part with no blank line after its headers";

    struct slice headers = {whole.data, (size_t)(part->content.data - whole.data)};
    if (memchr(headers.data, '\0', headers.size) != NULL)
        return "has a NUL character in a part's headers";
    for (struct slice line, name; slice_split(&headers, '\n', &line);) {
        line.size -= line.size > 0 && line.data[line.size - 1] == '\r';
        slice_split(&line, ':', &name);
        line = slice_trim(line);
        if (is(name, "Content-Disposition"))
            part->disposition = line;
        else if (is(name, "Content-Type"))
            part->type = line;
        else if (is(name, "Content-Transfer-Encoding") && !is(line, "binary") && !is(line, "8bit") &&
                 !is(line, "7bit"))
            return "has a part with a Content-Transfer-Encoding: send the bytes as they are";
    }
    return NULL;
}

static const char *add_part(struct slice body, const struct part *part, struct buffer *fields,
                            struct buffer *uploads)
{
    struct slice content = part->content;
    struct slice raw_name = parameter_of(part->disposition, "name");

    if (raw_name.data == NULL)
        return "has a part with no name in its Content-Disposition";

    const char *name = field_text(fields->owner, slice_of_text(unescape_name(fields->owner, raw_name)));
    char *file_name = sent_file_name(fields->owner, part->disposition);
    if (file_name != NULL) {
        /* This is how a browser sends a file input for which nothing was chosen. */
        if (file_name[0] == '\0' && content.size == 0)
            return NULL;
        struct upload upload = {name, safe_file_name(file_name), media_type(fields->owner, part->type),
                                (size_t)(content.data - body.data), content.size};
        buffer_add(uploads, &upload, sizeof upload);
        return NULL;
    }
    fields_add(fields, name, field_text(fields->owner, content));
    return NULL;
}

/* Whether what follows a boundary's text makes it one. If so, rest moves to the line break or the dashes. */
static bool ends_boundary(struct slice *rest)
{
    struct slice after = *rest;

    while (after.size > 0 && (after.data[0] == ' ' || after.data[0] == '\t'))
        after = slice_after(after, 1);
    if (!starts(after, "\r\n"))
        return false;
    *rest = after;
    return true;
}

static bool ends_last_boundary(struct slice rest)
{
    if (!starts(rest, "--"))
        return false;
    rest = slice_after(rest, 2);
    return ends_boundary(&rest) || slice_trim(rest).size == 0 || is(rest, "\n");
}

/* Takes what comes before the next boundary, and the boundary. False if there is none. */
static bool take_until(struct slice *rest, struct slice delimiter, struct slice *front)
{
    front->data = rest->data;
    for (const uint8_t *found;
         (found = memmem(rest->data, rest->size, delimiter.data, delimiter.size)) != NULL;) {
        front->size = (size_t)(found - front->data);
        *rest = slice_after(*rest, (size_t)(found - rest->data) + delimiter.size);
        if (ends_last_boundary(*rest) || ends_boundary(rest))
            return true;
    }
    return false;
}

/* Text may come before the first boundary, but a part there has lost its boundary and would go missing. */
static bool looks_like_a_part(struct slice preamble)
{
    for (struct slice line; preamble.size > 0;) {
        slice_split(&preamble, '\n', &line);
        if (starts(line, "Content-Disposition:"))
            return true;
    }
    return false;
}

const char *multipart_decode(struct slice body, const char *content_type, struct buffer *fields,
                             struct buffer *uploads)
{
    struct slice boundary = parameter_of(slice_of_text(content_type), "boundary");
    uint8_t text[4 + BOUNDARY_LIMIT] = {'\r', '\n', '-', '-'};
    struct slice delimiter = {text, 4 + boundary.size};
    struct slice rest = body;
    struct slice whole;

    if (boundary.size == 0 || boundary.size > BOUNDARY_LIMIT)
        return "needs a boundary of 1 to 70 characters in its Content-Type";
    memcpy(text + 4, boundary.data, boundary.size);

    /* The first boundary may open the body, with no line break before it. */
    bool opened = body.size >= delimiter.size - 2 && memcmp(body.data, text + 2, delimiter.size - 2) == 0;
    if (opened)
        rest = slice_after(body, delimiter.size - 2);
    opened = opened && (ends_last_boundary(rest) || ends_boundary(&rest));
    if (!opened && (rest.size == 0 || !take_until(&rest, delimiter, &whole)))
        return "has no line, ended by CRLF, with the boundary that its Content-Type names";
    if (!opened && (starts(body, "--") || looks_like_a_part(whole)))
        return "does not begin with the boundary that its Content-Type names";

    for (int count = 1; !starts(rest, "--"); count++) {
        struct part part;
        if (count > FIELD_LIMIT)
            return too_many_fields;
        if (!take_until(&rest, delimiter, &whole))
            return "ends before its last boundary";

        const char *problem = read_part(whole, &part);
        if (problem != NULL || (problem = add_part(body, &part, fields, uploads)) != NULL)
            return problem;
    }
    return NULL;
}

/* Holds a reply's status, headers and body, and writes them out for the web server. */
#include "fcgi-worker/http/response.h"

#include <stdio.h>
#include <strings.h>

#include "db/core/value.h"
#include "fcgi-worker/http/json.h"

static const struct {
    int status;
    const char *reason;
} reasons[] = {
    {200, "OK"},
    {201, "Created"},
    {202, "Accepted"},
    {204, "No Content"},
    {205, "Reset Content"},
    {206, "Partial Content"},
    {301, "Moved Permanently"},
    {302, "Found"},
    {303, "See Other"},
    {304, "Not Modified"},
    {307, "Temporary Redirect"},
    {308, "Permanent Redirect"},
    {400, "Bad Request"},
    {401, "Unauthorized"},
    {402, "Payment Required"},
    {403, "Forbidden"},
    {404, "Not Found"},
    {405, "Method Not Allowed"},
    {406, "Not Acceptable"},
    {409, "Conflict"},
    {410, "Gone"},
    {412, "Precondition Failed"},
    {413, "Content Too Large"},
    {414, "URI Too Long"},
    {415, "Unsupported Media Type"},
    {422, "Unprocessable Content"},
    {429, "Too Many Requests"},
    {431, "Request Header Fields Too Large"},
    {500, "Internal Server Error"},
    {501, "Not Implemented"},
    {502, "Bad Gateway"},
    {503, "Service Unavailable"},
    {504, "Gateway Timeout"},
};

/* nginx copies the line as it is, and a status line needs something after its number. */
static const char *reason_for(int status)
{
    for (size_t i = 0; i < sizeof reasons / sizeof reasons[0]; i++) {
        if (reasons[i].status == status)
            return reasons[i].reason;
    }
    return "Status";
}

void response_init(struct response *response, TALLOC_CTX *owner)
{
    *response = (struct response){.headers.owner = owner,
                                  .lasting.owner = owner,
                                  .keys.table.owner = owner,
                                  .body.owner = owner,
                                  .rendered.owner = owner};
}

static void clear_all_but_lasting(struct response *response)
{
    response->status = 0;
    response->body_type = NULL;
    response->open_object = false;
    buffer_clear(&response->headers);
    buffer_clear(&response->body);
    buffer_clear(&response->rendered);
}

void response_clear(struct response *response)
{
    clear_all_but_lasting(response);
    buffer_clear(&response->lasting);
}

void response_set_error(struct response *response, int status, const char *message)
{
    char text[1024];

    snprintf(text, sizeof text, "%s", message);
    utf8_repair(text);
    clear_all_but_lasting(response);
    if (response->lasting.size > 0)
        buffer_add(&response->headers, response->lasting.data, response->lasting.size);
    response->status = status;
    response->body_type = TYPE_JSON;
    buffer_add_text(&response->body, "{\"error\":");
    json_add_text(&response->body, text);
    buffer_add_byte(&response->body, '}');
}

static void add_from(struct buffer *to, const struct buffer *from, size_t start, size_t end)
{
    if (end > start)
        buffer_add(to, from->data + start, end - start);
}

struct saved_response response_save(const struct response *response)
{
    struct saved_response saved = {.status = response->status,
                                   .body_type = response->body_type,
                                   .open_object = response->open_object,
                                   .lasting_size = response->lasting.size,
                                   .headers_size = response->headers.size,
                                   .bytes.owner = response->body.owner};

    add_from(&saved.bytes, &response->headers, 0, response->headers.size);
    add_from(&saved.bytes, &response->body, 0, response->body.size);
    return saved;
}

void response_restore(struct response *response, const struct saved_response *saved)
{
    clear_all_but_lasting(response);
    json_forget_keys(&response->keys);
    response->status = saved->status;
    response->body_type = saved->body_type;
    response->open_object = saved->open_object;
    add_from(&response->headers, &saved->bytes, 0, saved->headers_size);
    add_from(&response->headers, &response->lasting, saved->lasting_size, response->lasting.size);
    add_from(&response->body, &saved->bytes, saved->headers_size, saved->bytes.size);
}

void response_forget_saved(struct saved_response *saved)
{
    TALLOC_FREE(saved->bytes.data);
}

static void add_line(struct buffer *lines, const char *name, const char *value)
{
    buffer_add_text(lines, name);
    buffer_add_text(lines, ": ");
    buffer_add_text(lines, value);
    buffer_add_text(lines, "\r\n");
}

void response_add_header(struct response *response, const char *name, const char *value)
{
    add_line(&response->headers, name, value);
}

void response_add_lasting(struct response *response, const char *name, const char *value)
{
    add_line(&response->lasting, name, value);
}

struct slice response_header_line(const struct response *response, const char *name)
{
    const struct buffer *lines = &response->headers;
    size_t name_size = strlen(name);

    for (size_t at = 0; at < lines->size;) {
        const uint8_t *line = lines->data + at;
        size_t size = (size_t)((const uint8_t *)memchr(line, '\n', lines->size - at) - line) + 1;
        if (size > name_size && line[name_size] == ':' &&
            strncasecmp((const char *)line, name, name_size) == 0)
            return (struct slice){line, size};
        at += size;
    }
    return (struct slice){0};
}

void response_remove_line(struct response *response, struct slice line)
{
    struct buffer *lines = &response->headers;

    if (line.size > 0) {
        size_t at = (size_t)(line.data - lines->data);
        lines->size -= line.size;
        memmove(lines->data + at, line.data + line.size, lines->size - at);
    }
}

struct slice response_render(struct response *response, bool head)
{
    struct buffer *out = &response->rendered;
    char digits[NUMBER_TEXT_SIZE];

    if (out->size > 0)
        return buffer_slice(out);

    int status = response->status != 0 ? response->status : response->body_type != NULL ? 200 : 204;
    bool bodiless = status == 204 || status == 205 || status == 304;
    size_t length = bodiless ? 0 : response->body.size;

    buffer_reserve(out, 128 + response->headers.size + (head ? 0 : length));
    buffer_add_text(out, "Status: ");
    buffer_add_text(out, integer_text(status, digits));
    buffer_add_byte(out, ' ');
    buffer_add_text(out, reason_for(status));
    buffer_add_text(out, "\r\n");
    if (response->body_type != NULL && !bodiless && response_header_line(response, "Content-Type").size == 0)
        add_line(out, "Content-Type", response->body_type);
    /* RFC 9110 forbids it in a 204. In a 304, a cache would take it for the length of its stored body. */
    if (status != 204 && status != 304)
        add_line(out, "Content-Length", integer_text((int64_t)length, digits));
    buffer_add(out, response->headers.data, response->headers.size);
    buffer_add_text(out, "\r\n");
    if (!head)
        buffer_add(out, response->body.data, length);
    return buffer_slice(out);
}

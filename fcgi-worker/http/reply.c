/* What a handler can do to its reply: each call is checked and counted before it changes anything. */
#include "fcgi-worker/http/reply.h"

#include <stdarg.h>
#include <stdio.h>
#include <strings.h>

#include "db/core/exception.h"
#include "db/core/log.h"
#include "db/core/space.h"
#include "db/core/value.h"
#include "fcgi-worker/http/headers.h"
#include "fcgi-worker/http/json.h"
#include "fcgi-worker/http/multipart.h"
#include "fcgi-worker/http/request.h"

enum {
    CHARGE_STEP = 256
};

struct response *reply_change(gem_request *request)
{
    if (!request->in_handler)
        gem_raise(GEM_USAGE_ERROR, "the reply is final: it can change only while the handler is running");
    request->response.rendered.size = 0;
    return &request->response;
}

/* Counts the most that the reply has held at once, so that replacing a body is not charged twice. */
static void charge(gem_request *request, size_t held, size_t more)
{
    if (more > REPLY_BODY_LIMIT || held + more > REPLY_BODY_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "the reply is longer than %d bytes", REPLY_BODY_LIMIT);
    if (held + more > request->charged) {
        size_t step = held + more - request->charged + CHARGE_STEP;
        space_charge(step);
        request->charged += step;
    }
}

static void charge_draft(void *data, size_t more)
{
    gem_request *request = data;

    charge(request, request->response.body.size + request->draft.size, more);
}

void gem_refuse(gem_request *request, int status, const char *format, ...)
{
    char message[1024];
    va_list arguments;

    reply_change(request);
    if (status < 400 || status > 599)
        gem_raise(GEM_RANGE_ERROR, "a refusal's status is from 400 to 599, not %d", status);
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    talloc_free(request->refusal);
    request->refusal = must(talloc_strdup(request, message));
    request->refusal_status = status;
    escape(&request->refusal);
}

void gem_reply_status(gem_request *request, int status)
{
    struct response *response = reply_change(request);

    if (status < 200 || status > 599)
        gem_raise(GEM_RANGE_ERROR, "a status is from 200 to 599, not %d", status);
    response->status = status;
}

static void check_header(const char *name, const char *value)
{
    static const char *const reserved[] = {"Status", "Content-Length", "Transfer-Encoding", "Connection",
                                           NULL};

    require(name, "a header's name");
    require(value, "a header's value");
    header_check(name, value, reserved);
}

static _Noreturn void raise_headers_limit(void)
{
    /* nginx answers 502 to headers that overflow fastcgi_buffer_size, by which time the commit is made. */
    gem_raise(GEM_LIMIT_ERROR, "the reply's headers are longer than %d bytes", GEM_HEADERS_LIMIT);
}

void reply_replace_header(struct response *response, struct slice line, const char *name, const char *value)
{
    if (response->headers.size - line.size + strlen(name) + strlen(value) + strlen(": \r\n") >
        GEM_HEADERS_LIMIT)
        raise_headers_limit();
    response_remove_line(response, line);
    response_add_header(response, name, value);
}

static bool is_single(const char *name)
{
    return strcasecmp(name, "Content-Type") == 0 || strcasecmp(name, "Location") == 0 ||
           strcasecmp(name, "Content-Disposition") == 0;
}

void gem_reply_header(gem_request *request, const char *name, const char *value)
{
    struct response *response = reply_change(request);

    check_header(name, value);
    reply_replace_header(response, is_single(name) ? response_header_line(response, name) : (struct slice){0},
                         name, value);
}

void gem_reply_header_always(gem_request *request, const char *name, const char *value)
{
    struct response *response = reply_change(request);

    check_header(name, value);
    /*
     * An error's message may quote the request, and must not be taken for a page., and must not be taken for
     * a page.
     */
    if (is_single(name))
        gem_raise_hint(GEM_USAGE_ERROR, "use gem_reply_header", "an error cannot have the header %s", name);
    if (response->lasting.size + strlen(name) + strlen(value) + strlen(": \r\n") > GEM_HEADERS_LIMIT)
        raise_headers_limit();
    gem_reply_header(request, name, value);
    response_add_lasting(response, name, value);
}

/* A type that was set for the body that is being replaced goes with it. */
static void start_body(struct response *response, const char *type)
{
    if (response->body_type != NULL)
        response_remove_line(response, response_header_line(response, "Content-Type"));
    response->body_type = type;
    response->open_object = false;
    json_forget_keys(&response->keys);
    response->body.size = 0;
}

void reply_set_body(gem_request *request, const char *type, struct slice body)
{
    struct response *response = reply_change(request);

    charge(request, 0, body.size);
    start_body(response, type);
    buffer_add(&response->body, body.data, body.size);
}

void gem_reply_text(gem_request *request, const char *text)
{
    reply_change(request);
    require(text, "a reply's text");
    if (!utf8_valid(text, strlen(text)))
        gem_raise_hint(GEM_TYPE_ERROR, "use gem_reply_bytes", "the reply's text is not valid UTF-8");
    reply_set_body(request, TYPE_TEXT, slice_of_text(text));
}

void gem_reply_bytes(gem_request *request, const char *content_type, const void *bytes, size_t size)
{
    struct response *response = reply_change(request);

    if (size > 0)
        require(bytes, "a reply's bytes");
    charge(request, 0, size);
    gem_reply_header(request, "Content-Type", content_type);
    response->body_type = NULL; /* so that the header just set stays */
    start_body(response, "application/octet-stream");
    buffer_add(&response->body, bytes, size);
}

/* Writes the name with an underscore for each character that some client would mistake in quotes. */
static char *write_plain_name(const char *name, char *out)
{
    for (; *name != '\0'; name++) {
        if (strchr(ALPHANUMERIC "-._ ()+,", *name) != NULL)
            *out++ = *name;
        else if ((*name & 0xc0) != 0x80)
            *out++ = '_';
    }
    return out;
}

void gem_reply_attachment(gem_request *request, const char *file_name)
{
    char plain[FILE_NAME_LIMIT + 1];
    char escaped[3 * FILE_NAME_LIMIT + 1];
    char value[64 + sizeof plain + sizeof escaped];

    require(file_name, "an attachment's name");
    if (!utf8_valid(file_name, strlen(file_name)))
        gem_raise(GEM_TYPE_ERROR, "an attachment's name is not valid UTF-8");
    if (strlen(file_name) > FILE_NAME_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "an attachment's name is longer than %d bytes", FILE_NAME_LIMIT);
    *write_plain_name(file_name, plain) = '\0';
    percent_encode(slice_of_text(file_name), ALPHANUMERIC "-._", escaped, sizeof escaped);

    /* Clients such as curl read only the plain form, which RFC 6266 advises to put first. */
    if (strcmp(plain, file_name) == 0)
        snprintf(value, sizeof value, "attachment; filename=\"%s\"", plain);
    else
        snprintf(value, sizeof value, "attachment; filename=\"%s\"; filename*=UTF-8''%s", plain, escaped);
    gem_reply_header(request, "Content-Disposition", file_name[0] != '\0' ? value : "attachment");
}

static struct json_output start_draft(gem_request *request)
{
    request->draft.size = 0;
    return (struct json_output){&request->draft, charge_draft, request, false};
}

static void draft_becomes_body(gem_request *request)
{
    struct response *response = &request->response;

    start_body(response, TYPE_JSON);

    struct buffer emptied = response->body;
    response->body = request->draft;
    request->draft = emptied;
    response->open_object = response->body.data[0] == '{';
}

void gem_reply_object_with(gem_request *request, gem_value value, const char *const *follow)
{
    reply_change(request);

    struct json_output output = start_draft(request);
    json_add_value(&output, value, follow);
    draft_becomes_body(request);
}

void gem_reply_field_with(gem_request *request, const char *name, gem_value value, const char *const *follow)
{
    struct response *response = reply_change(request);
    struct json_output output = start_draft(request);
    struct buffer *body = &response->body;

    require(name, "a field's name");
    buffer_add_byte(&request->draft, '{');
    json_add_value(&output, gem_string(name), NULL);
    buffer_add_byte(&request->draft, ':');

    size_t key_size = request->draft.size - 1;
    json_add_value(&output, value, follow);
    buffer_add_byte(&request->draft, '}');

    if (response->open_object)
        json_remove_member(body, &response->keys, (struct slice){request->draft.data + 1, key_size});
    if (response->open_object && body->size > strlen("{}")) {
        body->data[body->size - 1] = ',';
        buffer_add(body, request->draft.data + 1, request->draft.size - 1);
    } else {
        draft_becomes_body(request);
    }
}

/* Appends to a URL of at most GEM_HEADERS_LIMIT bytes, and returns its new size. */
static size_t add_escaped(char *url, size_t size, const char *text)
{
    for (; *text != '\0'; text++) {
        if (size + 3 > GEM_HEADERS_LIMIT)
            raise_headers_limit();

        /* A browser reads "//host" and "/\host" as another site. */
        bool second_slash = size == 1 && url[0] == '/' && *text == '/';
        if (second_slash || strchr(ALPHANUMERIC "-._~:/?#[]@!$&'()*+,;=%", *text) == NULL)
            size += (size_t)snprintf(url + size, 4, "%%%02X", (uint8_t)*text);
        else
            url[size++] = *text;
    }
    return size;
}

void gem_redirect(gem_request *request, const char *location)
{
    struct response *response = reply_change(request);
    char url[GEM_HEADERS_LIMIT + 1];

    require(location, "a redirect's location");

    size_t size = add_escaped(url, 0, location[0] == '/' ? router_prefix(request->router) : "");
    url[add_escaped(url, size, location)] = '\0';
    gem_reply_header(request, "Location", url);
    response->status = 303;
}

void gem_after_commit(gem_request *request, gem_callback *action, void *data)
{
    struct action entry = {action, data};

    reply_change(request);
    if (action == NULL)
        gem_raise(GEM_USAGE_ERROR, "an after-commit action cannot be NULL");
    if (request->actions.size >= REPLY_BODY_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "there are more than %zu after-commit actions",
                  REPLY_BODY_LIMIT / sizeof entry);
    space_charge(sizeof entry);
    request_keep_source(request);
    buffer_add(&request->actions, &entry, sizeof entry);
}

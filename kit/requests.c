/* Sends a visitor's requests to the web gem over FastCGI, with the parameters that nginx would give. */
#include <errno.h>
#include <gempool/crypto.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "db/core/value.h"
#include "fcgi-worker/fastcgi/record.h"
#include "fcgi-worker/http/headers.h"
#include "kit/cookie_jar.h"
#include "kit/kit.h"

enum {
    REQUEST_ID = 1,
    BODY_LIMIT = 200 << 20, /* more than body-limit can be, and less than a buffer holds */
    READ_SIZE = 1 << 16
};

struct gem_test_visitor {
    gem_test *test;
    struct jar *jar;
};

struct gem_test_reply {
    int status;
    const char **headers;
    struct slice body;
};

struct request {
    gem_test_visitor *visitor;
    const char *method;
    const char *target;
    const char *const *headers;
    struct slice body;
};

gem_test_visitor *gem_test_new_visitor(gem_test *test)
{
    kit_require(test != NULL, __func__);

    gem_test_visitor *visitor = must(talloc(test, gem_test_visitor));
    *visitor = (gem_test_visitor){test, jar_new(visitor)};
    return visitor;
}

const char *gem_test_cookie(gem_test_visitor *visitor, const char *name)
{
    kit_require(visitor != NULL && name != NULL, __func__);
    return jar_find(visitor->jar, name, visitor->test->controls->now_ms);
}

static void add_param(struct buffer *params, const char *name, const char *value)
{
    /* The top bit marks the four-byte form of a length. */
    const uint32_t sizes[] = {htonl((uint32_t)strlen(name) | 1U << 31),
                              htonl((uint32_t)strlen(value) | 1U << 31)};

    buffer_add(params, sizes, sizeof sizes);
    buffer_add_text(params, name);
    buffer_add_text(params, value);
}

static void add_header(struct buffer *params, const char *name, const char *value)
{
    char *variable = must(talloc_asprintf(params->owner, "HTTP_%s", name));

    for (char *at = variable; *at != '\0'; at++) {
        if (*at == '-')
            *at = '_';
        else if (*at >= 'a' && *at <= 'z')
            *at = (char)(*at - 'a' + 'A');
    }
    add_param(params, variable, value);
}

static const char *guess_type(struct slice body)
{
    return body.data[0] == '{' || body.data[0] == '[' ? "application/json"
                                                      : "application/x-www-form-urlencoded";
}

static struct buffer params_of(TALLOC_CTX *owner, const struct request *request)
{
    struct buffer params = {.owner = owner};
    const char *query = strchr(request->target, '?');
    const char *type = headers_find(request->headers, "Content-Type");
    const char *cookies =
        jar_header(request->visitor->jar, owner, request->target, request->visitor->test->controls->now_ms);
    const char *length = must(talloc_asprintf(owner, "%zu", request->body.size));
    uint64_t id[2];

    for (const char *const *each = request->headers; each != NULL && each[0] != NULL; each += 2)
        add_header(&params, each[0], each[1]);
    if (headers_find(request->headers, "Host") == NULL)
        add_header(&params, "Host", "localhost");
    if (cookies != NULL && headers_find(request->headers, "Cookie") == NULL)
        add_header(&params, "Cookie", cookies);
    if (type == NULL && request->body.size > 0)
        add_header(&params, "Content-Type", type = guess_type(request->body));
    if (request->body.size > 0)
        add_header(&params, "Content-Length", length);

    gem_random_bytes(id, sizeof id);
    add_param(&params, "REQUEST_ID", must(talloc_asprintf(owner, "%016" PRIx64 "%016" PRIx64, id[0], id[1])));
    add_param(&params, "REQUEST_METHOD", request->method);
    add_param(&params, "REQUEST_URI", request->target);
    add_param(&params, "QUERY_STRING", query != NULL ? query + 1 : "");
    add_param(&params, "CONTENT_TYPE", type != NULL ? type : "");
    add_param(&params, "CONTENT_LENGTH", length);
    add_param(&params, "REMOTE_ADDR", "127.0.0.1");
    add_param(&params, "REQUEST_SCHEME", "http");
    add_param(&params, "SERVER_NAME", "localhost");
    add_param(&params, "SERVER_PORT", "80");
    return params;
}

/* A gem may answer before it has read everything, so a failure to send is left for the reading to show. */
static void send_request(int fd, const struct request *request)
{
    static const FCGI_BeginRequestBody begin = {.roleB0 = FCGI_RESPONDER};
    TALLOC_CTX *temporary = must(talloc_new(NULL));
    struct buffer params = params_of(temporary, request);
    struct buffer records = {.owner = temporary};

    fcgi_record_add(&records, FCGI_BEGIN_REQUEST, REQUEST_ID,
                    (struct slice){(const uint8_t *)&begin, sizeof begin});
    fcgi_stream_add(&records, FCGI_PARAMS, REQUEST_ID, buffer_slice(&params));
    fcgi_stream_add(&records, FCGI_STDIN, REQUEST_ID, request->body);
    for (struct slice rest = buffer_slice(&records); rest.size > 0;) {
        ssize_t count = send(fd, rest.data, rest.size, MSG_NOSIGNAL);
        if (count < 0 && errno != EINTR)
            break;
        rest = slice_after(rest, count > 0 ? (size_t)count : 0);
    }
    talloc_free(temporary);
}

/* Returns 0, or an errno: ECONNRESET if the gem went before it had answered. */
static int read_output(int fd, struct buffer *output)
{
    struct buffer input = {.owner = output->owner};
    struct fcgi_record record = {0};

    while (record.type != FCGI_END_REQUEST) {
        ssize_t count = read(fd, buffer_reserve(&input, READ_SIZE), READ_SIZE);
        if (count < 0 && errno == EINTR)
            continue;
        if (count <= 0)
            return count == 0 ? ECONNRESET : errno;
        input.size += (size_t)count;

        struct slice rest = buffer_slice(&input);
        for (struct fcgi_record next; fcgi_record_take(&rest, &next); record = next) {
            if (next.type == FCGI_STDOUT)
                buffer_add(output, next.content.data, next.content.size);
        }
        buffer_consume(&input, input.size - rest.size);
    }
    talloc_free(input.data);
    return 0;
}

static int exchange(const struct request *request, struct buffer *output)
{
    static const struct timeval patience = {.tv_sec = PATIENCE_MS / 1000};
    const struct sockaddr_in *address = &request->visitor->test->address;
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    int failure;

    if (fd < 0)
        return errno;
    setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
    setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience);
    if (connect(fd, (const struct sockaddr *)address, sizeof *address) != 0) {
        failure = errno;
    } else {
        send_request(fd, request);
        failure = read_output(fd, output);
    }
    close(fd);
    return failure == EAGAIN ? ETIMEDOUT : failure;
}

/* A gem's output begins with the header Status, which nginx turns into the status line. */
static void parse_reply(gem_test_reply *reply, struct buffer *output)
{
    buffer_add_byte(output, '\0');

    const char *text = (const char *)output->data;
    const char *blank = strstr(text, "\r\n\r\n");
    size_t head_size = blank != NULL ? (size_t)(blank - text) + strlen("\r\n\r\n") : output->size - 1;

    reply->headers = headers_parse(reply, (struct slice){output->data, head_size});
    reply->body = (struct slice){output->data + head_size, output->size - 1 - head_size};
    reply->status = 200;
    if (reply->headers[0] != NULL && strcmp(reply->headers[0], "Status") == 0) {
        reply->status = (int)strtol(reply->headers[1], NULL, 10);
        reply->headers += 2;
    }
}

static void check_request(const char *method, const char *target, const char *const *headers, gem_value body)
{
    if (!is_token(method))
        gem_raise(GEM_USAGE_ERROR, "\"%s\" is not a method", method);
    if (target[0] != '/' || !url_is_escaped(target))
        gem_raise(GEM_USAGE_ERROR,
                  "a request's target begins with / and has its spaces escaped, unlike \"%s\"", target);
    headers_check(headers, (const char *const[]){"Content-Length", NULL});
    if (body.type != GEM_NIL && body.type != GEM_STRING && body.type != GEM_BYTES)
        gem_raise(GEM_TYPE_ERROR, "a request's body is a string or bytes, not %s", type_phrase(body.type));
    if (body.type != GEM_NIL && body.size > BODY_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "a request's body may have %d bytes", BODY_LIMIT);
}

gem_test_reply *gem_test_send(gem_test_visitor *visitor, const char *method, const char *target,
                              const char *const *headers, gem_value body)
{
    kit_require(visitor != NULL && method != NULL && target != NULL, __func__);
    check_request(method, target, headers, body);

    struct request request = {visitor, method, target, headers,
                              body.type != GEM_NIL ? (struct slice){body.bytes, body.size}
                                                   : slice_of_text("")};
    gem_test_reply *reply = must(talloc(visitor->test, gem_test_reply));
    struct buffer output = {.owner = reply};
    int failure = exchange(&request, &output);

    if (failure == ECONNRESET) {
        output.size = 0;
        buffer_add_text(&output, "Status: 502\r\n\r\n");
    } else if (failure != 0) {
        talloc_free(reply);
        gem_raise(GEM_ERROR, "%s %s got no reply: %s", method, target, strerror(failure));
    }
    parse_reply(reply, &output);
    for (const char **each = reply->headers; each[0] != NULL; each += 2) {
        if (strcasecmp(each[0], "Set-Cookie") == 0)
            jar_take(visitor->jar, each[1], target, visitor->test->controls->now_ms);
    }
    return reply;
}

gem_test_reply *gem_test_get(gem_test_visitor *visitor, const char *target)
{
    return gem_test_send(visitor, "GET", target, NULL, gem_nil());
}

gem_test_reply *gem_test_post(gem_test_visitor *visitor, const char *target, const char *body)
{
    return gem_test_send(visitor, "POST", target, NULL, gem_string(body));
}

static const gem_test_reply *checked(const gem_test_reply *reply)
{
    kit_require(reply != NULL, "a function that reads a reply");
    return reply;
}

int gem_test_status(const gem_test_reply *reply)
{
    return checked(reply)->status;
}

const char *gem_test_text(const gem_test_reply *reply)
{
    return (const char *)checked(reply)->body.data;
}

size_t gem_test_size(const gem_test_reply *reply)
{
    return checked(reply)->body.size;
}

const char *gem_test_header(const gem_test_reply *reply, const char *name)
{
    return headers_find(checked(reply)->headers, name);
}

const char *const *gem_test_headers(const gem_test_reply *reply)
{
    return checked(reply)->headers;
}

void gem_test_free_reply(gem_test_reply *reply)
{
    talloc_free(reply);
}

/* Takes a request from its FastCGI form to a route, through its attempts, to its after-commit actions. */
#include "fcgi-worker/http/exchange.h"

#include <gempool/crypto.h>
#include <stdarg.h>
#include <stdio.h>
#include <strings.h>

#include "db/core/exception.h"
#include "db/core/log.h"
#include "db/core/value.h"
#include "db/core/wait.h"
#include "fcgi-worker/http/json.h"
#include "fcgi-worker/http/multipart.h"
#include "fcgi-worker/http/request.h"

/* An ordinary request and its reply fit in these, and so cost one malloc. */
enum {
    POOL_OBJECTS = 8,
    POOL_BYTES = 1024
};

enum {
    HEADER_LIMIT = 200,
    /* jansson spends up to 250 bytes on a value of three, and temporary object space cannot count them. */
    JSON_VALUE_LIMIT = 100000,
    BODY_BYTES_PER_JSON_VALUE = 10
};

struct attempt {
    gem_request *request;
    void (*handler)(gem_request *);
};

static _Thread_local const gem_request *running;
PER_STACK(running)

/* Returns false, for the caller to pass on. */
__attribute__((format(printf, 3, 4))) static bool reject(gem_request *request, int status, const char *format,
                                                         ...)
{
    char message[512];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    request_fail(request, status, message);
    return false;
}

/* Keeps the reason until the handler asks for a parameter. Returns false, for the caller to pass on. */
__attribute__((format(printf, 4, 5))) static bool note_problem(gem_request *request, struct undecoded *source,
                                                               int status, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    *source = (struct undecoded){status, must(talloc_vasprintf(request, format, arguments))};
    va_end(arguments);
    return false;
}

static bool find_route(gem_request *request, struct slice raw_path)
{
    struct path path;
    const char *problem = path_decode(request, raw_path, &path);

    if (problem != NULL)
        return reject(request, problem == too_many_segments ? 414 : 400, "the path %s", problem);

    const char *whole = path.text;
    bool mounted = path_strip(&path, router_prefix(request->router));
    request->path = path.text;
    request->path_repaired = path.repaired;
    if (mounted)
        request->route = router_find(request->router, request->method, &path, &request->fields);
    request->path_fields = request->fields.size;
    if (request->route != NULL)
        return true;

    const char *allowed = mounted ? router_allowed(request, request->router, &path) : NULL;
    if (allowed == NULL)
        return reject(request, 404, "no route for %s", whole);
    reject(request, 405, "%.32s is not allowed here; use %s", request->method, allowed);
    response_add_header(&request->response, "Allow", allowed);
    return false;
}

static int free_json(gem_request *request)
{
    json_decref(request->json);
    return 0;
}

/* Counts brackets and commas, before anything is built from them. */
static bool check_json_limits(gem_request *request, struct slice text, size_t body_limit)
{
    size_t scaled = body_limit / BODY_BYTES_PER_JSON_VALUE;
    size_t value_limit = scaled > JSON_VALUE_LIMIT ? scaled : JSON_VALUE_LIMIT;
    size_t values = 0;
    bool quoted = false;
    int depth = 0;

    for (size_t i = 0; i < text.size && depth >= 0; i++) {
        uint8_t byte = text.data[i];
        if (byte == '"') {
            quoted = !quoted;
        } else if (quoted) {
            i += byte == '\\';
        } else if (byte == ']' || byte == '}') {
            depth--;
        } else if (byte == '[' || byte == '{' || byte == ',') {
            if (byte != ',' && ++depth > NESTING_LIMIT)
                return note_problem(request, &request->bad_body, 422,
                                    "the JSON body is nested more than %d deep", NESTING_LIMIT);
            if (++values > value_limit)
                return note_problem(
                    request, &request->bad_body, 413,
                    "the JSON body has more than %zu values (a larger body-limit allows more)", value_limit);
        }
    }
    return true;
}

static void parse_json(gem_request *request, struct slice text, size_t body_limit)
{
    struct undecoded *bad = &request->bad_body;
    bool has_nul = memchr(text.data, '\0', text.size) != NULL;
    json_error_t error;

    if (!check_json_limits(request, text, body_limit))
        return;
    if (!has_nul)
        request->json =
            json_loadb((const char *)text.data, text.size, JSON_DECODE_ANY | JSON_REJECT_DUPLICATES, &error);
    if (request->json != NULL) {
        talloc_set_destructor(request, free_json);
        request->body_ignored = !json_is_object(request->json);
    } else if (has_nul || json_error_code(&error) == json_error_null_character) {
        note_problem(request, bad, 400, "the JSON body contains a NUL character");
    } else if (json_error_code(&error) == json_error_invalid_utf8) {
        note_problem(request, bad, 400, "the JSON body is not valid UTF-8");
    } else {
        note_problem(request, bad, 400, "the body is not valid JSON: %s, at line %d, column %d", error.text,
                     error.line, error.column);
    }
}

/* Whether a Content-Type, less any suffix such as its charset, is this type; or ends so, if it begins "+". */
static bool is_type(const char *content_type, const char *wanted)
{
    size_t size = strcspn(content_type, "; \t");
    size_t wanted_size = strlen(wanted);

    if (wanted[0] == '+' ? size < wanted_size : size != wanted_size)
        return false;
    return strncasecmp(content_type + size - wanted_size, wanted, wanted_size) == 0;
}

static void parse_body(gem_request *request, size_t body_limit)
{
    struct slice text = request->body;

    if (text.size > 0)
        text = slice_after(text, utf8_mark_size(text.data, text.size));
    /* A form with only boxes, none of them ticked, has an empty body. */
    if (text.size == 0 && strcmp(request->method, "GET") == 0)
        return;

    const char *type = request_variable(request, "CONTENT_TYPE");
    if (type == NULL)
        type = "";

    /* `curl -d` calls JSON a form. A real form would have escaped the brace. */
    bool form = is_type(type, "application/x-www-form-urlencoded");
    request->is_form = form ? text.size == 0 || text.data[0] != '{' : is_type(type, "multipart/form-data");
    if (text.size == 0)
        return;
    if (form ? text.data[0] == '{' : is_type(type, TYPE_JSON) || is_type(type, "+json")) {
        parse_json(request, text, body_limit);
        return;
    }

    const char *problem = NULL;
    if (form)
        problem = fields_decode(text, &request->fields);
    else if (is_type(type, "multipart/form-data"))
        problem = multipart_decode(request->body, type, &request->fields, &request->uploads);
    else
        request->body_ignored = true;
    if (problem != NULL)
        note_problem(request, &request->bad_body, problem == part_headers_too_long ? 431 : 400, "the form %s",
                     problem);
}

static bool has_too_many_headers(const gem_request *request)
{
    size_t count = 0;

    for (char **each = request->variables; *each != NULL; each++)
        count += **each == 'H' && strncmp(*each, "HTTP_", strlen("HTTP_")) == 0 &&
                 strcmp(*each, "HTTP_PROXY=") != 0;
    return count > HEADER_LIMIT;
}

static bool parse(gem_request *request, bool body_too_large, size_t body_limit)
{
    const char *method = request_variable(request, "REQUEST_METHOD");
    const char *uri = request_variable(request, "REQUEST_URI");

    if (method == NULL || uri == NULL)
        return reject(request, 400, "the web server did not send REQUEST_METHOD and REQUEST_URI");
    request->method = must(talloc_strdup(request, method));
    if (body_too_large)
        return reject(request, 413, "the body is longer than %zu bytes (body-limit)", body_limit);
    if (has_too_many_headers(request))
        return reject(request, 431, "the request has more than %d headers", HEADER_LIMIT);

    /* Not DOCUMENT_URI or PATH_INFO: nginx has decoded those, and %2F can no longer be told from a slash. */
    const char *query = strchrnul(uri, '?');
    if (!find_route(request, (struct slice){(const uint8_t *)uri, (size_t)(query - uri)}))
        return false;
    query += *query == '?';

    const char *problem =
        fields_decode((struct slice){(const uint8_t *)query, strlen(query)}, &request->query);
    if (problem != NULL)
        note_problem(request, &request->bad_query, 400, "the query %s", problem);
    /* Decoding does not wait for the handler, because the log must know the secrets of any request. */
    parse_body(request, body_limit);
    return true;
}

gem_request *request_new(TALLOC_CTX *owner, const struct fcgi_request *source, const struct router *router,
                         size_t body_limit)
{
    gem_request *request = must(talloc_pooled_object(owner, gem_request, POOL_OBJECTS, POOL_BYTES));

    *request = (gem_request){.variables = source->params,
                             .body = source->body,
                             .router = router,
                             .method = "",
                             .path = "/",
                             .fields.owner = request,
                             .uploads.owner = request,
                             .query.owner = request,
                             .texts.owner = request,
                             .headers.owner = request,
                             .cookies.owner = request,
                             .draft.owner = request,
                             .actions.owner = request};
    response_init(&request->response, request);
    if (!parse(request, source->body_too_large, body_limit))
        request->route = NULL;
    return request;
}

void *request_route(const gem_request *request)
{
    return request->route;
}

static void forget_attempt(gem_request *request)
{
    request->in_handler = false;
    request->charged = 0;
    buffer_clear(&request->draft);
    buffer_clear(&request->actions);
    request->actions_taken = 0;
    TALLOC_FREE(request->refusal);
}

static void call_handler(void *data)
{
    const struct attempt *attempt = data;

    attempt->handler(attempt->request);
}

void request_set_running(const gem_request *request)
{
    running = request;
}

const gem_request *request_running(void)
{
    return running;
}

/* The last place is for the newest of those past the request's limit. */
void request_note_password(const char *password)
{
    gem_request *request = (gem_request *)running;
    size_t at = 0;

    if (request == NULL)
        return;
    for (; at < GEM_PASSWORDS_PER_REQUEST && request->passwords[at] != NULL; at++) {
        if (gem_secrets_equal(password, request->passwords[at]))
            return;
    }

    char *earlier = request->passwords[at];
    request->passwords[at] = must(talloc_strdup(request, password));
    talloc_free(earlier);
}

bool request_run(gem_request *request, void (*handler)(gem_request *))
{
    response_clear(&request->response);
    forget_attempt(request);
    request->in_handler = true;

    /* The refusal is applied here, after the cleanups that it unwound through, which may have set more. */
    bool returned = escapable(&request->refusal, call_handler, &(struct attempt){request, handler});
    request->in_handler = false;
    if (!returned)
        request_fail(request, request->refusal_status, request->refusal);
    return returned;
}

void request_fail(gem_request *request, int status, const char *message)
{
    response_set_error(&request->response, status, message);
    forget_attempt(request);
}

struct slice request_response(gem_request *request)
{
    return response_render(&request->response, strcmp(request->method, "HEAD") == 0);
}

bool request_take_action(gem_request *request, gem_callback **run, void **data)
{
    request->in_handler = false;
    if (request->actions_taken == request->actions.size / sizeof(struct action))
        return false;

    const struct action *action = (const struct action *)request->actions.data + request->actions_taken++;
    *run = action->run;
    *data = action->data;
    return true;
}

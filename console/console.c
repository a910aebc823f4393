/*
 * The console's setup: checking the token, the headers of every reply, and its static files. Every route is a
 * GET.
 */
#include "console/console.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <talloc.h>

/* Nothing may come from elsewhere, and no script may turn text into markup, even by mistake. */
#define CONTENT_POLICY                                                                                       \
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "          \
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

static int release(json_t **document)
{
    json_decref(*document);
    return 0;
}

json_t *document_new(void)
{
    json_t **document = talloc(gem_context(), json_t *);

    if (document == NULL)
        gem_raise(GEM_OUT_OF_MEMORY, "there is no memory for a reply");
    *document = json_object();
    talloc_set_destructor(document, release);
    return *document;
}

void document_send(gem_request *request, const json_t *document)
{
    size_t size = json_dumpb(document, NULL, 0, JSON_COMPACT);
    char *text = gem_alloc(size);

    gem_reply_bytes(request, "application/json", text, json_dumpb(document, text, size, JSON_COMPACT));
}

static json_t *add(json_t *parent, const char *key, json_t *value)
{
    if ((key != NULL ? json_object_set_new(parent, key, value) : json_array_append_new(parent, value)) != 0)
        gem_raise(GEM_ERROR, "cannot add %s to a reply", key != NULL ? key : "an element");
    return value;
}

json_t *add_object(json_t *parent, const char *key)
{
    return add(parent, key, json_object());
}

json_t *add_array(json_t *parent, const char *key)
{
    return add(parent, key, json_array());
}

void add_text(json_t *object, const char *key, const char *text)
{
    if (text != NULL)
        add(object, key, json_string(text));
}

void add_id(json_t *object, const char *key, gem_object *identified)
{
    if (identified != NULL)
        add(object, key, json_sprintf("%" PRIu64, gem_id(identified)));
}

void add_number(json_t *object, const char *key, int64_t number)
{
    add(object, key, json_integer(number));
}

static void add_headers(gem_request *request, void *data)
{
    (void)data;
    gem_reply_header_always(request, "Content-Security-Policy", CONTENT_POLICY);
    gem_reply_header_always(request, "X-Content-Type-Options", "nosniff");
    gem_reply_header_always(request, "Referrer-Policy", "no-referrer");
    gem_reply_header_always(request, "Cache-Control", "no-store");
    gem_call_next(request);
}

static void call_next(void *request)
{
    gem_call_next(request);
}

/* It refuses before the stack unwinds, because an error that left the handler would be logged. */
static gem_handling on_bad_question(const gem_exception *exception, void *request)
{
    if (gem_exception_is(exception, GEM_TYPE_ERROR) || gem_exception_is(exception, GEM_RANGE_ERROR) ||
        gem_exception_is(exception, GEM_LIMIT_ERROR) || gem_exception_is(exception, GEM_USAGE_ERROR))
        gem_refuse(request, 400, "%s", gem_exception_message(exception));
    return GEM_PASS;
}

/* The token is in a header, not a cookie: a browser would send a cookie to every port of this host. */
static void require_token(gem_request *request, void *data)
{
    const char *expected = gem_format("Bearer %s", gem_setting("token", ""));

    (void)data;
    if (!gem_secrets_equal(expected, gem_request_header(request, "Authorization"))) {
        gem_reply_header_always(request, "WWW-Authenticate", "Bearer");
        gem_refuse(request, 401, "open the address that `gempool console` printed, with its token");
    }

    /* An error from a mistyped key is answered with 400, and kept out of the object log. */
    gem_guard(call_next, on_bad_question, request);
}

static const char *type_of(const char *name)
{
    const char *ending = strrchr(name, '.');

    return strcmp(ending, ".js") == 0    ? "text/javascript; charset=utf-8"
           : strcmp(ending, ".css") == 0 ? "text/css; charset=utf-8"
           : strcmp(ending, ".svg") == 0 ? "image/svg+xml"
                                         : "text/html; charset=utf-8";
}

static void send_asset(gem_request *request)
{
    const struct asset *asset = gem_request_route_data(request);

    gem_reply_bytes(request, type_of(asset->name), asset->text, strlen(asset->text));
}

void gem_app_init(gem_app *app)
{
    if (gem_setting("token", "")[0] == '\0' || gem_setting("home", NULL) == NULL)
        gem_raise(GEM_USAGE_ERROR, "the console is started by `gempool console`");
    gem_add_middleware(app, "/", add_headers, NULL);
    gem_add_middleware(app, "/api", require_token, NULL);
    for (const struct asset *asset = assets; asset->name != NULL; asset++) {
        char path[64];
        snprintf(path, sizeof path, "/%s", strcmp(asset->name, "index.html") == 0 ? "" : asset->name);
        gem_route_data(gem_route(app, "GET", path, send_asset), (void *)asset);
    }
    log_routes(app);
    object_routes(app);
    report_routes(app);
    task_routes(app);
}

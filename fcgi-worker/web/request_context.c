/* Runs a handler inside its middleware, and carries values between them. */
#include "fcgi-worker/web/request_context.h"

#include <gempool/memory.h>
#include <gempool/middleware.h>

#include "db/core/exception.h"
#include "db/core/log.h"
#include "db/core/wait.h"
#include "fcgi-worker/web/savepoint.h"

#define NO_LAYER SIZE_MAX

struct wrapper {
    const char *path; /* with no slash at its end */
    gem_middleware *run;
    void *data;
};

struct local {
    struct local *next;
    const char *name;
    gem_value value;
};

static _Thread_local struct request_context *current;
PER_STACK(current)

struct request_context *request_context_current(void)
{
    return current;
}

struct request_context *request_context_of(gem_request *request, const char *function)
{
    if (current == NULL || current->request != request)
        gem_raise(GEM_USAGE_ERROR, "%s can only be called while the request's handler is running", function);
    return current;
}

static void add_wrapper(TALLOC_CTX *owner, struct wrappers *list, struct wrapper wrapper)
{
    list->items = must(talloc_realloc(owner, list->items, struct wrapper, (unsigned)list->count + 1));
    list->items[list->count++] = wrapper;
}

void gem_add_middleware(gem_app *app, const char *path, gem_middleware *middleware, void *data)
{
    app_check_declaration(app, "gem_add_middleware", path != NULL && middleware != NULL);
    /* A pattern taken for a literal would match nothing, and leave unguarded what it was meant to guard. */
    if (path[0] != '/' || strstr(path, "/:") != NULL || strchr(path, '*') != NULL)
        gem_raise(GEM_USAGE_ERROR, "middleware takes a plain path that begins with a slash, not \"%s\"",
                  path);

    size_t size = strlen(path);
    while (size > 0 && path[size - 1] == '/')
        size--;
    add_wrapper(app, &app->wrappers,
                (struct wrapper){must(talloc_strndup(app, path, size)), middleware, data});
}

void gem_route_middleware(gem_endpoint *route, gem_middleware *middleware, void *data)
{
    app_check_declaration(app_loaded(), "gem_route_middleware", route != NULL && middleware != NULL);
    add_wrapper(route, &route->wrappers, (struct wrapper){"", middleware, data});
}

void gem_route_data(gem_endpoint *route, void *data)
{
    app_check_declaration(app_loaded(), "gem_route_data", route != NULL);
    route->data = data;
}

void *gem_request_route_data(gem_request *request)
{
    return request_context_of(request, "gem_request_route_data")->route->data;
}

static bool lies_under(const char *path, const char *top)
{
    size_t size = strlen(top);

    return strncmp(path, top, size) == 0 && (path[size] == '\0' || path[size] == '/');
}

static void run_next(void *data)
{
    struct request_context *context = data;
    const struct wrappers *outer = &context->app->wrappers;
    const struct wrappers *inner = &context->route->wrappers;

    while (context->next_layer < outer->count + inner->count) {
        size_t layer = context->next_layer++;
        const struct wrapper *wrapper =
            layer < outer->count ? &outer->items[layer] : &inner->items[layer - outer->count];
        if (lies_under(gem_request_path(context->request), wrapper->path)) {
            wrapper->run(context->request, wrapper->data);
            return;
        }
    }
    context->next_layer = NO_LAYER;
    context->reached_handler = true;
    context->handler(context->request);
}

/* Otherwise a second call would go on from the middleware that had just turned the request away. */
static void close_layers(void *data)
{
    ((struct request_context *)data)->next_layer = NO_LAYER;
}

static void run_next_from_savepoint(void *context)
{
    savepoint_run(context, run_next);
}

void gem_call_next(gem_request *request)
{
    struct request_context *context = request_context_of(request, "gem_call_next");

    if (context->next_layer == NO_LAYER)
        gem_raise(GEM_USAGE_ERROR, "gem_call_next can only be called by middleware, and only once");
    /* With no guard of the application's around it, an error ends the attempt, and that undoes everything. */
    gem_ensure(exception_is_guarded_within(context) ? run_next_from_savepoint : run_next, close_layers,
               context);
}

static void leave(void *data)
{
    (void)data;
    current = NULL;
}

void request_context_run(struct request_context *context, gem_handler *handler)
{
    context->handler = handler;
    context->next_layer = 0;
    context->reached_handler = context->caught_failure = false;
    context->locals = NULL;
    current = context;
    gem_ensure(run_next, leave, context);
}

static struct local *find_local(const struct request_context *context, const char *name)
{
    struct local *local = context->locals;

    if (name == NULL)
        gem_raise(GEM_USAGE_ERROR, "a local's name cannot be NULL");
    while (local != NULL && strcmp(local->name, name) != 0)
        local = local->next;
    return local;
}

void gem_set_local_with(gem_request *request, const char *name, gem_value value)
{
    struct request_context *context = request_context_of(request, "gem_set_local");
    struct local *local = find_local(context, name);

    if ((value.type == GEM_STRING || value.type == GEM_BYTES) && value.bytes != NULL)
        value.bytes = memcpy(gem_alloc(value.size + 1), value.bytes, value.size);
    if (local == NULL) {
        local = gem_alloc(sizeof *local);
        local->name = gem_format("%s", name);
        local->next = context->locals;
        context->locals = local;
    }
    local->value = value;
}

gem_value gem_local(gem_request *request, const char *name)
{
    const struct local *local = find_local(request_context_of(request, "gem_local"), name);

    return local != NULL ? local->value : gem_nil();
}

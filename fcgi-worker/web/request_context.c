/* Runs a handler inside its middleware, and carries values between them. */
#include "fcgi-worker/web/request_context.h"

#include <gempool/memory.h>
#include <gempool/middleware.h>

#include "db/core/exception.h"
#include "db/core/log.h"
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

static _Thread_local struct visit *current;

struct visit *visit_current(void)
{
    return current;
}

struct visit *visit_of(gem_request *request, const char *function)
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
    return visit_of(request, "gem_request_route_data")->route->data;
}

static bool lies_under(const char *path, const char *top)
{
    size_t size = strlen(top);

    return strncmp(path, top, size) == 0 && (path[size] == '\0' || path[size] == '/');
}

static void run_next(void *data)
{
    struct visit *visit = data;
    const struct wrappers *outer = &visit->app->wrappers;
    const struct wrappers *inner = &visit->route->wrappers;

    while (visit->next_layer < outer->count + inner->count) {
        size_t layer = visit->next_layer++;
        const struct wrapper *wrapper =
            layer < outer->count ? &outer->items[layer] : &inner->items[layer - outer->count];
        if (lies_under(gem_request_path(visit->request), wrapper->path)) {
            wrapper->run(visit->request, wrapper->data);
            return;
        }
    }
    visit->next_layer = NO_LAYER;
    visit->reached_handler = true;
    visit->handler(visit->request);
}

/* Otherwise a second call would go on from the middleware that had just turned the request away. */
static void close_layers(void *data)
{
    ((struct visit *)data)->next_layer = NO_LAYER;
}

static void run_next_from_savepoint(void *visit)
{
    savepoint_run(visit, run_next);
}

void gem_call_next(gem_request *request)
{
    struct visit *visit = visit_of(request, "gem_call_next");

    if (visit->next_layer == NO_LAYER)
        gem_raise(GEM_USAGE_ERROR, "gem_call_next can only be called by middleware, and only once");
    /* With no guard of the application's around it, an error ends the attempt, and that undoes everything. */
    gem_ensure(exception_is_guarded_within(visit) ? run_next_from_savepoint : run_next, close_layers, visit);
}

static void leave(void *data)
{
    (void)data;
    current = NULL;
}

void visit_run(struct visit *visit, gem_handler *handler)
{
    visit->handler = handler;
    visit->next_layer = 0;
    visit->reached_handler = visit->caught_failure = false;
    visit->locals = NULL;
    current = visit;
    gem_ensure(run_next, leave, visit);
}

static struct local *find_local(const struct visit *visit, const char *name)
{
    struct local *local = visit->locals;

    if (name == NULL)
        gem_raise(GEM_USAGE_ERROR, "a local's name cannot be NULL");
    while (local != NULL && strcmp(local->name, name) != 0)
        local = local->next;
    return local;
}

void gem_set_local_with(gem_request *request, const char *name, gem_value value)
{
    struct visit *visit = visit_of(request, "gem_set_local");
    struct local *local = find_local(visit, name);

    if ((value.type == GEM_STRING || value.type == GEM_BYTES) && value.bytes != NULL)
        value.bytes = memcpy(gem_alloc(value.size + 1), value.bytes, value.size);
    if (local == NULL) {
        local = gem_alloc(sizeof *local);
        local->name = gem_format("%s", name);
        local->next = visit->locals;
        visit->locals = local;
    }
    local->value = value;
}

gem_value gem_local(gem_request *request, const char *name)
{
    const struct local *local = find_local(visit_of(request, "gem_local"), name);

    return local != NULL ? local->value : gem_nil();
}

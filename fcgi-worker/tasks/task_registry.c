/* Takes and checks the declarations of kinds of task, periodic jobs and service loops. */
#include "fcgi-worker/tasks/task_registry.h"

#include <inttypes.h>
#include <string.h>

#include "db/core/gauges.h"
#include "db/core/log.h"
#include "db/core/options.h"
#include "db/core/value.h"

#define DAY_MS ((int64_t)24 * 3600 * 1000)
#define YEAR_MS (366 * DAY_MS)

enum {
    NAME_LIMIT = 100,
    ATTEMPT_LIMIT = 1000000
};

struct task_registry *task_registry_of(gem_app *app)
{
    if (app->task_registry == NULL)
        app->task_registry = must(talloc_zero(app, struct task_registry));
    return app->task_registry;
}

static const char *copy_name(struct task_registry *registry, const char *what, const char *name)
{
    size_t size = strlen(name);

    if (size == 0 || size > NAME_LIMIT || !utf8_valid(name, size))
        gem_raise(GEM_LIMIT_ERROR, "the name of %s must be from 1 to %d bytes of UTF-8", what, NAME_LIMIT);
    return must(talloc_strdup(registry, name));
}

void task_registry_add_periodic(gem_app *app, const char *name, int64_t interval_ms, gem_periodic_step *step,
                                void *data)
{
    struct task_registry *registry = task_registry_of(app);
    struct periodic job = {copy_name(registry, "a periodic job", name), interval_ms, step, data};

    if (interval_ms < 1 || interval_ms > YEAR_MS)
        gem_raise(GEM_RANGE_ERROR, "the interval of \"%s\" must be from 1 ms to a year", name);
    for (size_t i = 0; i < registry->periodic_count; i++) {
        if (strcmp(registry->periodics[i].name, name) == 0)
            gem_raise(GEM_USAGE_ERROR, "there are two periodic jobs named \"%s\"", name);
    }
    registry->periodics =
        must(talloc_realloc(registry, registry->periodics, struct periodic, registry->periodic_count + 1));
    registry->periodics[registry->periodic_count++] = job;
}

void gem_periodic(gem_app *app, const char *name, int64_t interval_ms, gem_periodic_step *step, void *data)
{
    app_check_declaration(app, "gem_periodic", name != NULL && step != NULL);
    task_registry_add_periodic(app, name, interval_ms, step, data);
}

const struct task_kind *task_registry_find_kind(const struct task_registry *registry, const char *name)
{
    for (size_t i = 0; registry != NULL && i < registry->kind_count; i++) {
        if (strcmp(registry->kinds[i].name, name) == 0)
            return &registry->kinds[i];
    }
    return NULL;
}

static void complete_option(const char *name, int64_t *value, int64_t otherwise, int64_t most)
{
    if (*value < 0 || *value > most)
        gem_raise(GEM_RANGE_ERROR, "the option %s must be from 0 to %" PRId64, name, most);
    if (*value == 0)
        *value = otherwise;
}

static const char *copy_resource(struct task_registry *registry, const char *resource)
{
    if (strcmp(resource, MAINTENANCE) == 0)
        gem_raise_hint(GEM_USAGE_ERROR, "choose another resource name",
                       "the gem named " MAINTENANCE " only runs periodic jobs");
    return copy_name(registry, "a resource", resource);
}

void gem_task_kind_with(gem_app *app, const char *name, gem_task_step *handler,
                        const gem_task_kind_options *options, size_t size)
{
    struct task_kind kind = {.handler = handler};
    gem_task_kind_options *own = &kind.options;

    options_read(own, sizeof *own, options, size);
    app_check_declaration(app, "gem_task_kind", name != NULL && (handler != NULL || own->forked != NULL));

    struct task_registry *registry = task_registry_of(app);
    kind.name = copy_name(registry, "a kind of task", name);
    if (task_registry_find_kind(registry, name) != NULL)
        gem_raise(GEM_USAGE_ERROR, "there are two kinds of task named \"%s\"", name);
    if (own->resource != NULL)
        own->resource = copy_resource(registry, own->resource);
    complete_option("attempts", &own->attempts, 5, ATTEMPT_LIMIT);
    complete_option("backoff_ms", &own->backoff_ms, 1000, YEAR_MS);
    complete_option("timeout_ms", &own->timeout_ms, launch_number(app->launch, "task-timeout"), YEAR_MS);
    complete_option("at_once", &own->at_once, INT32_MAX, INT32_MAX);
    complete_option("queue_limit", &own->queue_limit, 1000000, INT64_MAX);
    complete_option("keep_ms", &own->keep_ms, DAY_MS, 100 * YEAR_MS);
    complete_option("keep_failed_ms", &own->keep_failed_ms, 30 * DAY_MS, 100 * YEAR_MS);
    registry->kinds =
        must(talloc_realloc(registry, registry->kinds, struct task_kind, registry->kind_count + 1));
    registry->kinds[registry->kind_count++] = kind;
    gauges_add_task_kind(name);
}

void task_registry_convert_forked(gem_app *app, const char *kind, gem_task_step *convert)
{
    struct task_registry *registry = task_registry_of(app);

    registry->kinds[task_registry_find_kind(registry, kind) - registry->kinds].convert = convert;
}

const struct service_loop *task_registry_find_loop(const struct task_registry *registry, const char *resource)
{
    for (size_t i = 0; i < registry->loop_count; i++) {
        if (strcmp(registry->loops[i].resource, resource) == 0)
            return &registry->loops[i];
    }
    return NULL;
}

void gem_service(gem_app *app, const char *resource, gem_callback *turn, void *data)
{
    app_check_declaration(app, "gem_service", resource != NULL && turn != NULL);

    struct task_registry *registry = task_registry_of(app);
    struct service_loop loop = {copy_resource(registry, resource), turn, data};
    if (task_registry_find_loop(registry, resource) != NULL)
        gem_raise(GEM_USAGE_ERROR, "there are two service loops for \"%s\"", resource);
    registry->loops =
        must(talloc_realloc(registry, registry->loops, struct service_loop, registry->loop_count + 1));
    registry->loops[registry->loop_count++] = loop;
}

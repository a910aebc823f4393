/* Holds the process's one application, and takes its declarations of routes. */
#include "fcgi-worker/app/app.h"

#include <gempool/exception.h>
#include <inttypes.h>
#include <strings.h>

#include "db/core/log.h"
#include "db/transaction/hot_keys.h"

enum {
    LONGEST_TIMEOUT_MS = 24 * 3600 * 1000
};

static gem_app *loaded;

gem_app *app_loaded(void)
{
    return loaded;
}

const char *gem_setting(const char *key, const char *otherwise)
{
    const char *name;
    json_t *value;

    if (loaded == NULL || key == NULL)
        return otherwise;
    json_object_foreach (loaded->launch->app_settings, name, value) {
        if (strcasecmp(name, key) == 0)
            return json_string_value(value);
    }
    return otherwise;
}

gem_endpoint *gem_route(gem_app *app, const char *method, const char *pattern, gem_handler *handler)
{
    app_check_declaration(app, "gem_route", method != NULL && pattern != NULL && handler != NULL);

    gem_endpoint *route = must(talloc(app, gem_endpoint));
    *route = (gem_endpoint){.name = must(talloc_asprintf(route, "%s %s", method, pattern)),
                            .handler = handler,
                            .isolation = app->launch->isolation,
                            .timeout_ms = app->launch->request_timeout_ms,
                            .hot_keys = must(talloc_zero(route, struct hot_keys))};
    router_add(app->router, method, pattern, route);
    return route;
}

void gem_route_isolation(gem_endpoint *route, gem_isolation isolation)
{
    if (route == NULL || (isolation != GEM_SNAPSHOT && isolation != GEM_SERIALIZABLE))
        gem_raise(GEM_USAGE_ERROR, "gem_route_isolation takes a route, and GEM_SNAPSHOT or GEM_SERIALIZABLE");
    route->isolation = isolation;
}

void gem_route_timeout(gem_endpoint *route, int64_t timeout_ms)
{
    if (route == NULL || timeout_ms < 1 || timeout_ms > LONGEST_TIMEOUT_MS)
        gem_raise(GEM_USAGE_ERROR, "gem_route_timeout takes a route, and from 1 ms to 24 hours");
    if (timeout_ms > loaded->launch->request_timeout_ms &&
        timeout_ms > launch_number(loaded->launch, "longest-route-timeout"))
        gem_raise(GEM_LIMIT_ERROR,
                  "nginx would give up before a route's timeout of %" PRId64
                  " ms: set longest-route-timeout to that, and renew nginx's configuration",
                  timeout_ms);
    route->timeout_ms = timeout_ms;
}

void gem_set_reentrant(gem_app *app)
{
    app_check_declaration(app, "gem_set_reentrant", true);
    app->reentrant = true;
}

static int unload(gem_app *app)
{
    (void)app;
    loaded = NULL;
    return 0;
}

gem_app *app_new(TALLOC_CTX *owner, const struct launch *launch, void (*init)(gem_app *app))
{
    gem_app *app = must(talloc(owner, gem_app));

    *app = (gem_app){.launch = launch, .router = router_new(app, launch->prefix), .init = init};
    loaded = app;
    talloc_set_destructor(app, unload);
    return app;
}

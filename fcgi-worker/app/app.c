/* Loads an application's module, and takes its declarations. */
#include "fcgi-worker/app/app.h"

#include <dlfcn.h>
#include <gempool/exception.h>
#include <inttypes.h>
#include <strings.h>

#include "db/core/log.h"
#include "fcgi-worker/web/pages.h"
#include "fcgi-worker/web/web_session_state.h"

enum {
    LONGEST_TIMEOUT_MS = 24 * 3600 * 1000
};

static gem_app *loaded;
static void *module; /* never closed: the application's code runs until the gem exits */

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
                            .timeout_ms = app->launch->request_timeout_ms};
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

static void initialise(void *data)
{
    gem_app *app = data;

    pages_open(app);
    visitor_declare(app);
    app->init(app);
    pages_close(app);
}

/* dlerror names the private copy, which would mean nothing to the user. */
static const char *load_failure(const struct launch *launch)
{
    const char *reason = dlerror();
    size_t size = strlen(launch->module);
    const char *ending = strrchr(launch->source, '.');

    if (ending != NULL && strcmp(ending, ".c") == 0)
        return "compile it first, with cc -shared -fPIC $(pkg-config --cflags --libs gempool)";
    return strncmp(reason, launch->module, size) == 0 && reason[size] == ':' ? reason + size + 2 : reason;
}

static int unload(gem_app *app)
{
    (void)app;
    loaded = NULL;
    return 0;
}

static bool open_module(gem_app *app, char **error)
{
    const struct launch *launch = app->launch;

    /* Every symbol is bound now, so that a missing one fails the start and not some later request. */
    module = dlopen(launch->module, RTLD_NOW);
    if (module == NULL) {
        *error = must(talloc_asprintf(app, "cannot load %s: %s", launch->source, load_failure(launch)));
        return false;
    }
    void *init = dlsym(module, "gem_app_init");
    if (init == NULL) {
        *error = must(talloc_asprintf(app, "%s does not define gem_app_init", launch->source));
        return false;
    }
    memcpy(&app->init, &init, sizeof init);
    return true;
}

gem_app *app_load(TALLOC_CTX *owner, const struct launch *launch, void (*init)(gem_app *app), char **error)
{
    gem_app *app = must(talloc(owner, gem_app));

    *app = (gem_app){.launch = launch, .router = router_new(app, launch->prefix), .init = init};
    loaded = app;
    talloc_set_destructor(app, unload);
    if (init == NULL && !open_module(app, error))
        return NULL;

    const gem_exception *failure = gem_guard(initialise, NULL, app);
    app->init = NULL;
    if (failure == NULL)
        return app;
    *error =
        must(talloc_asprintf(owner, "%s %s failed: %s: %s", init == NULL ? "gem_app_init of" : "loading",
                             launch->source, gem_exception_class(failure), gem_exception_message(failure)));
    return NULL;
}

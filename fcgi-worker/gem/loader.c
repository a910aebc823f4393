/* Opens an application's module, and runs its gem_app_init. */
#include "fcgi-worker/gem/loader.h"

#include <dlfcn.h>

#include "db/core/log.h"
#include "fcgi-worker/web/pages.h"
#include "fcgi-worker/web/web_session_state.h"

static void *module; /* never closed: the application's code runs until the gem exits */

static void initialise(void *data)
{
    gem_app *app = data;

    pages_open(app);
    web_session_declare(app);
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
    gem_app *app = app_new(owner, launch, init);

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

/* Takes and checks the declarations of kinds of task, periodic jobs and service loops. */
#include "fcgi-worker/tasks/duties.h"

#include <string.h>

#include "db/core/log.h"
#include "db/core/value.h"

#define YEAR_MS ((int64_t)366 * 24 * 3600 * 1000)

enum {
    NAME_LIMIT = 100
};

struct duties *duties_of(gem_app *app)
{
    if (app->duties == NULL)
        app->duties = must(talloc_zero(app, struct duties));
    return app->duties;
}

static const char *copy_name(struct duties *duties, const char *what, const char *name)
{
    size_t size = strlen(name);

    if (size == 0 || size > NAME_LIMIT || !utf8_valid(name, size))
        gem_raise(GEM_LIMIT_ERROR, "the name of %s must be from 1 to %d bytes of UTF-8", what, NAME_LIMIT);
    return must(talloc_strdup(duties, name));
}

void duties_add_periodic(gem_app *app, const char *name, int64_t interval_ms, gem_periodic_step *step,
                         void *data)
{
    struct duties *duties = duties_of(app);
    struct periodic job = {copy_name(duties, "a periodic job", name), interval_ms, step, data};

    if (interval_ms < 1 || interval_ms > YEAR_MS)
        gem_raise(GEM_RANGE_ERROR, "the interval of \"%s\" must be from 1 ms to a year", name);
    for (size_t i = 0; i < duties->periodic_count; i++) {
        if (strcmp(duties->periodics[i].name, name) == 0)
            gem_raise(GEM_USAGE_ERROR, "there are two periodic jobs named \"%s\"", name);
    }
    duties->periodics =
        must(talloc_realloc(duties, duties->periodics, struct periodic, duties->periodic_count + 1));
    duties->periodics[duties->periodic_count++] = job;
}

void gem_periodic(gem_app *app, const char *name, int64_t interval_ms, gem_periodic_step *step, void *data)
{
    app_check_declaration(app, "gem_periodic", name != NULL && step != NULL);
    duties_add_periodic(app, name, interval_ms, step, data);
}

/*
 * Each migration is a job. Under ID_MIGRATIONS, the application's name, a NUL and the migration's name hold
 * the time it ran. That record is in the migration's own commit, so of two gems that race, one conflicts and
 * then skips it.
 */
#include "fcgi-worker/server/migrations.h"

#include <gempool/object.h>
#include <stdio.h>

#include "db/core/clock.h"
#include "db/core/log.h"
#include "db/session/records.h"

struct migration_job {
    struct job job;
    struct migrations *progress;
    struct runner *runner;
    const gem_app *app;
    size_t index;
    bool ran;
};

static void queue(struct migrations *progress, struct runner *runner, const gem_app *app, size_t index);

static bool attempt(struct job *job)
{
    struct migration_job *step = (struct migration_job *)job;
    const struct migration *migration = &step->app->migrations[step->index];
    const char *application = step->app->launch->application;
    gem_session *session = session_current();
    struct buffer bytes = {.owner = gem_context()};

    TALLOC_FREE(step->progress->failure);
    buffer_add(&bytes, application, strlen(application) + 1);
    buffer_add_text(&bytes, migration->name);
    struct key key = {ID_MIGRATIONS, bytes.data, bytes.size};
    step->ran = records_get(session, key, READ_ASSERTED) == NULL;
    if (step->ran) {
        struct buffer when = {.owner = gem_context()};
        write_value(&when, gem_int(clock_wall_ms()));
        records_put(session, key, buffer_slice(&when));
        migration->migrate(gem_root());
    }
    return true;
}

static void describe(const struct job *job, char *text, size_t size)
{
    const struct migration_job *step = (const struct migration_job *)job;

    snprintf(text, size, "migration \"%s\"", step->app->migrations[step->index].name);
}

static void fail(struct job *job, const gem_exception *exception)
{
    const struct migration_job *step = (struct migration_job *)job;

    step->progress->failure =
        must(talloc_asprintf(step->progress, "migration \"%s\" failed, and changed nothing: %s: %s",
                             step->app->migrations[step->index].name, gem_exception_class(exception),
                             gem_exception_message(exception)));
}

static void finish(struct job *job, enum ending ending)
{
    struct migration_job *step = (struct migration_job *)job;

    if (ending != ENDING_DONE) {
        queue(step->progress, step->runner, step->app, step->index);
    } else if (step->progress->failure != NULL) {
        step->progress->over = true;
    } else {
        if (step->ran)
            log_info("ran migration \"%s\"", step->app->migrations[step->index].name);
        queue(step->progress, step->runner, step->app, step->index + 1);
    }
    talloc_free(step);
}

static void queue(struct migrations *progress, struct runner *runner, const gem_app *app, size_t index)
{
    static const struct job_kind kind = {attempt, fail, finish, describe};

    progress->over = index == app->migration_count;
    if (progress->over)
        return;

    /* No deadline: the supervisor has one for the whole start. */
    struct migration_job *step = must(talloc(runner, struct migration_job));
    *step =
        (struct migration_job){.job = {.kind = &kind, .isolation = GEM_SERIALIZABLE, .deadline = INT64_MAX},
                               .progress = progress,
                               .runner = runner,
                               .app = app,
                               .index = index};
    runner_add(runner, &step->job);
}

const struct migrations *migrations_start(TALLOC_CTX *owner, struct runner *runner, const gem_app *app)
{
    struct migrations *progress = must(talloc_zero(owner, struct migrations));

    queue(progress, runner, app, 0);
    return progress;
}

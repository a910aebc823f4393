/*
 * Each migration is a job. Under ID_MIGRATIONS, the application's name, a NUL and the migration's name hold
 * the time it finished, or until then a reference to its progress. That record is in the migration's own
 * commit, so of two gems that race, one conflicts and then skips it.
 */
#include "fcgi-worker/server/migrations.h"

#include <gempool/object.h>
#include <stdio.h>

#include "db/core/clock.h"
#include "db/core/log.h"
#include "db/session/records.h"

struct migration {
    const char *name;
    void (*migrate)(gem_object *root);
    gem_migration_step *step;
};

struct migration_job {
    struct job job;
    struct migrations *progress;
    struct runner *runner;
    const gem_app *app;
    size_t index;
    bool ran;
    bool unfinished;
};

static const char *running;

const char *gem_migration_name(void)
{
    if (running == NULL)
        gem_raise(GEM_USAGE_ERROR, "no migration is running");
    return running;
}

static void declare(gem_app *app, const char *function, struct migration migration)
{
    app_check_declaration(app, function,
                          migration.name != NULL && (migration.migrate != NULL || migration.step != NULL));
    if (migration.name[0] == '\0' || strlen(migration.name) > GEM_KEY_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "a migration's name must have from 1 to %d bytes", GEM_KEY_LIMIT);
    for (size_t i = 0; i < app->migration_count; i++) {
        if (strcmp(app->migrations[i].name, migration.name) == 0)
            gem_raise(GEM_USAGE_ERROR, "there are two migrations named \"%s\"", migration.name);
    }
    migration.name = must(talloc_strdup(app, migration.name));
    app->migrations = must(talloc_realloc(app, app->migrations, struct migration, app->migration_count + 1));
    app->migrations[app->migration_count++] = migration;
}

void gem_migration(gem_app *app, const char *name, void (*migrate)(gem_object *root))
{
    declare(app, "gem_migration", (struct migration){name, migrate, NULL});
}

void gem_migration_in_steps(gem_app *app, const char *name, gem_migration_step *step)
{
    declare(app, "gem_migration_in_steps", (struct migration){name, NULL, step});
}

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
    const struct record *record = records_get(session, key, READ_ASSERTED);
    gem_value state =
        record != NULL ? read_value(&(struct reader){record->bytes, record->size, false}) : gem_nil();

    step->ran = state.type != GEM_INT;
    step->unfinished = false;
    if (!step->ran)
        return true;
    running = migration->name;
    if (migration->migrate != NULL) {
        migration->migrate(gem_root());
    } else {
        state = state.type == GEM_REFERENCE ? state : gem_reference(gem_new_object("MigrationProgress"));
        step->unfinished = !migration->step(gem_root(), state.object);
    }

    struct buffer outcome = {.owner = gem_context()};
    write_value(&outcome, step->unfinished ? state : gem_int(clock_wall_ms()));
    records_put(session, key, buffer_slice(&outcome));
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

    step->progress->failure = must(talloc_asprintf(
        step->progress, "migration \"%s\" failed, and %s: %s: %s", step->app->migrations[step->index].name,
        step->app->migrations[step->index].step != NULL ? "will resume at this step" : "changed nothing",
        gem_exception_class(exception), gem_exception_message(exception)));
}

static void finish(struct job *job, enum ending ending)
{
    struct migration_job *step = (struct migration_job *)job;

    running = NULL;
    if (ending == ENDING_REFUSED) {
        step->progress->failure =
            must(talloc_asprintf(step->progress, "migration \"%s\" cannot commit: %s",
                                 step->app->migrations[step->index].name, job->obstacle));
        step->progress->over = true;
    } else if (ending != ENDING_DONE || (step->unfinished && step->progress->failure == NULL)) {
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

/*
 * One job, run again until nothing is left, takes a transaction for each of these: closing the fence, and
 * each migration or step. The last of them also tells the fence which code may go on.
 *
 * Under ID_MIGRATIONS, the application's name, a NUL and the migration's name hold the time it finished, or
 * until then a reference to its progress. That record is in the migration's own commit, so of two gems that
 * race, one conflicts and then skips it.
 */
#include "fcgi-worker/server/migrations.h"

#include <gempool/object.h>
#include <stdio.h>

#include "db/core/clock.h"
#include "db/core/log.h"
#include "fcgi-worker/server/fence.h"
#include "fcgi-worker/server/tenancy.h"

enum {
    LOOK_AGAIN_MS = 50
};

/* What the last attempt did. */
enum move {
    MOVE_NONE, /* there was nothing to run */
    MOVE_WAIT, /* for another gem's migrations */
    MOVE_CLOSE,
    MOVE_STEP,
    MOVE_COMPLETE /* one migration */
};

struct migration_job {
    struct job job;
    struct migrations *progress;
    struct runner *runner;
    const gem_app *app;
    struct timer *pause;
    size_t done;  /* how many are known to be */
    size_t index; /* of the first that the last attempt found not to be */
    enum move move;
    bool giving_up; /* after a failure, all that is left is to open the fence */

    /* The lock that shows this gem to be alive. It is the session's, since the job's end with each commit. */
    struct holdings lock;
    uint64_t holder;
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
    if (app_find_migration(app, migration.name) != NULL)
        gem_raise(GEM_USAGE_ERROR, "there are two migrations named \"%s\"", migration.name);
    migration.name = must(talloc_strdup(app, migration.name));
    app->migrations = must(talloc_realloc(app, app->migrations, struct migration, app->migration_count + 1));
    app->migrations[app->migration_count++] = migration;
}

void gem_migration(gem_app *app, const char *name, void (*migrate)(gem_object *root))
{
    declare(app, "gem_migration", (struct migration){name, .migrate = migrate});
}

void gem_migration_in_steps(gem_app *app, const char *name, gem_migration_step *step)
{
    declare(app, "gem_migration_in_steps", (struct migration){name, .step = step});
}

void gem_migration_compatible(gem_app *app, const char *name)
{
    app_check_declaration(app, "gem_migration_compatible", name != NULL);

    struct migration *migration = app_find_migration(app, name);
    if (migration == NULL)
        gem_raise(GEM_USAGE_ERROR, "no migration named \"%s\" has been added", name);
    migration->compatible = true;
}

static struct key key_for(const gem_app *app, size_t index, struct held_key *room)
{
    const char *application = app->launch->application;
    const char *name = app->migrations[index].name;

    key_hold(room, (struct key){ID_MIGRATIONS, (const uint8_t *)application, strlen(application) + 1});
    return key_extend(room, (struct slice){(const uint8_t *)name, strlen(name)});
}

static gem_value state_of(const gem_app *app, size_t index)
{
    struct held_key room;
    const struct record *record = records_get(session_current(), key_for(app, index, &room), READ_ASSERTED);

    return record != NULL ? read_value(&(struct reader){record->bytes, record->size, false}) : gem_nil();
}

static size_t first_pending(const gem_app *app, size_t index)
{
    while (index < app->migration_count && state_of(app, index).type == GEM_INT)
        index++;
    return index;
}

/* True if the migration is complete. */
static bool run(const gem_app *app, size_t index)
{
    const struct migration *migration = &app->migrations[index];
    gem_session *session = session_current();
    gem_value state = state_of(app, index);
    struct held_key room;
    bool complete = true;

    running = migration->name;
    if (migration->migrate != NULL) {
        migration->migrate(gem_root());
    } else {
        state = state.type == GEM_REFERENCE ? state : gem_reference(gem_new_object("MigrationProgress"));
        complete = migration->step(gem_root(), state.object);
    }
    gem_use(session);
    state = complete ? gem_int(clock_wall_ms()) : state;
    records_put_values(session, key_for(app, index, &room), &state, 1);
    return complete;
}

static bool holds(const struct migration_job *job, struct fence fence)
{
    return fence.holder != 0 && fence.holder == job->holder &&
           job->lock.login == session_current()->link->logins;
}

/* A new id each time, since the old code may have seen the last one without its lock, and given it up. */
static uint64_t take_lock(struct migration_job *job)
{
    gem_session *session = session_current();
    uint8_t answer;

    job->holder = session_new_id(session);
    job->lock.login = session->link->logins;
    session->holdings = &job->lock;
    locks_ask(session, &job->holder, 1, GEM_WRITE_LOCK, &answer);
    session->holdings = &job->job.holdings;
    if (answer != LOCK_GRANTED)
        gem_raise(GEM_ERROR, "the stone would not grant the lock that shows this gem to be alive");
    return job->holder;
}

/* Opens the fence to the code that has the last migration which does not suit both versions. */
static void require_this_code(const gem_app *app)
{
    struct fence fence = fence_read(READ_ASSERTED);
    size_t count = app->migration_count;

    while (count > 0 && app->migrations[count - 1].compatible)
        count--;
    if (count > 0 && strcmp(fence.required, app->migrations[count - 1].name) != 0)
        fence_write((struct fence){.required = app->migrations[count - 1].name, .since = clock_wall_ms()});
    else if (fence.holder != 0)
        fence_write((struct fence){.required = fence.required, .since = fence.since});
}

/*
 * A migration that was done and is no longer declared, and whose place in the order this one has taken; or
 * NULL. Dropping the oldest migrations leaves none such.
 */
static const char *former_name(const gem_app *app, size_t index)
{
    size_t prefix = strlen(app->launch->application) + 1;
    int64_t from = index > 0 ? state_of(app, index - 1).integer : INT64_MIN;
    size_t next = index;
    struct held_key start;
    struct held_key end;
    struct held_key found;

    while (next < app->migration_count && state_of(app, next).type != GEM_INT)
        next++;

    int64_t to = next < app->migration_count ? state_of(app, next).integer : INT64_MAX;
    struct range rest =
        range_of_prefix(&end, (struct key){ID_MIGRATIONS, (const uint8_t *)app->launch->application, prefix});
    for (const struct record *record;
         (record = records_seek(session_current(), rest, false, &found, READ_SETTLED)) != NULL;
         rest.from = key_hold_next(&start, found.key)) {
        gem_value state = read_value(&(struct reader){record->bytes, record->size, false});
        const char *name = gem_format("%.*s", (int)(found.key.size - prefix), found.bytes + prefix);
        if (state.type == GEM_INT && from <= state.integer && state.integer <= to &&
            app_find_migration(app, name) == NULL)
            return name;
    }
    return NULL;
}

static char *objection_to(const struct migration_job *job, struct fence fence)
{
    if (!fence_admits(fence))
        return must(talloc_asprintf(
            job->progress,
            "this code is older than the data, which has had the migration \"%s\". Deploy code that has that "
            "migration; or, if this code suits the data, add an empty migration of that name",
            fence.required));

    bool is_new = job->index < job->app->migration_count && state_of(job->app, job->index).type == GEM_NIL;
    const char *former = is_new ? former_name(job->app, job->index) : NULL;
    if (former != NULL)
        return must(talloc_asprintf(
            job->progress,
            "the migration \"%s\" stands where \"%s\" did, and under a new name a migration would run again. "
            "Give it its old name; or, if it is a new one, add an empty migration named \"%s\" before it",
            job->app->migrations[job->index].name, former, former));
    return fence.stored ? NULL : tenancy_objection(job->progress, job->app->launch);
}

/* The old code need not wait to be sure that a holder has gone, if no other host could have it. */
static bool can_clear_holder(const struct migration_job *job, struct fence fence)
{
    return fence.holder != 0 &&
           (fence.holder == job->holder || (!job->app->launch->clustered && !fence_is_held(fence)));
}

static bool attempt(struct job *base)
{
    struct migration_job *job = (struct migration_job *)base;
    const gem_app *app = job->app;

    job->move = MOVE_NONE;
    job->index = job->giving_up ? app->migration_count : first_pending(app, job->done);

    struct fence fence = fence_read(READ_ASSERTED);
    fence.required = gem_format("%s", fence.required);
    if (!job->giving_up) {
        talloc_free(job->progress->failure);
        job->progress->failure = objection_to(job, fence);
        if (job->progress->failure != NULL)
            return false;
    }
    if (job->index == app->migration_count) {
        if (can_clear_holder(job, fence) || (!fence.stored && !job->giving_up && !app->launch->guest))
            fence_write((struct fence){.required = fence.required, .since = fence.since});
    } else if (!holds(job, fence) && fence_is_held(fence)) {
        job->move = MOVE_WAIT;
    } else if (!holds(job, fence) && (job->holder != 0 || !app->migrations[job->index].compatible)) {
        /* In a commit of its own, so that the migration reads data that has stopped changing. */
        job->move = MOVE_CLOSE;
        fence.holder = take_lock(job);
        fence_write(fence);
    } else {
        job->move = MOVE_STEP;
        if (!fence.stored)
            fence_write(fence);
        if (run(app, job->index))
            job->move = MOVE_COMPLETE;
        if (job->move == MOVE_COMPLETE && first_pending(app, job->index + 1) == app->migration_count)
            require_this_code(app);
    }
    return true;
}

static const struct migration *in_hand(const struct migration_job *job)
{
    return job->index < job->app->migration_count ? &job->app->migrations[job->index] : NULL;
}

static void describe(const struct job *base, char *text, size_t size)
{
    const struct migration *migration = in_hand((const struct migration_job *)base);

    if (migration != NULL)
        snprintf(text, size, "migration \"%s\"", migration->name);
    else
        snprintf(text, size, "the start of the application");
}

static void fail(struct job *base, const gem_exception *exception)
{
    const struct migration_job *job = (struct migration_job *)base;
    const struct migration *migration = in_hand(job);

    if (migration != NULL)
        job->progress->failure =
            must(talloc_asprintf(job->progress, "migration \"%s\" failed, and %s: %s: %s", migration->name,
                                 migration->step != NULL ? "will resume at this step" : "changed nothing",
                                 gem_exception_class(exception), gem_exception_message(exception)));
    else if (!job->giving_up)
        job->progress->failure = must(talloc_strdup(job->progress, gem_exception_message(exception)));
}

static void run_again(void *data)
{
    struct migration_job *job = data;

    runner_add(job->runner, &job->job);
}

static void finish(struct job *base, enum ending ending)
{
    struct migration_job *job = (struct migration_job *)base;
    struct migrations *progress = job->progress;
    bool over = false;

    running = NULL;
    if (ending == ENDING_REFUSED) {
        /* With nothing to migrate, a gem can still serve reads. */
        if (in_hand(job) != NULL)
            progress->failure = must(talloc_asprintf(progress, "migration \"%s\" cannot commit: %s",
                                                     in_hand(job)->name, base->obstacle));
        over = true;
    } else if (ending == ENDING_DONE && progress->failure != NULL) {
        over = job->giving_up || job->holder == 0;
        job->giving_up = true;
    } else if (ending == ENDING_DONE) {
        if (job->move == MOVE_COMPLETE)
            log_info("ran migration \"%s\"", in_hand(job)->name);
        job->done = job->index + (job->move == MOVE_COMPLETE);
        over = job->move == MOVE_NONE;
    }
    if (over) {
        locks_release_all(session_current(), &job->lock);
        progress->over = true;
        talloc_free(job);
    } else if (job->move == MOVE_WAIT) {
        timer_start(job->pause, LOOK_AGAIN_MS);
    } else {
        run_again(job);
    }
}

static int forget_lock(struct migration_job *job)
{
    holdings_clear(&job->lock);
    return 0;
}

const struct migrations *migrations_start(TALLOC_CTX *owner, struct runner *runner, const gem_app *app)
{
    static const struct job_kind kind = {attempt, fail, finish, describe};
    struct migrations *progress = must(talloc_zero(owner, struct migrations));

    if (strlen(app->launch->application) > GEM_KEY_LIMIT) {
        progress->failure =
            must(talloc_asprintf(progress, "the setting application may have %d bytes", GEM_KEY_LIMIT));
        progress->over = true;
        return progress;
    }

    /* No deadline: the supervisor has one for the whole start. */
    struct migration_job *job = must(talloc(runner, struct migration_job));
    *job =
        (struct migration_job){.job = {.kind = &kind, .isolation = GEM_SERIALIZABLE, .deadline = INT64_MAX},
                               .progress = progress,
                               .runner = runner,
                               .app = app};
    job->pause = loop_timer(job, runner_loop(runner), run_again, job);
    talloc_set_destructor(job, forget_lock);
    run_again(job);
    return progress;
}

/*
 * One job, run again until nothing is left, takes a transaction for each of these: pausing the tasks, closing
 * the fence, and each batch of migrations or step of one. The commit that completes a migration also tells
 * the fence which code may go on.
 */
#include "fcgi-worker/migrations/migrations.h"

#include <gempool/object.h>
#include <stdio.h>

#include "db/collections/prepare.h"
#include "db/core/clock.h"
#include "db/core/log.h"
#include "fcgi-worker/app/fence.h"
#include "fcgi-worker/migrations/admission.h"
#include "fcgi-worker/migrations/declared.h"
#include "fcgi-worker/migrations/records.h"
#include "fcgi-worker/scheduler/job.h"
#include "fcgi-worker/tasks/pause.h"
#include "fcgi-worker/tasks/queue.h"

enum {
    LOOK_AGAIN_MS = 50
};

/* What the last attempt did. */
enum move {
    MOVE_NONE, /* there was nothing to run */
    MOVE_WAIT, /* for another gem's migrations */
    MOVE_PAUSE,
    MOVE_DRAIN, /* wait for the tasks that have forked steps */
    MOVE_CLOSE,
    MOVE_STEP,
    MOVE_COMPLETE /* one batch */
};

struct migration_job {
    struct job job;
    struct migrations *progress;
    const gem_app *app;
    size_t done;  /* how many are known to be */
    size_t first; /* the last attempt's batch is the pending ones from this up to end */
    size_t end;
    size_t index;      /* the one of them that it came to */
    struct buffer ran; /* the indexes of those that it ran */
    bool has_data;     /* the application had run on this repository before this gem started */
    bool has_looked;
    int64_t since_read; /* the fence's, as the last attempt found it */
    int64_t since;      /* and as it left it */
    enum move move;
    bool giving_up; /* after a failure, all that is left is to open the fence */

    /* The lock that shows this gem to be alive. It is the session's, since the job's end with each commit. */
    struct holdings lock;
    uint64_t holder; /* of the fence */
    uint64_t pauser;
    int64_t paused_at; /* by clock_ms; 0 before the first pause */
    int64_t locked_at;
    bool has_drained; /* it has had to wait for tasks */
};

static bool holds(const struct migration_job *job, struct fence fence)
{
    return fence.holder != 0 && fence.holder == job->holder &&
           job->lock.login == session_current()->link->logins;
}

/* A new id each time, since the old code may have seen the last one without its lock, and given it up. */
static uint64_t take_lock(struct migration_job *job)
{
    gem_session *session = session_current();
    uint64_t id = session_new_id(session);
    uint8_t answer;

    job->locked_at = clock_ms();
    job->lock.login = session->link->logins;
    transaction_current()->holdings = &job->lock;
    locks_ask(transaction_current(), &id, 1, GEM_WRITE_LOCK, &answer);
    transaction_current()->holdings = &job->job.holdings;
    if (answer != LOCK_GRANTED)
        gem_raise(GEM_ERROR, "the stone would not grant the lock that shows this gem to be alive");
    return id;
}

/*
 * Old code that went on after half of a deployment would write data that the finished half never converts. So
 * migrations of one transaction each commit together. A new application has no old code, and is spared that.
 */
static size_t end_of_batch(const struct migration_job *job)
{
    const gem_app *app = job->app;
    size_t end = migration_first_pending(app, job->first + 1);

    while (job->has_data && app->migrations[job->first].step == NULL && end < app->migration_count &&
           app->migrations[end].step == NULL)
        end = migration_first_pending(app, end + 1);
    return end;
}

/* The batch's last migration that does not suit the old code, or NULL. */
static const struct migration *last_incompatible(const struct migration_job *job)
{
    const struct migration *last = NULL;

    for (size_t i = job->first; i < job->end; i = migration_first_pending(job->app, i + 1)) {
        if (!job->app->migrations[i].compatible)
            last = &job->app->migrations[i];
    }
    return last;
}

static enum move run_batch(struct migration_job *job, struct fence fence)
{
    const struct migration *required = last_incompatible(job);
    bool opens = job->end == job->app->migration_count && fence.holder != 0;

    if (!fence.stored)
        fence_write(fence);
    for (size_t i = job->first; i < job->end; i = migration_first_pending(job->app, i + 1)) {
        job->index = i;
        buffer_add(&job->ran, &i, sizeof i);
        if (!migration_run(job->app, i))
            return MOVE_STEP;
    }
    /* Once this commits the old code cannot go on, so the new code must be able to. */
    if (required != NULL && job->end == job->app->migration_count)
        prepare_check();
    if (required != NULL) {
        fence.required = required->name;
        fence.since = job->since = migration_time_after(fence.since);
    }
    if (opens)
        fence.holder = 0;
    if (required != NULL || opens)
        fence_write(fence);
    return MOVE_COMPLETE;
}

/* What a stopping gem would give its tasks, but leaving this gem time to start. */
static int64_t drain_limit_ms(const struct launch *launch)
{
    int64_t stop = launch_number(launch, "stop-timeout");
    int64_t start = launch_number(launch, "start-timeout");

    return stop < start / 2 ? stop : start / 2;
}

/*
 * A forked step that met the fence would fail, and repeat its outside effects on the new code. So the tasks
 * are paused first, and those with forked steps get time to finish. MOVE_CLOSE means that the wait is over.
 */
static enum move drain_tasks(struct migration_job *job)
{
    const struct launch *launch = job->app->launch;

    if (queues_of(launch->application) == NULL)
        return MOVE_CLOSE;

    uint64_t pauser = pause_holder(launch->application);
    if (pauser == 0) {
        job->pauser = take_lock(job);
        job->paused_at = job->paused_at != 0 ? job->paused_at : clock_ms();
        pause_set_holder(launch->application, job->pauser);
        return MOVE_PAUSE;
    }
    if (pauser != job->pauser)
        return MOVE_WAIT;
    if (pause_has_forked_work(launch->application, clock_ms() - job->locked_at < RELOCK_GRACE_MS)) {
        if (!job->has_drained)
            log_info("waiting for tasks with forked steps to finish, before migrating");
        job->has_drained = true;
        if (clock_ms() - job->paused_at < drain_limit_ms(launch))
            return MOVE_DRAIN;
        log_warning("a task did not finish within stop-timeout, so its forked step may run again");
    }
    pause_set_holder(launch->application, 0);
    return MOVE_CLOSE;
}

/* In a commit of its own, so that the migration reads data that has stopped changing. */
static enum move close_fence(struct migration_job *job, struct fence fence)
{
    bool lost_lock = fence.holder != 0 && fence.holder == job->holder;
    enum move move = lost_lock ? MOVE_CLOSE : drain_tasks(job);

    if (move == MOVE_CLOSE) {
        fence.holder = job->holder = take_lock(job);
        fence_write(fence);
    }
    return move;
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
    job->first = job->giving_up ? app->migration_count : migration_first_pending(app, job->done);
    job->index = job->end = job->first;
    buffer_clear(&job->ran);
    base->is_bookkeeping = true;

    struct fence fence = fence_read(READ_ASSERTED);
    fence.required = gem_format("%s", fence.required);
    job->since = job->since_read = fence.since;
    if (!job->has_looked)
        job->has_data = fence.stored || job->first > 0 || gem_size(gem_root()) > 0;
    job->has_looked = true;
    if (!job->giving_up) {
        talloc_free(job->progress->failure);
        job->progress->failure = admission_objection(job->progress, app, job->first, fence);
        if (job->progress->failure != NULL)
            return false;
    }
    if (job->index == app->migration_count) {
        if (can_clear_holder(job, fence) || (!fence.stored && !job->giving_up && !app->launch->guest))
            fence_write((struct fence){.required = fence.required, .since = fence.since});
        return true;
    }
    job->end = end_of_batch(job);
    if (!holds(job, fence) && fence_is_held(fence)) {
        job->move = MOVE_WAIT;
    } else if (!holds(job, fence) && (job->holder != 0 || last_incompatible(job) != NULL)) {
        job->move = close_fence(job, fence);
    } else {
        base->is_bookkeeping = false;
        job->move = run_batch(job, fence);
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

static const char *outcome_of_failure(const struct migration_job *job)
{
    if (in_hand(job)->step != NULL)
        return "will resume at this step, while its earlier steps stay done";
    return job->end > job->first + 1 ? "neither it nor those that commit with it changed anything"
                                     : "changed nothing";
}

static void fail(struct job *base, const gem_exception *exception)
{
    const struct migration_job *job = (struct migration_job *)base;
    const struct migration *migration = in_hand(job);

    if (migration != NULL)
        job->progress->failure = must(talloc_asprintf(
            job->progress, "migration \"%s\" failed, and %s: %s: %s", migration->name,
            outcome_of_failure(job), gem_exception_class(exception), gem_exception_message(exception)));
    else if (!job->giving_up)
        job->progress->failure = must(talloc_strdup(job->progress, gem_exception_message(exception)));
}

/* Returns whether all is over. */
static bool note_ending(struct migration_job *job, enum ending ending)
{
    struct migrations *progress = job->progress;
    bool over = false;

    migration_forget_running();
    if (ending == ENDING_REFUSED) {
        /* With nothing to migrate, a gem can still serve reads. */
        if (in_hand(job) != NULL)
            progress->failure = must(talloc_asprintf(progress, "migration \"%s\" cannot commit: %s",
                                                     in_hand(job)->name, job->job.obstacle));
        over = true;
    } else if (ending == ENDING_DONE && progress->failure != NULL) {
        /* An attempt that raised may have moved the time on, in a commit that was never made. */
        progress->migrated_at = job->since_read;
        over = job->giving_up || job->holder == 0;
        job->giving_up = true;
    } else if (ending == ENDING_DONE) {
        for (size_t i = 0; job->move == MOVE_COMPLETE && i < job->ran.size / sizeof i; i++)
            log_info("ran migration \"%s\"", job->app->migrations[((size_t *)job->ran.data)[i]].name);
        job->done = job->move == MOVE_COMPLETE ? job->end : job->first;
        progress->migrated_at = job->since;
        over = job->move == MOVE_NONE;
    }
    return over;
}

static void run(void *data)
{
    struct migration_job *job = data;

    while (!note_ending(job, job_run(&job->job))) {
        if (job->move == MOVE_WAIT || job->move == MOVE_DRAIN)
            wait_until(clock_ms() + LOOK_AGAIN_MS);
        /* The gem reports migrated_at between turns, and must do so before the next migration can crash it.
         */
        else if (job->move == MOVE_COMPLETE)
            wait_until(clock_ms());
    }
    locks_release_all(job->job.runner->session, &job->lock);
    if (job->progress->failure == NULL)
        job->progress->failure = declared_apply(job->progress, job->job.runner, job->app->launch);
    job->progress->over = true;
    talloc_free(job);
}

static int forget_lock(struct migration_job *job)
{
    holdings_clear(&job->lock);
    return 0;
}

const struct migrations *migrations_start(TALLOC_CTX *owner, struct runner *runner, const gem_app *app)
{
    static const struct job_kind kind = {attempt, fail, describe, NULL};
    struct migrations *progress = must(talloc_zero(owner, struct migrations));

    if (strlen(app->launch->application) > GEM_KEY_LIMIT) {
        progress->failure =
            must(talloc_asprintf(progress, "the setting application may have %d bytes", GEM_KEY_LIMIT));
        progress->over = true;
        return progress;
    }

    /* No deadline: the supervisor has one for the whole start. */
    struct migration_job *job = must(talloc(runner, struct migration_job));
    *job = (struct migration_job){.job = {.kind = &kind,
                                          .runner = runner,
                                          .isolation = GEM_SERIALIZABLE,
                                          .deadline = NO_DEADLINE,
                                          .timeout_ms = INT64_MAX},
                                  .progress = progress,
                                  .app = app};
    job->ran.owner = job;
    talloc_set_destructor(job, forget_lock);
    scheduler_start(runner->scheduler, run, job);
    return progress;
}

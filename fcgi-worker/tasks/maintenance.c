/*
 * A job's schedule is in the repository, so restarts do not upset it, and several maintenance gems share it.
 * The gem that runs a job holds a lock on its record meanwhile.
 *
 * No job can stop another. Each has a thread and a session of its own, and its start commits before it runs.
 * Jobs start one at a time unless one is slow, and one whose last run died waits until no other is running:
 * so a job that crashes the gem does not keep taking the others with it.
 */
#include "fcgi-worker/tasks/maintenance.h"

#include <gempool/clock.h>
#include <gempool/collect.h>
#include <gempool/log.h>
#include <gempool/object.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "db/collections/loads.h"
#include "db/core/clock.h"
#include "db/core/exception.h"
#include "db/core/log.h"
#include "db/core/value.h"
#include "db/objects/system_objects.h"
#include "fcgi-worker/app/fence.h"
#include "fcgi-worker/app/test_hooks.h"
#include "fcgi-worker/faults/handlers.h"
#include "fcgi-worker/tasks/rerun.h"
#include "fcgi-worker/tasks/task_threads.h"

#define JOBS "periodic jobs"
#define OWN_JOB "gempool: "
#define COLLECTION OWN_JOB "collect garbage"

enum {
    SLOW_MS = 1000,
    PROBABLY_HUNG_MS = 3600 * 1000,
    LOOK_AGAIN_MS = 1000,
    LOOK_FOR_LOADS_MS = 2000
};

struct schedule {
    struct periodic job; /* without a step, it is the collector */
    gem_object *record;
    int64_t last_start; /* before this one */
    int64_t began;      /* by clock_ms; 0 unless it is running */
    bool died;          /* its last run did */

    /* Only the job's thread uses these, until it sets over. */
    gem_session *session;
    bool finished;
    bool failed;
    atomic_bool over;
};

struct maintenance {
    const struct launch *launch;
    gem_session *session;
    struct schedule *schedules;
    size_t count;
    struct schedule *chosen;
    int64_t sleep_ms;
};

static size_t count_jobs(const gem_app *app)
{
    return app->task_registry->periodic_count + (launch_number(app->launch, "collect-interval") > 0);
}

static struct periodic job_at(const gem_app *app, size_t index)
{
    if (index < app->task_registry->periodic_count)
        return app->task_registry->periodics[index];
    return (struct periodic){COLLECTION, launch_number(app->launch, "collect-interval"), NULL, NULL};
}

/* Garbage belongs to the whole repository, and so to the application with no name. */
static gem_object *record_of(const struct launch *launch, const struct periodic *job)
{
    gem_object *records = system_object(job->step != NULL ? launch->application : "", JOBS, gem_new_dict);
    gem_object *record = gem_get_object(records, job->name);

    if (record == NULL) {
        record = gem_new_object("gempool.PeriodicJob");
        gem_set(record, "started", gem_now_ms());
        gem_set(records, job->name, record);
    }
    return record;
}

void maintenance_declare(gem_app *app)
{
    for (size_t i = 0; i < count_jobs(app); i++) {
        struct periodic job = job_at(app, i);
        record_of(app->launch, &job);
    }
}

static bool goes_on(void *data)
{
    (void)data;
    return !gem_stopping();
}

static void collect(void *data)
{
    struct schedule *schedule = data;

    task_threads_connect(schedule->session);
    gem_set_mode(GEM_AUTOMATIC);

    gem_collection collection = gem_collect(goes_on, NULL);
    schedule->finished = collection.outcome != GEM_COLLECTION_STOPPED;
    if (collection.outcome == GEM_COLLECTED)
        gem_log(GEM_LOG_INFO, "collected garbage: %" PRId64 " objects live, %" PRId64 " freed",
                collection.live, collection.freed);
}

static void take_step(void *data)
{
    struct schedule *schedule = data;

    schedule->finished = schedule->job.step(schedule->job.data);
}

static void take_steps(void *data)
{
    struct schedule *schedule = data;

    while (!schedule->finished && !gem_stopping())
        rerun_until_committed(schedule->session, schedule->job.name, take_step, schedule);
}

static void run_job(void *data)
{
    struct schedule *schedule = data;
    bool collects = schedule->job.step == NULL;
    char where[256];

    snprintf(where, sizeof where, "periodic job \"%s\"", schedule->job.name);
    schedule->session =
        task_threads_new_session(schedule->job.name, collects ? FOR_BOOKKEEPING : FOR_APPLICATION);

    /* A job that was waiting for the repository to take writes has been stopped, and has not failed. */
    const gem_exception *trouble = handlers_run(collects ? collect : take_steps, schedule, where);
    schedule->failed = trouble != NULL && !(gem_stopping() && gem_exception_is(trouble, GEM_UNWRITABLE));
    gem_logout(schedule->session);
    schedule->over = true;
    task_threads_wake();
}

static int minutes_in(const char *text)
{
    return (int)(strtol(text, NULL, 10) * 60 + strtol(text + 3, NULL, 10));
}

/* hours is "HH:MM-HH:MM", which may span midnight, or "". */
static bool is_within(const char *hours)
{
    time_t seconds = gem_now_ms() / 1000;
    struct tm local;

    if (hours[0] == '\0' || localtime_r(&seconds, &local) == NULL)
        return true;

    int now = local.tm_hour * 60 + local.tm_min;
    int from = minutes_in(hours);
    int to = minutes_in(hours + 6);
    return from < to ? from <= now && now < to : from <= now || now < to;
}

static void wake_in(struct maintenance *maintenance, int64_t ms)
{
    if (ms < maintenance->sleep_ms)
        maintenance->sleep_ms = ms;
}

static bool is_due(struct maintenance *maintenance, struct schedule *schedule)
{
    int64_t now = gem_now_ms();

    schedule->record = record_of(maintenance->launch, &schedule->job);
    schedule->last_start = gem_get_int(schedule->record, "started");
    schedule->died = gem_get_bool_or(schedule->record, "running", false);
    /* A start that is far in the future means that the clock has been put back. */
    if (llabs(now - schedule->last_start) < schedule->job.interval_ms) {
        wake_in(maintenance, schedule->last_start + schedule->job.interval_ms - now);
        return false;
    }
    return schedule->job.step != NULL || is_within(launch_text(maintenance->launch, "collect-hours"));
}

/* When the newest of the running jobs began, or 0. */
static int64_t newest_running(const struct maintenance *maintenance)
{
    int64_t newest = 0;

    for (size_t i = 0; i < maintenance->count; i++)
        newest = maintenance->schedules[i].began > newest ? maintenance->schedules[i].began : newest;
    return newest;
}

static void unlock(const struct maintenance *maintenance, const struct schedule *schedule)
{
    locks_release(maintenance->session, &maintenance->session->holdings,
                  (uint64_t[]){id_of(schedule->record)}, 1);
}

/* The job whose last start is the oldest goes first, which holds across a crash too. */
static void choose(void *data)
{
    struct maintenance *maintenance = data;
    int64_t newest = newest_running(maintenance);
    bool calm = newest == 0 || clock_ms() - newest > PROBABLY_HUNG_MS;
    struct schedule *first = NULL;

    if (maintenance->chosen != NULL)
        unlock(maintenance, maintenance->chosen);
    maintenance->chosen = NULL;
    maintenance->sleep_ms = newest != 0 ? newest + SLOW_MS - clock_ms() : 0;
    if (maintenance->sleep_ms > 0)
        return;
    if (fence_is_closed()) {
        maintenance->sleep_ms = FENCE_LOOK_MS;
        return;
    }
    maintenance->sleep_ms = INT64_MAX;
    for (struct schedule *schedule = maintenance->schedules;
         schedule < maintenance->schedules + maintenance->count; schedule++) {
        if (schedule->began != 0 || !is_due(maintenance, schedule) || (schedule->died && !calm))
            continue;
        if (gem_any_lock(schedule->record) != GEM_NO_LOCK)
            wake_in(maintenance, LOOK_AGAIN_MS);
        else if (first == NULL || schedule->last_start < first->last_start)
            first = schedule;
    }
    if (first == NULL)
        return;
    maintenance->sleep_ms = 0;
    /* If the lock is dirty, the commit conflicts. */
    if (gem_lock(first->record, GEM_WRITE_LOCK) == GEM_DENIED)
        return;
    maintenance->chosen = first;
    gem_set(first->record, "started", gem_now_ms());
    gem_set_bool(first->record, "running", true);
}

/* A run that a stop cut short is due again at once. After a new stone, another gem may have the record. */
static void record_end(void *data)
{
    const struct schedule *schedule = data;

    if (gem_lock(schedule->record, GEM_WRITE_LOCK) == GEM_DENIED)
        return;
    gem_set_bool(schedule->record, "running", false);
    if (!schedule->finished && !schedule->failed)
        gem_set(schedule->record, "started", schedule->last_start);
}

static void start(struct maintenance *maintenance, struct schedule *schedule)
{
    if (schedule->died)
        gem_log(GEM_LOG_WARNING, "the last run of periodic job \"%s\" died with its gem", schedule->job.name);
    if (strncmp(schedule->job.name, OWN_JOB, strlen(OWN_JOB)) != 0)
        test_hook_job_begun();
    maintenance->chosen = NULL;
    schedule->began = clock_ms();
    schedule->finished = schedule->failed = false;
    schedule->over = false;
    if (!task_threads_start(run_job, schedule)) {
        schedule->failed = true;
        schedule->over = true;
    }
}

/* One step, so that jobs start on time while a large load is undone. */
static void undo_loads(void *data)
{
    struct maintenance *maintenance = data;

    wake_in(maintenance, !fence_is_closed() && loads_undo_abandoned() ? 0 : LOOK_FOR_LOADS_MS);
}

static void take_round(void *data)
{
    struct maintenance *maintenance = data;

    for (struct schedule *schedule = maintenance->schedules;
         schedule < maintenance->schedules + maintenance->count; schedule++) {
        if (schedule->began != 0 && schedule->over) {
            schedule->began = 0;
            rerun_until_committed(maintenance->session, NULL, record_end, schedule);
            unlock(maintenance, schedule);
        }
    }
    maintenance->sleep_ms = LOOK_AGAIN_MS;
    if (gem_stopping() || test_hook_holds_jobs())
        return;
    rerun_until_committed(maintenance->session, NULL, choose, maintenance);
    if (maintenance->chosen != NULL)
        start(maintenance, maintenance->chosen);
    else if (maintenance->sleep_ms > 0 && newest_running(maintenance) == 0)
        test_hook_jobs_idle();
    rerun_until_committed(maintenance->session, NULL, undo_loads, maintenance);
}

static void unlock_idle(const struct maintenance *maintenance)
{
    for (size_t i = 0; i < maintenance->count; i++) {
        if (maintenance->schedules[i].began == 0 && maintenance->schedules[i].record != NULL)
            unlock(maintenance, &maintenance->schedules[i]);
    }
}

void maintenance_run(gem_app *app)
{
    struct maintenance maintenance = {.launch = app->launch,
                                      .session = task_threads_new_session("schedule", FOR_BOOKKEEPING),
                                      .count = count_jobs(app)};

    maintenance.schedules = must(talloc_zero_array(maintenance.session, struct schedule, maintenance.count));
    for (size_t i = 0; i < maintenance.count; i++)
        maintenance.schedules[i].job = job_at(app, i);
    for (;;) {
        const gem_exception *trouble = gem_guard(take_round, NULL, &maintenance);
        if (trouble != NULL) {
            exception_log(trouble, "looking after the periodic jobs");
            unlock_idle(&maintenance);
        }
        if (gem_stopping() && newest_running(&maintenance) == 0)
            break;
        task_threads_sleep(-1, trouble != NULL ? LOOK_AGAIN_MS : maintenance.sleep_ms);
    }
    gem_logout(maintenance.session);
}

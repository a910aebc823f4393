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
    LOOK_AGAIN_MS = 1000
};

struct duty {
    struct periodic job; /* without a step, it is the collector */
    gem_object *record;
    int64_t last_start; /* before this one */
    int64_t began;      /* by clock_ms; 0 unless it is running */
    bool died;          /* its last run did */

    /* Its thread's, until it is over. */
    gem_session *session;
    bool finished;
    bool failed;
    atomic_bool over;
};

struct maintenance {
    const struct launch *launch;
    gem_session *session;
    struct duty *duties;
    size_t count;
    struct duty *chosen;
    int64_t sleep_ms;
};

static size_t count_jobs(const gem_app *app)
{
    return app->duties->periodic_count + (launch_number(app->launch, "collect-interval") > 0);
}

static struct periodic job_at(const gem_app *app, size_t index)
{
    if (index < app->duties->periodic_count)
        return app->duties->periodics[index];
    return (struct periodic){COLLECTION, launch_number(app->launch, "collect-interval"), NULL, NULL};
}

/* Garbage belongs to the whole repository, and so to the application with no name. */
static gem_object *record_of(const struct launch *launch, const struct periodic *job)
{
    gem_object *records = application_part(job->step != NULL ? launch->application : "", JOBS, gem_new_dict);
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
    struct duty *duty = data;

    crew_connect(duty->session);
    gem_set_mode(GEM_AUTOMATIC);

    gem_collection collection = gem_collect(goes_on, NULL);
    duty->finished = collection.outcome != GEM_COLLECTION_STOPPED;
    if (collection.outcome == GEM_COLLECTED)
        gem_log(GEM_LOG_INFO, "collected garbage: %" PRId64 " objects live, %" PRId64 " freed",
                collection.live, collection.freed);
}

static void take_step(void *data)
{
    struct duty *duty = data;

    duty->finished = duty->job.step(duty->job.data);
}

static void take_steps(void *data)
{
    struct duty *duty = data;

    while (!duty->finished && !gem_stopping())
        rerun_until_committed(duty->session, duty->job.name, take_step, duty);
}

static void run_duty(void *data)
{
    struct duty *duty = data;
    bool collects = duty->job.step == NULL;
    char where[256];

    snprintf(where, sizeof where, "periodic job \"%s\"", duty->job.name);
    duty->session = crew_new_session(duty->job.name, collects ? FOR_BOOKKEEPING : FOR_APPLICATION);

    /* A job that was waiting for the repository to take writes has been stopped, and has not failed. */
    const gem_exception *trouble = handlers_run(collects ? collect : take_steps, duty, where);
    duty->failed = trouble != NULL && !(gem_stopping() && gem_exception_is(trouble, GEM_UNWRITABLE));
    gem_logout(duty->session);
    duty->over = true;
    crew_ring();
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

static bool is_due(struct maintenance *maintenance, struct duty *duty)
{
    int64_t now = gem_now_ms();

    duty->record = record_of(maintenance->launch, &duty->job);
    duty->last_start = gem_get_int(duty->record, "started");
    duty->died = gem_get_bool_or(duty->record, "running", false);
    /* A start that is far in the future means that the clock has been put back. */
    if (llabs(now - duty->last_start) < duty->job.interval_ms) {
        wake_in(maintenance, duty->last_start + duty->job.interval_ms - now);
        return false;
    }
    return duty->job.step != NULL || is_within(launch_text(maintenance->launch, "collect-hours"));
}

/* When the newest of the running jobs began, or 0. */
static int64_t newest_running(const struct maintenance *maintenance)
{
    int64_t newest = 0;

    for (size_t i = 0; i < maintenance->count; i++)
        newest = maintenance->duties[i].began > newest ? maintenance->duties[i].began : newest;
    return newest;
}

static void unlock(const struct maintenance *maintenance, const struct duty *duty)
{
    locks_release(maintenance->session, (uint64_t[]){id_of(duty->record)}, 1);
}

/* The job whose last start is the oldest goes first, which holds across a crash too. */
static void choose(void *data)
{
    struct maintenance *maintenance = data;
    int64_t newest = newest_running(maintenance);
    bool calm = newest == 0 || clock_ms() - newest > PROBABLY_HUNG_MS;
    struct duty *first = NULL;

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
    for (struct duty *duty = maintenance->duties; duty < maintenance->duties + maintenance->count; duty++) {
        if (duty->began != 0 || !is_due(maintenance, duty) || (duty->died && !calm))
            continue;
        if (gem_any_lock(duty->record) != GEM_NO_LOCK)
            wake_in(maintenance, LOOK_AGAIN_MS);
        else if (first == NULL || duty->last_start < first->last_start)
            first = duty;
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
    const struct duty *duty = data;

    if (gem_lock(duty->record, GEM_WRITE_LOCK) == GEM_DENIED)
        return;
    gem_set_bool(duty->record, "running", false);
    if (!duty->finished && !duty->failed)
        gem_set(duty->record, "started", duty->last_start);
}

static void start(struct maintenance *maintenance, struct duty *duty)
{
    if (duty->died)
        gem_log(GEM_LOG_WARNING, "the last run of periodic job \"%s\" died with its gem", duty->job.name);
    if (strncmp(duty->job.name, OWN_JOB, strlen(OWN_JOB)) != 0)
        test_hook_job_begun();
    maintenance->chosen = NULL;
    duty->began = clock_ms();
    duty->finished = duty->failed = false;
    duty->over = false;
    if (!crew_start_thread(run_duty, duty)) {
        duty->failed = true;
        duty->over = true;
    }
}

static void take_round(void *data)
{
    struct maintenance *maintenance = data;

    for (struct duty *duty = maintenance->duties; duty < maintenance->duties + maintenance->count; duty++) {
        if (duty->began != 0 && duty->over) {
            duty->began = 0;
            rerun_until_committed(maintenance->session, NULL, record_end, duty);
            unlock(maintenance, duty);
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
}

static void unlock_idle(const struct maintenance *maintenance)
{
    for (size_t i = 0; i < maintenance->count; i++) {
        if (maintenance->duties[i].began == 0 && maintenance->duties[i].record != NULL)
            unlock(maintenance, &maintenance->duties[i]);
    }
}

void maintenance_run(gem_app *app)
{
    struct maintenance maintenance = {.launch = app->launch,
                                      .session = crew_new_session("schedule", FOR_BOOKKEEPING),
                                      .count = count_jobs(app)};

    maintenance.duties = must(talloc_zero_array(maintenance.session, struct duty, maintenance.count));
    for (size_t i = 0; i < maintenance.count; i++)
        maintenance.duties[i].job = job_at(app, i);
    for (;;) {
        const gem_exception *trouble = gem_guard(take_round, NULL, &maintenance);
        if (trouble != NULL) {
            exception_log(trouble, "looking after the periodic jobs");
            unlock_idle(&maintenance);
        }
        if (gem_stopping() && newest_running(&maintenance) == 0)
            break;
        crew_sleep(-1, trouble != NULL ? LOOK_AGAIN_MS : maintenance.sleep_ms);
    }
    gem_logout(maintenance.session);
}

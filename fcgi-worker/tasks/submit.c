/* The submitter's side of tasks: queueing them, finding them, and waiting for them to end. */
#include <gempool/clock.h>
#include <gempool/crypto.h>
#include <gempool/event.h>
#include <gempool/object.h>
#include <gempool/service.h>

#include "db/core/clock.h"
#include "db/core/log.h"
#include "db/core/options.h"
#include "db/core/value.h"
#include "db/session/session.h"
#include "fcgi-worker/faults/transact.h"
#include "fcgi-worker/tasks/argument.h"
#include "fcgi-worker/tasks/queue.h"

#define LATEST_MS ((int64_t)1 << 60)

enum {
    LONGEST_NAP_MS = 60000
};

static const char *application_or_own(const char *application)
{
    if (application == NULL && app_loaded() == NULL)
        gem_raise_hint(GEM_USAGE_ERROR, "pass its name, or start the shell with --app NAME",
                       "a plain program must name the application that its tasks belong to");
    return application != NULL ? application : app_loaded()->launch->application;
}

static bool is_own(const char *application)
{
    return app_loaded() != NULL && strcmp(application, app_loaded()->launch->application) == 0;
}

static _Noreturn void raise_unknown_kind(const char *application, const char *name)
{
    gem_raise_hint(GEM_USAGE_ERROR, "declare that kind in the application, and start a task gem",
                   "the application %s has no kind of task \"%s\"", application, name);
}

static gem_object *queue_for(const char *application, const char *name)
{
    if (name == NULL)
        gem_raise(GEM_USAGE_ERROR, "the kind of task is NULL");

    const struct task_kind *kind =
        is_own(application) ? task_registry_find_kind(app_loaded()->task_registry, name) : NULL;
    gem_object *queue = queue_find(application, name);
    if (queue == NULL && kind == NULL)
        raise_unknown_kind(application, name);
    return queue != NULL ? queue : queue_declare(application, kind);
}

static const char *random_id(void)
{
    uint8_t bytes[16];

    gem_random_bytes(bytes, sizeof bytes);
    return gem_hex(gem_bytes(bytes, sizeof bytes));
}

/* Giving back a task that is other work, or work that is nearly over, would lose what is being submitted. */
static void check_repeat(gem_object *earlier, gem_value argument, const gem_submit_options *options)
{
    if (strcmp(gem_task_kind_name(earlier), options->kind) != 0)
        gem_raise(GEM_USAGE_ERROR, "the id \"%s\" belongs to a task of the kind \"%s\"", options->id,
                  gem_task_kind_name(earlier));
    if (earlier == gem_current_task())
        gem_raise_hint(GEM_USAGE_ERROR, "give each run an id of its own, such as one with the date in it",
                       "the id \"%s\" belongs to the task that is running, so it would not run again",
                       options->id);
    if (!argument_repeats(argument, earlier))
        gem_raise_hint(GEM_USAGE_ERROR, "give different work a different id",
                       "the id \"%s\" belongs to a task with another argument", options->id);
}

gem_object *gem_submit_with(gem_value argument, const gem_submit_options *options, size_t size)
{
    gem_submit_options own = {0};

    options_read(&own, sizeof own, options, size);
    if (own.run_at_ms < 0 || own.run_at_ms > LATEST_MS || own.delay_ms < 0 || own.delay_ms > LATEST_MS)
        gem_raise(GEM_RANGE_ERROR, "a task's run_at_ms and delay_ms must be from 0 to 2^60");
    if (own.id != NULL && (own.id[0] == '\0' || strlen(own.id) > GEM_TASK_ID_LIMIT))
        gem_raise(GEM_LIMIT_ERROR, "a task's id must have from 1 to %d bytes", GEM_TASK_ID_LIMIT);

    const char *application = application_or_own(own.application);
    gem_object *queue = queue_for(application, own.kind);
    if (is_own(application) && task_registry_find_kind(app_loaded()->task_registry, own.kind) == NULL)
        raise_unknown_kind(application, own.kind);

    gem_object *earlier = own.id != NULL ? queue_find_task(application, own.id) : NULL;
    if (own.existed != NULL)
        *own.existed = earlier != NULL;
    if (earlier != NULL) {
        check_repeat(earlier, argument, &own);
        return earlier;
    }

    gem_object *task = queue_add_task(queue, own.id != NULL ? own.id : random_id(), argument,
                                      (own.run_at_ms != 0 ? own.run_at_ms : gem_now_ms()) + own.delay_ms);
    if (own.id != NULL)
        argument_record(task);
    return task;
}

gem_object *gem_find_task(const char *application, const char *id)
{
    application = application_or_own(application);
    return id != NULL && strlen(id) <= GEM_TASK_ID_LIMIT ? queue_find_task(application, id) : NULL;
}

gem_object *gem_list_tasks(const char *application, const char *kind, gem_task_state state)
{
    return queue_list(queue_for(application_or_own(application), kind), state);
}

struct wait {
    gem_object **tasks;
    size_t count;
    int64_t until;
    gem_session *caller;
    gem_session *watcher; /* so that the caller's own notify set and handlers are left alone */
    size_t ended;         /* the tasks before this one have */
    gem_wait_outcome outcome;
};

/* A task that no longer exists counts as ended: only ended tasks are forgotten and collected. */
static void look(void *data)
{
    struct wait *wait = data;

    gem_dispatch_events(0);
    gem_begin();
    for (; wait->ended < wait->count; wait->ended++) {
        gem_object *task = gem_find(id_of(wait->tasks[wait->ended]));
        if (task != NULL && !task_has_ended(task) && !gem_is_watched(task)) {
            gem_watch(task);
            gem_begin();
        }
        if (task != NULL && !task_has_ended(task))
            break;
        if (task == NULL || gem_task_state_of(task) == GEM_TASK_DONE || wait->outcome == GEM_WAIT_CRASHED)
            continue;
        wait->outcome =
            strcmp(gem_task_error(task), GEM_TASK_CRASHED) == 0 ? GEM_WAIT_CRASHED : GEM_WAIT_FAILED;
    }
    gem_abort();
}

static void commit_and_watch(void *data)
{
    struct wait *wait = data;

    if (gem_transaction_level() > 0 && !gem_commit_all())
        gem_raise_hint(GEM_COMMIT_CONFLICT, "abort, and submit them again",
                       "the commit before waiting for tasks failed");
    wait->watcher = gem_login(wait->caller->link->home);
    gem_set_mode(GEM_TRANSACTIONLESS);
    for (;;) {
        if (gem_guard(look, transact_on_view_lost, wait) != NULL)
            continue;

        int64_t left = wait->until - clock_ms();
        if (wait->ended == wait->count || left <= 0 || gem_stopping())
            return;
        gem_dispatch_events(left < LONGEST_NAP_MS ? (int)left : LONGEST_NAP_MS);
    }
}

static void stop_watching(void *data)
{
    const struct wait *wait = data;

    gem_logout(wait->watcher);
    gem_use(wait->caller);
    talloc_free(wait->tasks);
}

gem_wait_outcome gem_wait_for_tasks(gem_object *const *tasks, size_t count, int64_t timeout_ms)
{
    gem_session *session = session_plain("gem_wait_for_tasks");

    if (gem_current_task() != NULL)
        gem_raise_hint(GEM_USAGE_ERROR, "have the last of them submit what follows",
                       "a task cannot wait for tasks, which may be waiting for it");
    if ((tasks == NULL && count > 0) || timeout_ms < 0)
        gem_raise(GEM_USAGE_ERROR, "gem_wait_for_tasks needs tasks, and a timeout that is not negative");
    for (size_t i = 0; i < count; i++)
        task_checked(tasks[i]);

    /* The list may be in temporary object space, which the commit empties. */
    struct wait wait = {.count = count,
                        .until = clock_ms() + (timeout_ms < LATEST_MS ? timeout_ms : LATEST_MS),
                        .caller = session};
    wait.tasks = must(talloc_array(session, gem_object *, count));
    for (size_t i = 0; i < count; i++)
        wait.tasks[i] = tasks[i];
    gem_ensure(commit_and_watch, stop_watching, &wait);
    gem_abort_all();
    return wait.ended < count ? GEM_WAIT_TIMED_OUT : wait.outcome;
}

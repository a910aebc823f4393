/* The submitter's side of tasks: queueing them, and finding them. */
#include <gempool/clock.h>
#include <gempool/crypto.h>
#include <gempool/object.h>

#include "db/core/options.h"
#include "fcgi-worker/tasks/argument.h"
#include "fcgi-worker/tasks/queue.h"

#define LATEST_MS ((int64_t)1 << 60)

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

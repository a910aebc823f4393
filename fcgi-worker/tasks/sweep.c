/*
 * A claim names its gem by an id that no object has, on which the gem holds a lock: when the lock is gone, so
 * is the gem. A gem can be taken for dead wrongly, after losing the stone, and then attempt.c keeps it from
 * committing.
 */
#include "fcgi-worker/tasks/sweep.h"

#include <gempool/clock.h>
#include <gempool/object.h>

#include "db/core/clock.h"
#include "fcgi-worker/app/fence.h"
#include "fcgi-worker/tasks/queue.h"

/*
 * A series may be well past the task that this view shows as running. If a slow handler follows a commit that
 * was refused, the refused task is not left to wait for it.
 */
static bool series_attends(const struct series *series, gem_object *task)
{
    const struct attempt *current = series->current;
    int64_t since_us = current->handling_since_us;

    if (current->task == task)
        return attempt_stands(current);
    return task_is_in_series(task) && strcmp(gem_task_kind_name(task), series->kind->name) == 0 &&
           (since_us == 0 || clock_us() - since_us < SLOW_MS * INT64_C(1000));
}

/* A claim may have landed though this gem never learnt that it did. */
static bool is_attended_here(const struct dispatcher *dispatcher, gem_object *task)
{
    const struct series *series;

    LIST_FOREACH (series, &dispatcher->running, link) {
        if (series_attends(series, task))
            return true;
    }
    return false;
}

static bool is_attended(const struct dispatcher *dispatcher, gem_object *task, uint64_t *known_alive)
{
    uint64_t gem = task_gem(task);
    bool alive = gem == *known_alive;

    if (gem == dispatcher->gem)
        return is_attended_here(dispatcher, task);
    /* A new stone has none of the old one's locks, and the other gem may not have found it yet. */
    if (task_has_new_stone(task) && clock_ms() - dispatcher->locked_at < RELOCK_GRACE_MS)
        return true;
    if (!alive)
        alive = locks_any_on(dispatcher->session, gem);
    *known_alive = alive ? gem : *known_alive;
    return alive;
}

/* Returns whether the task is set aside. kind is NULL if this gem's code does not declare it. */
static bool recover(gem_object *task, const struct task_kind *kind)
{
    static const char message[] = "its gem died, or lost the stone";

    if (kind == NULL)
        return task_fail_undeclared(task, GEM_TASK_CRASHED, message);
    return !(task_has_new_stone(task) && task_spare(task, kind)) &&
           task_fail(task, kind, GEM_TASK_CRASHED, message);
}

static void recover_orphans(struct dispatcher *dispatcher, gem_object *list)
{
    uint64_t known_alive = 0;

    for (gem_cursor *each = gem_scan(list); has_room(dispatcher) && gem_next(each);) {
        gem_object *task = gem_as_object(gem_cursor_value(each));
        if (is_attended(dispatcher, task, &known_alive))
            continue;

        const char *name = gem_task_kind_name(task);
        const struct task_kind *kind = task_registry_find_kind(dispatcher->registry, name);
        if (task_gem(task) == dispatcher->gem && task_is_in_series(task) && task_spare(task, kind))
            continue;

        bool set_aside = recover(task, kind);
        const char *line = gem_format("task \"%s\" %s lost its gem, and %s", name, gem_task_id(task),
                                      set_aside ? "is set aside" : "is queued again");
        buffer_add(&dispatcher->obituaries, line, strlen(line) + 1);
    }
}

static void forget_old(struct dispatcher *dispatcher, gem_object *list)
{
    for (gem_cursor *each = gem_scan(list);
         has_room(dispatcher) && gem_next(each) && queue_time_at(each) <= gem_now_ms();)
        task_forget(gem_as_object(gem_cursor_value(each)));
}

/* Any gem sweeps every queue, so that tasks are not left running or listed by a gem that never comes back. */
static void sweep(struct dispatcher *dispatcher, gem_object *queue)
{
    recover_orphans(dispatcher, queue_list(queue, GEM_TASK_RUNNING));
    forget_old(dispatcher, queue_list(queue, GEM_TASK_DONE));
    forget_old(dispatcher, queue_list(queue, GEM_TASK_FAILED));
}

/* Visits every queue, including those of kinds that the code no longer declares. */
static void visit_queues(struct dispatcher *dispatcher, void (*visit)(struct dispatcher *, gem_object *queue))
{
    gem_object *queues = queues_of(dispatcher->launch->application);

    for (gem_cursor *each = queues != NULL ? gem_scan(queues) : NULL; each != NULL && gem_next(each);)
        visit(dispatcher, gem_as_object(gem_cursor_value(each)));
}

static void plan_sweep(struct dispatcher *dispatcher, gem_object *queue)
{
    if (gem_size(queue_list(queue, GEM_TASK_RUNNING)) > 0)
        wake_in(dispatcher, SWEEP_MS);
    for (gem_task_state state = GEM_TASK_DONE; state <= GEM_TASK_FAILED; state++) {
        gem_cursor *each = gem_scan(queue_list(queue, state));
        if (gem_next(each)) {
            int64_t left = queue_time_at(each) - gem_now_ms();
            wake_in(dispatcher, left > SWEEP_MS ? left : SWEEP_MS);
        }
    }
}

void sweep_queues(struct dispatcher *dispatcher)
{
    visit_queues(dispatcher, sweep);
}

void sweep_plan_next(struct dispatcher *dispatcher)
{
    visit_queues(dispatcher, plan_sweep);
}

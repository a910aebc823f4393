/* A claim commits before the attempt starts, so an attempt that kills its gem is counted. */
#include "fcgi-worker/tasks/claims.h"

#include <gempool/clock.h>
#include <gempool/event.h>
#include <gempool/object.h>
#include <stdlib.h>

#include "db/core/clock.h"
#include "db/transaction/ahead.h"
#include "fcgi-worker/app/fence.h"
#include "fcgi-worker/app/test_hooks.h"
#include "fcgi-worker/tasks/pause.h"
#include "fcgi-worker/tasks/queue.h"

enum {
    DRAIN_LIMIT_MS = 30000, /* how long a suspect waits for the gem to empty */
    QUICK_US = 1000,        /* handlers that average less run in series */
    CREDIT_LIMIT_US = 40000,
    SHORTEST_LINEUP = 8,
    LOOK_AGAIN_MS = 10,
    LINGER_MS = 35, /* for which a gem takes a series that it saw to be followed by another */
    DEFER_MS = 50   /* how long the task that a series is running keeps other gems from its kind */
};

static bool runs_kind(const struct dispatcher *dispatcher, const struct task_kind *kind)
{
    return kind->options.resource == NULL || test_hook_runs_every_kind() ||
           strcmp(kind->options.resource, dispatcher->launch->port) == 0;
}

static gem_object *list_of(const struct dispatcher *dispatcher, const struct task_kind *kind,
                           gem_task_state state)
{
    return queue_list(queue_find(dispatcher->launch->application, kind->name), state);
}

void claims_watch_queues(const struct dispatcher *dispatcher)
{
    for (size_t i = 0; i < dispatcher->registry->kind_count; i++) {
        if (runs_kind(dispatcher, &dispatcher->registry->kinds[i]))
            gem_watch(list_of(dispatcher, &dispatcher->registry->kinds[i], GEM_TASK_QUEUED));
    }
}

struct census {
    int64_t all;
    int64_t of_kind;
    int64_t next_handler_at; /* by clock_ms: when another attempt that is not forked may start */
    bool alone;
};

static struct census take_census(const struct dispatcher *dispatcher, const struct task_kind *kind)
{
    const struct series_list *const lists[] = {&dispatcher->running, &dispatcher->claimed};
    const struct series *series;
    struct census census = {0};

    for (size_t i = 0; i < 2; i++) {
        LIST_FOREACH (series, lists[i], link) {
            if (series->reaped)
                continue;
            census.all++;
            census.of_kind += series->kind == kind;
            census.alone |= series->alone;
            if (series->kind->options.forked == NULL && series->began + SLOW_MS > census.next_handler_at)
                census.next_handler_at = series->began + SLOW_MS;
        }
    }
    return census;
}

static gem_object *first_due(struct dispatcher *dispatcher, const struct task_kind *kind)
{
    gem_cursor *each = gem_scan(list_of(dispatcher, kind, GEM_TASK_QUEUED));

    if (!gem_next(each))
        return NULL;

    int64_t left = queue_time_at(each) - gem_now_ms();
    gem_object *task = gem_as_object(gem_cursor_value(each));
    gem_cursor_close(each);
    if (left > 0)
        wake_in(dispatcher, left);
    /* After reading the clock, which a test may move as soon as it has held the tasks back. */
    return left > 0 || test_hook_holds_tasks() ? NULL : task;
}

static struct pace *pace_of(const struct dispatcher *dispatcher, const struct task_kind *kind)
{
    return &dispatcher->paces[kind - dispatcher->registry->kinds];
}

/* Each handler earns QUICK_US and pays for its time, so the credit is positive while they average less. */
void claims_note_pace(struct dispatcher *dispatcher, const struct series *series)
{
    struct pace *pace = pace_of(dispatcher, series->kind);
    int64_t gain = (int64_t)series->handled * QUICK_US - series->handler_us;
    int64_t credit = pace->credit_us + (gain > -CREDIT_LIMIT_US / 2 ? gain : -CREDIT_LIMIT_US / 2);

    pace->credit_us = credit > CREDIT_LIMIT_US    ? CREDIT_LIMIT_US
                      : credit < -CREDIT_LIMIT_US ? -CREDIT_LIMIT_US
                                                  : credit;
    /* What is not run of a lineup was read for nothing. */
    pace->lineup_limit = series->done > series->lineup.size / sizeof(gem_object *)
                             ? AHEAD_LIMIT
                             : 2 * series->done + SHORTEST_LINEUP;
}

/* The tasks that are due after the first. */
static struct buffer line_up(struct dispatcher *dispatcher, const struct task_kind *kind)
{
    size_t wanted = pace_of(dispatcher, kind)->lineup_limit;
    gem_cursor *each = gem_scan(list_of(dispatcher, kind, GEM_TASK_QUEUED));
    struct buffer lineup = {.owner = gem_context()};
    int64_t now = gem_now_ms();

    for (size_t i = 0; i < wanted && i < AHEAD_LIMIT && gem_next(each) && queue_time_at(each) <= now; i++) {
        if (i > 0)
            buffer_add(&lineup, &(gem_object *){gem_as_object(gem_cursor_value(each))}, sizeof(gem_object *));
    }
    gem_cursor_close(each);
    return lineup;
}

/*
 * Two series of one kind would conflict at every claim, and one runs quick tasks faster than any number of
 * gems could claim them singly. So a gem leaves the kind to another's series, unless that has met a slow task
 * or has stopped. If the hosts' clocks disagree, the gems only conflict more.
 */
static bool has_series_elsewhere(const struct dispatcher *dispatcher, const struct task_kind *kind)
{
    for (gem_cursor *each = gem_scan(list_of(dispatcher, kind, GEM_TASK_RUNNING)); gem_next(each);) {
        gem_object *task = gem_as_object(gem_cursor_value(each));
        if (llabs(gem_now_ms() - queue_time_at(each)) < DEFER_MS && task_is_in_series(task) &&
            task_gem(task) != dispatcher->gem)
            return true;
    }
    return false;
}

static bool defers(struct dispatcher *dispatcher, const struct task_kind *kind)
{
    struct pace *pace = pace_of(dispatcher, kind);

    if (has_series_elsewhere(dispatcher, kind))
        pace->defers_until = clock_ms() + LINGER_MS;
    return clock_ms() < pace->defers_until;
}

/*
 * A task that kills its gem takes the others in it along. So that they are not set aside with it, a task's
 * last attempt after such a death runs alone.
 */
static bool claim_one(struct dispatcher *dispatcher, const struct task_kind *kind, bool only_suspect)
{
    gem_object *task = runs_kind(dispatcher, kind) ? first_due(dispatcher, kind) : NULL;
    bool suspect = task != NULL && task_is_suspect(task, kind);

    if (task == NULL || (only_suspect && !suspect))
        return false;

    gem_object *pause = pause_allows_claim(dispatcher->launch->application);
    if (pause == NULL) {
        wake_in(dispatcher, FENCE_LOOK_MS);
        return false;
    }

    struct census census = take_census(dispatcher, kind);
    int64_t waited = dispatcher->draining_since != 0 ? clock_ms() - dispatcher->draining_since : 0;
    if (suspect && census.all > 0 && waited < DRAIN_LIMIT_MS) {
        dispatcher->drains = true;
        wake_in(dispatcher, DRAIN_LIMIT_MS - waited);
        return false;
    }
    if (census.alone || census.all >= launch_number(dispatcher->launch, "task-threads") ||
        census.of_kind >= (kind->options.forked != NULL ? kind->options.at_once : 1))
        return false;
    /* Short handlers take turns in one session, where they cannot conflict with each other. */
    if (kind->options.forked == NULL && clock_ms() < census.next_handler_at) {
        wake_in(dispatcher, census.next_handler_at - clock_ms());
        return false;
    }
    if (kind->options.forked == NULL && defers(dispatcher, kind)) {
        dispatcher->defers = true;
        wake_in(dispatcher, LOOK_AGAIN_MS);
        return false;
    }

    bool may_lead =
        kind->options.forked == NULL && pace_of(dispatcher, kind)->credit_us > 0 && task_is_untried(task);
    struct buffer lineup = may_lead ? line_up(dispatcher, kind) : (struct buffer){0};
    struct series *series =
        series_claim(dispatcher->launch, task, kind, (struct claimant){dispatcher->gem, lineup.size > 0});
    buffer_add(&series->lineup, lineup.data, lineup.size);
    series->pause = pause;
    series->alone = suspect && census.all == 0;
    LIST_INSERT_HEAD(&dispatcher->claimed, series, link);
    return true;
}

void claims_make(struct dispatcher *dispatcher)
{
    const struct task_kind *kinds = dispatcher->registry->kinds;
    size_t count = dispatcher->registry->kind_count;
    size_t refusals = 0;

    for (size_t i = 0; i < count && has_room(dispatcher); i++)
        claim_one(dispatcher, &kinds[i], true);
    for (size_t i = dispatcher->first_kind;
         refusals < count && !dispatcher->drains && has_room(dispatcher);) {
        i = (i + 1) % count;
        refusals = claim_one(dispatcher, &kinds[i], false) ? 0 : refusals + 1;
        if (refusals == 0)
            dispatcher->first_kind = i;
    }
}

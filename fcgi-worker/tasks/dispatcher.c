/*
 * Each round is one transaction, made when a queue changes, an attempt ends or a time comes.
 *
 * A claim commits before the attempt starts, so an attempt that kills its gem is counted. It names the gem by
 * an id that no object has, on which the gem holds a lock: when the lock is gone, so is the gem. A gem can be
 * taken for dead wrongly, after losing the stone, and then attempt.c keeps it from committing.
 */
#include "fcgi-worker/tasks/dispatcher.h"

#include <gempool/clock.h>
#include <gempool/event.h>
#include <gempool/log.h>
#include <gempool/object.h>
#include <inttypes.h>

#include "db/core/clock.h"
#include "db/core/log.h"
#include "db/core/wait.h"
#include "fcgi-worker/app/fence.h"
#include "fcgi-worker/app/test_hooks.h"
#include "fcgi-worker/tasks/attempt.h"
#include "fcgi-worker/tasks/pause.h"
#include "fcgi-worker/tasks/queue.h"
#include "fcgi-worker/tasks/rerun.h"
#include "fcgi-worker/tasks/task_threads.h"

enum {
    SWEEP_MS = 1000,        /* the least time between looks for dead gems' tasks, and for old ones */
    HUNG_AFTER_MS = 3000,   /* what an attempt gets to notice its timeout */
    DRAIN_LIMIT_MS = 30000, /* how long a suspect waits for the gem to empty */
    SLOW_MS = 100,          /* how long a handler runs before one of another kind may start beside it */
    TROUBLE_PAUSE_MS = 1000,
    ROUND_SPACE = 2 << 20
};

LIST_HEAD(attempts, attempt);

struct dispatcher {
    const struct launch *launch;
    const struct task_registry *registry;
    gem_session *session;
    gem_session **sessions; /* for attempts that are not forked: room for one of each kind, made as needed */
    uint64_t gem;
    uint64_t locked_in; /* the login in which it locked that id */
    struct attempts running;
    size_t first_kind; /* they take turns at being first */
    int64_t sweep_at;  /* by clock_ms, like the next three */
    int64_t locked_at;
    int64_t draining_since;
    int64_t hung_since;

    /* The round. */
    struct attempts claimed;
    bool sweeps;
    bool drains;
    bool full;        /* there is more to do than one transaction should hold */
    int64_t sleep_ms; /* until the next is needed */
    struct buffer obituaries;
};

static void wake_in(struct dispatcher *dispatcher, int64_t ms)
{
    if (ms < dispatcher->sleep_ms)
        dispatcher->sleep_ms = ms > 0 ? ms : 0;
}

static bool has_room(struct dispatcher *dispatcher)
{
    dispatcher->full = gem_space_used() > ROUND_SPACE;
    return !dispatcher->full;
}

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

static void show_life(struct dispatcher *dispatcher)
{
    gem_session *session = dispatcher->session;
    uint8_t answer;

    if (dispatcher->locked_in == session->link->logins)
        return;
    if (dispatcher->gem == 0) {
        for (size_t i = 0; i < dispatcher->registry->kind_count; i++) {
            if (runs_kind(dispatcher, &dispatcher->registry->kinds[i]))
                gem_watch(list_of(dispatcher, &dispatcher->registry->kinds[i], GEM_TASK_QUEUED));
        }
        gem_abort();
        dispatcher->gem = session_new_id(session);
    }
    locks_ask(transaction_of(session), &dispatcher->gem, 1, GEM_WRITE_LOCK, &answer);
    if (answer != LOCK_GRANTED)
        gem_raise(GEM_ERROR, "another session has the lock that shows this gem to be alive");
    dispatcher->locked_in = session->link->logins;
    dispatcher->locked_at = clock_ms();
}

static bool is_attended(const struct dispatcher *dispatcher, gem_object *task, uint64_t *known_alive)
{
    const struct attempt *attempt;
    uint64_t gem = task_gem(task);
    bool alive = gem == *known_alive;

    /* A claim may have landed though this gem never learnt that it did. */
    if (gem == dispatcher->gem) {
        LIST_FOREACH (attempt, &dispatcher->running, link) {
            if (attempt->task == task && task_is_at(task, attempt->number))
                return true;
        }
        return false;
    }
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
        bool set_aside = recover(task, task_registry_find_kind(dispatcher->registry, name));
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

struct census {
    int64_t all;
    int64_t of_kind;
    int64_t next_handler_at; /* by clock_ms: when another attempt that is not forked may start */
    bool alone;
};

static struct census take_census(const struct dispatcher *dispatcher, const struct task_kind *kind)
{
    const struct attempts *const lists[] = {&dispatcher->running, &dispatcher->claimed};
    const struct attempt *attempt;
    struct census census = {0};

    for (size_t i = 0; i < 2; i++) {
        LIST_FOREACH (attempt, lists[i], link) {
            if (attempt->reaped)
                continue;
            census.all++;
            census.of_kind += attempt->kind == kind;
            census.alone |= attempt->alone;
            if (attempt->kind->options.forked == NULL && attempt->began + SLOW_MS > census.next_handler_at)
                census.next_handler_at = attempt->began + SLOW_MS;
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
    if (!pause_allows_claim(dispatcher->launch->application)) {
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

    struct attempt *attempt = attempt_claim(task, kind, dispatcher->gem);
    attempt->began = clock_ms();
    attempt->alone = suspect && census.all == 0;
    LIST_INSERT_HEAD(&dispatcher->claimed, attempt, link);
    return true;
}

static void claim(struct dispatcher *dispatcher)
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

static void drop_claims(struct dispatcher *dispatcher)
{
    for (struct attempt *attempt; (attempt = LIST_FIRST(&dispatcher->claimed)) != NULL;) {
        LIST_REMOVE(attempt, link);
        talloc_free(attempt);
    }
}

static void make_round(void *data)
{
    struct dispatcher *dispatcher = data;
    struct attempt *attempt;

    drop_claims(dispatcher);
    buffer_clear(&dispatcher->obituaries);
    show_life(dispatcher);
    dispatcher->sleep_ms = INT64_MAX;
    dispatcher->full = dispatcher->drains = false;
    dispatcher->sweeps = clock_ms() >= dispatcher->sweep_at;
    LIST_FOREACH (attempt, &dispatcher->running, link) {
        attempt->recording = attempt->set_aside = false;
        if ((attempt->reaped || attempt->hung) && !attempt->recorded && has_room(dispatcher))
            attempt_record_ending(attempt);
    }
    if (gem_stopping() || dispatcher->hung_since != 0)
        return;
    if (dispatcher->sweeps)
        visit_queues(dispatcher, sweep);
    if (fence_is_closed())
        wake_in(dispatcher, FENCE_LOOK_MS);
    else
        claim(dispatcher);
    if (dispatcher->sweeps)
        visit_queues(dispatcher, plan_sweep);
    else
        wake_in(dispatcher, dispatcher->sweep_at - clock_ms());
}

static void run_attempt(void *data)
{
    attempt_run(data);
    task_threads_wake();
}

static bool is_in_use(const struct dispatcher *dispatcher, const gem_session *session)
{
    const struct attempt *attempt;

    LIST_FOREACH (attempt, &dispatcher->running, link) {
        if (!attempt->reaped && attempt->session == session)
            return true;
    }
    return false;
}

static gem_session *idle_session(struct dispatcher *dispatcher)
{
    gem_session **session = dispatcher->sessions;

    while (*session != NULL && is_in_use(dispatcher, *session))
        session++;
    if (*session == NULL)
        *session = task_threads_new_session("tasks", FOR_APPLICATION);
    return *session;
}

static void start(struct dispatcher *dispatcher, struct attempt *attempt)
{
    int64_t timeout_ms = attempt->kind->options.timeout_ms;
    bool timed = timeout_ms > 0 && !launch_switch(dispatcher->launch, "interactive");

    LIST_REMOVE(attempt, link);
    LIST_INSERT_HEAD(&dispatcher->running, attempt, link);
    test_hook_task_begun();
    attempt->session = attempt->kind->options.forked == NULL ? idle_session(dispatcher) : NULL;
    attempt->deadline = timed ? clock_ms() + timeout_ms : NO_DEADLINE;
    if (!task_threads_start(run_attempt, attempt)) {
        attempt->failure = (gem_exception){.class_name = GEM_ERROR, .message = "no thread could be started"};
        attempt->over = true;
        wake_in(dispatcher, 0);
    }
}

static void act_on_round(struct dispatcher *dispatcher)
{
    const struct buffer *obituaries = &dispatcher->obituaries;
    struct attempt *attempt;
    struct attempt *next;

    for (size_t at = 0; at < obituaries->size; at += strlen((char *)obituaries->data + at) + 1)
        gem_log(GEM_LOG_ERROR, "%s", (char *)obituaries->data + at);
    LIST_FOREACH_SAFE (attempt, &dispatcher->running, link, next) {
        if (attempt->set_aside)
            gem_log(GEM_LOG_ERROR, "task \"%s\" %s is set aside, after attempt %" PRId64, attempt->kind->name,
                    attempt->id, attempt->number);
        attempt->recorded |= attempt->recording;
        if (attempt->recorded && attempt->reaped) {
            LIST_REMOVE(attempt, link);
            talloc_free(attempt);
        }
    }
    while ((attempt = LIST_FIRST(&dispatcher->claimed)) != NULL)
        start(dispatcher, attempt);
    if (dispatcher->full)
        wake_in(dispatcher, 0);
    else if (dispatcher->sweeps)
        dispatcher->sweep_at = clock_ms() + SWEEP_MS;
    if (!dispatcher->drains || dispatcher->draining_since == 0)
        dispatcher->draining_since = dispatcher->drains ? clock_ms() : 0;
}

static void take_round(void *data)
{
    struct dispatcher *dispatcher = data;

    task_threads_connect(dispatcher->session);
    gem_dispatch_events(0);
    rerun_until_committed(dispatcher->session, NULL, make_round, dispatcher);
    act_on_round(dispatcher);
}

static void look_at_attempts(struct dispatcher *dispatcher)
{
    int64_t now = clock_ms();
    struct attempt *attempt;
    bool any_hung = false;

    LIST_FOREACH (attempt, &dispatcher->running, link) {
        attempt->reaped = attempt->over;
        if (attempt->reaped || now < attempt->deadline)
            continue;
        /* Counted from now, since the whole gem may have been frozen past the deadline. */
        if (attempt->found_overdue == 0)
            attempt->found_overdue = now;
        if (!attempt->hung && now - attempt->found_overdue >= HUNG_AFTER_MS) {
            attempt_report_hang(attempt);
            attempt->hung = true;
        }
        any_hung |= attempt->hung;
    }
    if (!any_hung || dispatcher->hung_since == 0)
        dispatcher->hung_since = any_hung ? now : 0;
}

/* A thread cannot be killed, so the only way to be rid of a hung one is to be replaced. */
static void watch_deadlines(struct dispatcher *dispatcher)
{
    int64_t now = clock_ms();
    const struct attempt *attempt;
    bool only_hung = true;

    LIST_FOREACH (attempt, &dispatcher->running, link) {
        only_hung &= attempt->hung && attempt->recorded;
        if (!attempt->hung && attempt->found_overdue != 0)
            wake_in(dispatcher, attempt->found_overdue + HUNG_AFTER_MS - now);
        else if (!attempt->hung && attempt->deadline != NO_DEADLINE)
            wake_in(dispatcher, attempt->deadline - now);
    }
    if (dispatcher->hung_since == 0)
        return;

    int64_t left = dispatcher->hung_since + launch_number(dispatcher->launch, "stop-timeout") - now;
    if (only_hung || left <= 0)
        log_fatal("ending, to be rid of a task that hangs");
    wake_in(dispatcher, left);
}

/* With no stone to tell, what became of them is left for another gem to find. */
static void abandon_ended(struct dispatcher *dispatcher)
{
    struct attempt *attempt;
    struct attempt *next;

    LIST_FOREACH_SAFE (attempt, &dispatcher->running, link, next) {
        if (attempt->reaped) {
            LIST_REMOVE(attempt, link);
            talloc_free(attempt);
        }
    }
}

void dispatcher_run(gem_app *app)
{
    struct dispatcher dispatcher = {.launch = app->launch,
                                    .registry = app->task_registry,
                                    .session = task_threads_new_session("dispatcher", FOR_BOOKKEEPING)};

    dispatcher.sessions =
        must(talloc_zero_array(dispatcher.session, gem_session *, dispatcher.registry->kind_count));
    dispatcher.obituaries.owner = dispatcher.session;
    for (;;) {
        look_at_attempts(&dispatcher);

        const gem_exception *trouble = gem_guard(take_round, NULL, &dispatcher);
        if (trouble != NULL) {
            exception_log(trouble, "looking after the task queues");
            drop_claims(&dispatcher);
            dispatcher.sleep_ms = TROUBLE_PAUSE_MS;
            if (gem_stopping())
                abandon_ended(&dispatcher);
        }
        watch_deadlines(&dispatcher);
        if (gem_stopping() && LIST_EMPTY(&dispatcher.running))
            break;
        task_threads_sleep(trouble == NULL ? link_descriptor(dispatcher.session->link) : -1,
                           dispatcher.sleep_ms);
    }
    for (size_t i = 0; i < dispatcher.registry->kind_count; i++)
        gem_logout(dispatcher.sessions[i]);
    gem_logout(dispatcher.session);
}

/* Each round is one transaction, made when a queue changes, a series ends or a time comes. */
#include "fcgi-worker/tasks/dispatcher.h"

#include <gempool/event.h>
#include <gempool/log.h>
#include <inttypes.h>

#include "db/core/clock.h"
#include "db/core/log.h"
#include "fcgi-worker/app/fence.h"
#include "fcgi-worker/tasks/claims.h"
#include "fcgi-worker/tasks/hangs.h"
#include "fcgi-worker/tasks/rerun.h"
#include "fcgi-worker/tasks/sweep.h"
#include "fcgi-worker/tasks/task_threads.h"

enum {
    TROUBLE_PAUSE_MS = 1000
};

static void show_life(struct dispatcher *dispatcher)
{
    gem_session *session = dispatcher->session;
    uint8_t answer;

    if (dispatcher->locked_in == session->link->logins)
        return;
    if (dispatcher->gem == 0) {
        claims_watch_queues(dispatcher);
        gem_abort();
        dispatcher->gem = session_new_id(session);
    }
    locks_ask(transaction_of(session), &dispatcher->gem, 1, GEM_WRITE_LOCK, &answer);
    if (answer != LOCK_GRANTED)
        gem_raise(GEM_ERROR, "another session has the lock that shows this gem to be alive");
    dispatcher->locked_in = session->link->logins;
    dispatcher->locked_at = clock_ms();
}

static void drop_claims(struct dispatcher *dispatcher)
{
    for (struct series *series; (series = LIST_FIRST(&dispatcher->claimed)) != NULL;) {
        LIST_REMOVE(series, link);
        talloc_free(series);
    }
}

static void make_round(void *data)
{
    struct dispatcher *dispatcher = data;
    struct series *series;

    drop_claims(dispatcher);
    buffer_clear(&dispatcher->obituaries);
    show_life(dispatcher);
    dispatcher->sleep_ms = INT64_MAX;
    dispatcher->full = dispatcher->drains = dispatcher->defers = false;
    dispatcher->sweeps = clock_ms() >= dispatcher->sweep_at;
    LIST_FOREACH (series, &dispatcher->running, link) {
        series->recording = (series->reaped || series->hung) && !series->recorded && has_room(dispatcher);
        series->set_aside = series->recording && attempt_record_ending(series->seen, series->reaped);
    }
    if (gem_stopping() || dispatcher->hung_since != 0)
        return;
    if (dispatcher->sweeps)
        sweep_queues(dispatcher);
    if (fence_is_closed())
        wake_in(dispatcher, FENCE_LOOK_MS);
    else
        claims_make(dispatcher);
    if (dispatcher->sweeps)
        sweep_plan_next(dispatcher);
    else
        wake_in(dispatcher, dispatcher->sweep_at - clock_ms());
}

static bool is_in_use(const struct dispatcher *dispatcher, const gem_session *session)
{
    const struct series *series;

    LIST_FOREACH (series, &dispatcher->running, link) {
        if (!series->reaped && series->session == session)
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

static void start(struct dispatcher *dispatcher, struct series *series)
{
    LIST_REMOVE(series, link);
    LIST_INSERT_HEAD(&dispatcher->running, series, link);
    series->session = series->kind->options.forked == NULL ? idle_session(dispatcher) : NULL;
    series->began = clock_ms();
    series_start(series);
}

static void act_on_round(struct dispatcher *dispatcher)
{
    const struct buffer *obituaries = &dispatcher->obituaries;
    struct series *series;
    struct series *next;

    for (size_t at = 0; at < obituaries->size; at += strlen((char *)obituaries->data + at) + 1)
        gem_log(GEM_LOG_ERROR, "%s", (char *)obituaries->data + at);
    LIST_FOREACH_SAFE (series, &dispatcher->running, link, next) {
        if (series->set_aside)
            gem_log(GEM_LOG_ERROR, "task \"%s\" %s is set aside, after attempt %" PRId64, series->kind->name,
                    series->seen->id, series->seen->number);
        series->recorded |= series->recording;
        if (series->recorded && series->reaped) {
            LIST_REMOVE(series, link);
            talloc_free(series);
        }
    }
    while ((series = LIST_FIRST(&dispatcher->claimed)) != NULL)
        start(dispatcher, series);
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

static void note_paces(struct dispatcher *dispatcher)
{
    struct series *series;

    LIST_FOREACH (series, &dispatcher->running, link) {
        if (series->reaped && !series->paced)
            claims_note_pace(dispatcher, series);
        series->paced = series->reaped;
    }
}

/* With no stone to tell, what became of them is left for another gem to find. */
static void abandon_ended(struct dispatcher *dispatcher)
{
    struct series *series;
    struct series *next;

    LIST_FOREACH_SAFE (series, &dispatcher->running, link, next) {
        if (series->reaped) {
            LIST_REMOVE(series, link);
            talloc_free(series);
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
    dispatcher.paces =
        must(talloc_zero_array(dispatcher.session, struct pace, dispatcher.registry->kind_count));
    dispatcher.obituaries.owner = dispatcher.session;
    for (;;) {
        hangs_look(&dispatcher);
        note_paces(&dispatcher);

        const gem_exception *trouble = gem_guard(take_round, NULL, &dispatcher);
        if (trouble != NULL) {
            exception_log(trouble, "looking after the task queues");
            drop_claims(&dispatcher);
            dispatcher.sleep_ms = TROUBLE_PAUSE_MS;
            if (gem_stopping())
                abandon_ended(&dispatcher);
        }
        hangs_watch_deadlines(&dispatcher);
        if (gem_stopping() && LIST_EMPTY(&dispatcher.running))
            break;
        /* A series changes its queue at every flush, and that is no news to a gem that is leaving it alone.
         */
        task_threads_sleep(trouble == NULL && !dispatcher.defers ? link_descriptor(dispatcher.session->link)
                                                                 : -1,
                           dispatcher.sleep_ms);
    }
    for (size_t i = 0; i < dispatcher.registry->kind_count; i++)
        gem_logout(dispatcher.sessions[i]);
    gem_logout(dispatcher.session);
}

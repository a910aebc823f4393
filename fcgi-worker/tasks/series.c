/* Runs a series on its thread, and goes back to the first task whose commit did not land. */
#include "fcgi-worker/tasks/series.h"

#include "db/core/clock.h"
#include "db/core/gauges.h"
#include "db/core/log.h"
#include "db/core/wait.h"
#include "db/transaction/ahead.h"
#include "fcgi-worker/app/test_hooks.h"
#include "fcgi-worker/log/report.h"
#include "fcgi-worker/tasks/pause.h"
#include "fcgi-worker/tasks/queue.h"
#include "fcgi-worker/tasks/task_threads.h"

/* Keeps a thread from ending while it is being asked for its stack. */
static pthread_mutex_t ending = PTHREAD_MUTEX_INITIALIZER;

struct series *series_claim(const struct launch *launch, gem_object *task, const struct task_kind *kind,
                            struct claimant claimant)
{
    struct attempt *first = attempt_claim(NULL, task, kind, claimant);
    struct series *series = must(talloc_zero(NULL, struct series));

    series->launch = launch;
    series->kind = kind;
    series->began = clock_ms();
    series->lineup.owner = series;
    series->seen = talloc_steal(series, first);
    series->current = first;
    return series;
}

/* A task that has been tried before ends the series, and so keeps its place in the order. */
static struct attempt *claim_next(void *data)
{
    struct series *series = data;
    gem_object *const *lineup = (gem_object *const *)series->lineup.data;

    if (series->handled == series->lineup.size / sizeof *lineup || clock_ms() - series->began >= SERIES_MS ||
        gem_stopping() || test_hook_holds_tasks())
        return NULL;

    gem_object *task = lineup[series->handled];
    if (!task_fits(task) || !task_is_untried(task) || !pause_still_allows_claim(series->pause))
        return NULL;
    return attempt_claim(series, task, series->kind, (struct claimant){series->current->gem, true});
}

static void set_deadline(struct series *series)
{
    int64_t timeout_ms = series->kind->options.timeout_ms;
    bool timed = timeout_ms > 0 && !launch_switch(series->launch, "interactive");

    series->deadline = timed ? clock_ms() + timeout_ms : NO_DEADLINE;
}

static void run_one(struct series *series, struct attempt *attempt)
{
    set_deadline(series);
    series->current = attempt;
    attempt->session = series->session;
    attempt->deadline = series->deadline;
    attempt->claim_next = series->lineup.size > 0 && !attempt->is_rerun ? claim_next : NULL;
    attempt->claim_data = series;
    test_hook_tasks_begun(1);
    attempt_run(attempt);
    series->handled++;
    series->handler_us += attempt->handler_us;
}

/*
 * The commits before this attempt's have landed, so its task is the one that is running. It commits in the
 * usual way now, under the retry policy (invariant 6). The runs that came after it count for nothing.
 */
static void go_back_to(struct series *series, struct attempt *attempt, uint64_t lost_id)
{
    if (lost_id != 0)
        report_rerun(series->kind->name, lost_id);
    test_hook_tasks_begun(-(int64_t)(series->handled - series->done));
    attempt->is_rerun = true;
    run_one(series, attempt);
}

/*
 * If it cannot go back, because the stone has not said what landed or the time is up, a task may be left
 * running. The dispatcher's sweep queues that one again.
 */
static void run_attempts(struct series *series)
{
    struct attempt *first = series->current;

    run_one(series, first);
    if (series->lineup.size == 0)
        return;
    while (ahead_is_open(series->session))
        run_one(series, series->current->next);

    const struct attempt *last = series->current;
    struct ahead_outcome outcome = ahead_end(series->session);
    struct attempt *running = first;
    for (; series->done < outcome.landed; series->done++)
        running = running->next;

    bool has_ended = running == last && last->ending != ATTEMPT_SENT_AHEAD;
    if (running != NULL && !has_ended && outcome.rest_failed && !last->timed_out)
        go_back_to(series, running, outcome.lost_id);
}

static void run_series(void *data)
{
    struct series *series = data;

    series->thread = pthread_self();
    series->started = true;
    run_attempts(series);
    series->done += series->current->ending == ATTEMPT_COMMITTED;
    gauge_add(&gauges->tasks_done, (int64_t)series->done);
    gauge_add(&gauges->tasks_failed, series->current->ending == ATTEMPT_FAILED);
    pthread_mutex_lock(&ending);
    series->over = true;
    pthread_mutex_unlock(&ending);
    task_threads_wake();
}

void series_start(struct series *series)
{
    set_deadline(series);
    if (task_threads_start(run_series, series))
        return;
    series->current->failure =
        (gem_exception){.class_name = GEM_ERROR, .message = "no thread could be started"};
    series->over = true;
    task_threads_wake();
}

void series_report_hang(const struct series *series)
{
    char where[256];

    attempt_describe(series->seen, where, sizeof where);
    pthread_mutex_lock(&ending);
    if (series->started && !series->over)
        report_thread(series->thread, GEM_LOG_FATAL, where,
                      "it hangs past its timeout, so the gem will end once its other tasks have");
    pthread_mutex_unlock(&ending);
}

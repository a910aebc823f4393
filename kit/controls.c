/*
 * Controls the gems under test through the file that they share: the clock, tasks, periodic jobs and reruns.
 */
#include <gempool/object.h>
#include <poll.h>

#include "db/core/clock.h"
#include "db/objects/system_objects.h"
#include "fcgi-worker/tasks/queue.h"
#include "kit/kit.h"

#define LATEST_MS ((int64_t)253402300800000) /* the year 10000 */
#define SEE_LOG "gem_test_log shows what the gems have done"

enum {
    RERUN_LIMIT = 50, /* with room for real conflicts in the runs that a task is allowed */
    LOOK_AGAIN_MS = 2
};

int64_t gem_test_now_ms(gem_test *test)
{
    kit_require(test != NULL, __func__);
    return test->controls->now_ms;
}

void gem_test_set_clock(gem_test *test, int64_t time_ms)
{
    kit_require(test != NULL, __func__);
    if (time_ms < 0 || time_ms >= LATEST_MS)
        gem_raise(GEM_RANGE_ERROR, "the clock runs from 1970 to 9999, in milliseconds");
    test->controls->now_ms = time_ms;
}

void gem_test_advance_clock(gem_test *test, int64_t ms)
{
    kit_require(test != NULL, __func__);
    if (ms < 0)
        gem_raise_hint(GEM_RANGE_ERROR, "use gem_test_set_clock", "the clock cannot be advanced backwards");
    gem_test_set_clock(test, ms < LATEST_MS ? test->controls->now_ms + ms : LATEST_MS);
}

void gem_test_force_reruns(gem_test *test, int count)
{
    kit_require(test != NULL, __func__);
    if (count < 0 || count > RERUN_LIMIT)
        gem_raise(GEM_RANGE_ERROR, "from 0 to %d reruns can be forced, not %d", RERUN_LIMIT, count);
    test->controls->reruns = count;
}

void gem_test_release_tasks(gem_test *test, bool released)
{
    kit_require(test != NULL, __func__);
    test->controls->tasks_released = released;
}

struct drain {
    gem_test *test;
    bool was_released;
    gem_session *caller;
    gem_session *watcher; /* so that the caller's transaction is left alone */
};

static bool is_busy(gem_object *queue, int64_t now_ms)
{
    gem_cursor *queued = gem_scan(queue_list(queue, GEM_TASK_QUEUED));
    bool due = gem_next(queued) && queue_time_at(queued) <= now_ms;

    return due || gem_size(queue_list(queue, GEM_TASK_RUNNING)) > 0;
}

/* The queue of a kind that has a task due or running, or NULL. */
static gem_object *busy_queue(int64_t now_ms)
{
    for (gem_cursor *applications = gem_scan(all_system_objects()); gem_next(applications);) {
        gem_object *queues = queues_of(gem_as_string(gem_cursor_key(applications)));
        for (gem_cursor *each = queues != NULL ? gem_scan(queues) : NULL; each != NULL && gem_next(each);) {
            gem_object *queue = gem_as_object(gem_cursor_value(each));
            if (is_busy(queue, now_ms))
                return queue;
        }
    }
    return NULL;
}

static void drain_queues(void *data)
{
    struct drain *drain = data;
    int64_t until = clock_ms() + PATIENCE_MS;

    drain->watcher = gem_login(drain->test->home);
    drain->test->controls->tasks_released = true;
    for (gem_object *queue; (queue = busy_queue(drain->test->controls->now_ms)) != NULL; gem_abort()) {
        if (clock_ms() > until)
            gem_raise_hint(GEM_ERROR, SEE_LOG, "tasks of the kind \"%s\" are still due or running",
                           gem_get_string(queue, "kind"));
        poll(NULL, 0, LOOK_AGAIN_MS);
    }
}

static void end_drain(void *data)
{
    const struct drain *drain = data;

    drain->test->controls->tasks_released = drain->was_released;
    gem_logout(drain->watcher);
    gem_use(drain->caller);
}

int64_t gem_test_run_tasks(gem_test *test)
{
    kit_require(test != NULL, __func__);

    int64_t before = test->controls->attempts_begun;
    gem_ensure(drain_queues, end_drain,
               &(struct drain){
                   .test = test, .was_released = test->controls->tasks_released, .caller = gem_use(NULL)});
    return test->controls->attempts_begun - before;
}

int64_t gem_test_run_jobs(gem_test *test)
{
    kit_require(test != NULL, __func__);

    int64_t before = test->controls->jobs_begun;
    int64_t round = ++test->controls->job_rounds_asked;

    for (int64_t until = clock_ms() + PATIENCE_MS; test->controls->job_rounds_done < round;) {
        if (clock_ms() > until)
            gem_raise_hint(GEM_ERROR, SEE_LOG, "the periodic jobs have not ended");
        poll(NULL, 0, LOOK_AGAIN_MS);
    }
    return test->controls->jobs_begun - before;
}

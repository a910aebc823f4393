/*
 * gem_wait_for_tasks. It watches all the tasks at once, and notes how each ends as soon as it does, because
 * an ended task may be forgotten and collected long before the last one ends.
 */
#include <gempool/event.h>
#include <gempool/object.h>
#include <gempool/service.h>
#include <poll.h>

#include "db/core/clock.h"
#include "db/core/log.h"
#include "db/core/value.h"
#include "db/session/events.h"
#include "db/transaction/transaction.h"
#include "fcgi-worker/faults/transact.h"
#include "fcgi-worker/tasks/queue.h"
#include "fcgi-worker/tasks/task_threads.h"

#define LONGEST_WAIT_MS ((int64_t)1 << 60)

struct wait {
    int64_t until;
    gem_session *caller;
    gem_session *watcher;    /* so that the caller's own notify set and handlers are left alone */
    struct keymap unended;   /* by id */
    struct buffer unwatched; /* ids */
    struct buffer changed;   /* ids of those to look at */
    gem_wait_outcome outcome;
};

static void note_changes(gem_object *const *tasks, size_t count, void *data)
{
    struct wait *wait = data;

    for (size_t i = 0; i < count; i++)
        buffer_add(&wait->changed, &(uint64_t){id_of(tasks[i])}, sizeof(uint64_t));
}

static void watch_all(struct wait *wait)
{
    while (wait->unwatched.size > 0) {
        size_t count = wait->unwatched.size / sizeof(uint64_t);
        size_t rest = count > ID_LIST_LIMIT ? count - ID_LIST_LIMIT : 0;
        events_watch(wait->watcher, (const uint64_t *)wait->unwatched.data + rest, count - rest, true);
        wait->unwatched.size = rest * sizeof(uint64_t);
    }
}

/* A task that was collected before it was seen to end counts as failed: nothing shows that it succeeded. */
static void look_at(struct wait *wait, uint64_t id)
{
    struct keynode *unended = keymap_find(&wait->unended, key_of(id));
    gem_object *task = unended != NULL ? gem_find(id) : NULL;

    if (unended == NULL || (task != NULL && !task_has_ended(task)))
        return;
    if (task == NULL || gem_task_state_of(task) == GEM_TASK_FAILED) {
        bool crashed = task != NULL && strcmp(gem_task_error(task), GEM_TASK_CRASHED) == 0;
        wait->outcome = crashed || wait->outcome == GEM_WAIT_CRASHED ? GEM_WAIT_CRASHED : GEM_WAIT_FAILED;
    }
    keymap_delete(&wait->unended, unended);
}

static void look(void *data)
{
    struct wait *wait = data;

    gem_dispatch_events(0);
    watch_all(wait);
    gem_begin();
    for (size_t i = 0; i < wait->changed.size / sizeof(uint64_t); i++)
        look_at(wait, ((const uint64_t *)wait->changed.data)[i]);
    buffer_clear(&wait->changed);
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
    gem_on_change(note_changes, wait);
    for (;;) {
        if (gem_guard(look, transact_on_view_lost, wait) != NULL)
            continue;

        int64_t left = wait->until - clock_ms();
        if (wait->unended.count == 0 || left <= 0 || gem_stopping())
            return;

        struct pollfd either[] = {{gem_event_fd(), POLLIN, 0}, {task_threads_stop_fd(), POLLIN, 0}};
        poll(either, 2, left < INT32_MAX ? (int)left : INT32_MAX);
    }
}

static void stop_watching(void *data)
{
    struct wait *wait = data;

    gem_logout(wait->watcher);
    gem_use(wait->caller);
    if (wait->unended.count > 0)
        wait->outcome = GEM_WAIT_TIMED_OUT;
    keymap_clear(&wait->unended, NULL);
    talloc_free(wait->unwatched.data);
    talloc_free(wait->changed.data);
}

gem_wait_outcome gem_wait_for_tasks(gem_object *const *tasks, size_t count, int64_t timeout_ms)
{
    struct wait wait = {.caller = session_plain("gem_wait_for_tasks")};

    if (gem_current_task() != NULL)
        gem_raise_hint(GEM_USAGE_ERROR, "have the last of them submit what follows",
                       "a task cannot wait for tasks, which may be waiting for it");
    if ((tasks == NULL && count > 0) || timeout_ms < 0)
        gem_raise(GEM_USAGE_ERROR, "gem_wait_for_tasks needs tasks, and a timeout that is not negative");
    for (size_t i = 0; i < count; i++)
        task_checked(tasks[i]);

    /* The list may be in temporary object space, which the commit empties. */
    for (size_t i = 0; i < count; i++) {
        if (keymap_find(&wait.unended, key_of(id_of(tasks[i]))) == NULL)
            keymap_add(&wait.unended, key_of(id_of(tasks[i])), sizeof(struct keynode));
    }
    note_changes(tasks, count, &wait);
    buffer_add(&wait.unwatched, wait.changed.data, wait.changed.size);
    wait.until = clock_ms() + (timeout_ms < LONGEST_WAIT_MS ? timeout_ms : LONGEST_WAIT_MS);
    gem_ensure(commit_and_watch, stop_watching, &wait);
    gem_abort_all();
    return wait.outcome;
}

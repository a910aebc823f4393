/*
 * Stores the pause of an application's tasks. It is kept apart from the migration fence, because a change to
 * that would make the commits of the running forked steps conflict.
 */
#include "fcgi-worker/tasks/pause.h"

#include <gempool/conflict.h>
#include <gempool/object.h>

#include "db/objects/system_objects.h"
#include "db/transaction/transaction.h"
#include "fcgi-worker/tasks/queue.h"

#define PAUSE "task pause"

static gem_object *new_pause(void)
{
    return gem_new_object("gempool.TaskPause");
}

void pause_set_holder(const char *application, uint64_t holder)
{
    gem_set(system_object(application, PAUSE, new_pause), "holder", holder);
}

uint64_t pause_holder(const char *application)
{
    gem_object *pause = system_object(application, PAUSE, NULL);
    uint64_t holder = pause != NULL ? (uint64_t)gem_get_int_or(pause, "holder", 0) : 0;

    return holder != 0 && locks_any_on(session_current(), holder) ? holder : 0;
}

gem_object *pause_allows_claim(const char *application)
{
    if (pause_holder(application) != 0)
        return NULL;

    gem_object *pause = system_object(application, PAUSE, new_pause);
    /* A holder that has gone would cost every later claim a question to the stone. */
    if (gem_get_int_or(pause, "holder", 0) != 0)
        gem_set(pause, "holder", 0);
    gem_read_strongly(pause);
    return pause;
}

bool pause_still_allows_claim(gem_object *pause)
{
    gem_read_strongly(pause);
    return gem_get_int_or(pause, "holder", 0) == 0;
}

bool pause_has_forked_work(const char *application, bool new_stone_grace)
{
    for (gem_cursor *queues = gem_scan(queues_of(application)); gem_next(queues);) {
        gem_object *running = queue_list(gem_as_object(gem_cursor_value(queues)), GEM_TASK_RUNNING);
        for (gem_cursor *each = gem_scan(running); gem_next(each);) {
            gem_object *task = gem_as_object(gem_cursor_value(each));
            if (task_has_forked_step(task) && ((new_stone_grace && task_has_new_stone(task)) ||
                                               locks_any_on(session_current(), task_gem(task))))
                return true;
        }
    }
    return false;
}

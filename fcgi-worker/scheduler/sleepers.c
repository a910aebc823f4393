/* Keeps the session's notify set to the objects that are waited for. There is at most a sleeper for each
 * connection. */
#include "fcgi-worker/scheduler/sleepers.h"

#include "db/core/clock.h"
#include "db/core/log.h"
#include "db/session/events.h"

enum {
    CHECK_MS = 20
};

struct sleepers {
    gem_session *session;
    struct timer *timeouts;
    LIST_HEAD(, sleeper) all;
};

static void check_timeouts(void *data)
{
    struct sleepers *sleepers = data;
    int64_t now = clock_ms();
    struct sleeper *sleeper;
    struct sleeper *next;

    LIST_FOREACH_SAFE (sleeper, &sleepers->all, link, next) {
        if (!sleeper->timed_out && sleeper->until <= now) {
            sleeper->timed_out = true;
            sleeper->wake(sleeper, true);
        }
    }
    if (!LIST_EMPTY(&sleepers->all))
        timer_start(sleepers->timeouts, CHECK_MS);
}

struct sleepers *sleepers_new(TALLOC_CTX *owner, struct loop *loop, gem_session *session)
{
    struct sleepers *sleepers = must(talloc_zero(owner, struct sleepers));

    sleepers->session = session;
    sleepers->timeouts = loop_timer(sleepers, loop, check_timeouts, sleepers);
    return sleepers;
}

static bool is_awaited(const struct sleepers *sleepers, uint64_t id)
{
    const struct sleeper *sleeper;

    LIST_FOREACH (sleeper, &sleepers->all, link) {
        if (sleeper->id == id)
            return true;
    }
    return false;
}

void sleepers_add(struct sleepers *sleepers, struct sleeper *sleeper)
{
    if (!is_awaited(sleepers, sleeper->id))
        events_watch(sleepers->session, &sleeper->id, 1, true);
    sleeper->timed_out = false;
    LIST_INSERT_HEAD(&sleepers->all, sleeper, link);
    if (!timer_running(sleepers->timeouts))
        timer_start(sleepers->timeouts, CHECK_MS);
}

void sleepers_remove(struct sleepers *sleepers, struct sleeper *sleeper)
{
    LIST_REMOVE(sleeper, link);
    if (!is_awaited(sleepers, sleeper->id))
        events_watch(sleepers->session, &sleeper->id, 1, false);
}

static void wake_for(void *data, uint64_t id)
{
    struct sleepers *sleepers = data;
    struct sleeper *sleeper;
    struct sleeper *next;

    LIST_FOREACH_SAFE (sleeper, &sleepers->all, link, next) {
        if (sleeper->id == id && !sleeper->timed_out)
            sleeper->wake(sleeper, false);
    }
}

void sleepers_take_changes(struct sleepers *sleepers)
{
    events_take_changes(sleepers->session, wake_for, sleepers);
}

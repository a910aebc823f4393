/* An attempt is told of its timeout at its next library call. One that makes none in time is hung. */
#include "fcgi-worker/tasks/hangs.h"

#include "db/core/clock.h"
#include "db/core/log.h"
#include "db/core/wait.h"

enum {
    HUNG_AFTER_MS = 3000 /* what an attempt gets to notice its timeout */
};

void hangs_look(struct dispatcher *dispatcher)
{
    int64_t now = clock_ms();
    struct series *series;
    bool any_hung = false;

    LIST_FOREACH (series, &dispatcher->running, link) {
        series->reaped = series->over;
        /* What is recorded of a hung series is the attempt that hung. */
        if (!series->hung)
            series->seen = series->current;
        if (series->reaped || now < series->deadline) {
            series->found_overdue = 0;
            continue;
        }
        /* Counted from now, since the whole gem may have been frozen past the deadline. */
        if (series->found_overdue == 0)
            series->found_overdue = now;
        if (!series->hung && now - series->found_overdue >= HUNG_AFTER_MS) {
            series_report_hang(series);
            series->hung = true;
        }
        any_hung |= series->hung;
    }
    if (!any_hung || dispatcher->hung_since == 0)
        dispatcher->hung_since = any_hung ? now : 0;
}

/* A thread cannot be killed, so the only way to be rid of a hung one is to be replaced. */
void hangs_watch_deadlines(struct dispatcher *dispatcher)
{
    int64_t now = clock_ms();
    const struct series *series;
    bool only_hung = true;

    LIST_FOREACH (series, &dispatcher->running, link) {
        only_hung &= series->hung && series->recorded;
        if (!series->hung && series->found_overdue != 0)
            wake_in(dispatcher, series->found_overdue + HUNG_AFTER_MS - now);
        else if (!series->hung && series->deadline != NO_DEADLINE)
            wake_in(dispatcher, series->deadline - now);
    }
    if (dispatcher->hung_since == 0)
        return;

    int64_t left = dispatcher->hung_since + launch_number(dispatcher->launch, "stop-timeout") - now;
    if (only_hung || left <= 0)
        log_fatal("ending, to be rid of a task that hangs");
    wake_in(dispatcher, left);
}

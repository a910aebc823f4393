/*
 * A gem that wakes on the web server's core pushes it aside, serves one request and sleeps again. Under
 * SCHED_BATCH it waits until the web server has sent several, and both do less work for each. But it waits
 * for any other busy process too, so it is SCHED_BATCH only while requests come fast enough to gain by that.
 */
#include "fcgi-worker/gem/pace.h"

#include <sched.h>

enum {
    PERIOD_MS = 100,
    BRISK_PER_MS = 5
};

void pace_note_arrival(struct pace *pace, int64_t now_ms)
{
    int64_t elapsed_ms = now_ms - pace->counting_since_ms;

    pace->arrivals++;
    if (elapsed_ms < PERIOD_MS)
        return;

    bool brisk = pace->arrivals >= BRISK_PER_MS * elapsed_ms;
    /* A policy that the operator chose is left alone. */
    if (brisk != pace->brisk && sched_getscheduler(0) == (brisk ? SCHED_OTHER : SCHED_BATCH) &&
        sched_setscheduler(0, brisk ? SCHED_BATCH : SCHED_OTHER, &(struct sched_param){0}) == 0)
        pace->brisk = brisk;
    pace->counting_since_ms = now_ms;
    pace->arrivals = 0;
}

/*
 * Counts reruns by route and object, and writes the worst few at the end of a period. The period doubles for
 * as long as conflicts go on, so a lasting hot spot costs a few entries every ten minutes.
 */
#include "fcgi-worker/log/reruns.h"

#include <inttypes.h>
#include <stdio.h>
#include <sys/timerfd.h>
#include <unistd.h>

#include "db/core/clock.h"
#include "db/core/gauges.h"
#include "db/core/log.h"
#include "db/log/spool.h"
#include "fcgi-worker/log/report.h"

enum {
    WRITTEN_LIMIT = 3,
    SHORTEST_PERIOD_MS = 1000,
    LONGEST_PERIOD_MS = 600000
};

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER; /* of gauges->tally, and these */
static int64_t period_ms;
static int64_t written_at;
static int timer = -1; /* a timerfd, which any thread can set */

static void start_period(void)
{
    int64_t now = gauges->tally.since = clock_ms();

    period_ms = period_ms == 0 || now - written_at > LONGEST_PERIOD_MS ? SHORTEST_PERIOD_MS : 2 * period_ms;
    if (period_ms > LONGEST_PERIOD_MS)
        period_ms = LONGEST_PERIOD_MS;
    timerfd_settime(timer, 0, &(struct itimerspec){.it_value.tv_sec = period_ms / 1000}, NULL);
}

void report_rerun(const char *route, uint64_t object)
{
    struct tally *tally = &gauges->tally;
    struct spot *spot = tally->spots;
    struct spot *coldest = spot;

    gauge_add(&gauges->reruns, 1);
    pthread_mutex_lock(&mutex);
    if (tally->total++ == 0)
        start_period();
    for (; spot < tally->spots + SPOT_LIMIT; spot++) {
        if (spot->object == object && strncmp(spot->route, route, SPOT_ROUTE_SIZE - 1) == 0)
            break;
        if (spot->count < coldest->count)
            coldest = spot;
    }
    if (spot == tally->spots + SPOT_LIMIT) {
        spot = coldest;
        *spot = (struct spot){.object = object};
        memcpy(spot->route, route, strnlen(route, SPOT_ROUTE_SIZE - 1));
    }
    spot->count++;
    pthread_mutex_unlock(&mutex);
}

/* A NULL spot stands for all that were not written. */
static void write_spot(const struct spot *spot, int64_t count, int64_t period)
{
    char label[SPOT_ROUTE_SIZE + 100];
    const char *plural = count == 1 ? "" : "s";

    if (spot != NULL)
        snprintf(label, sizeof label, "%s: %" PRId64 " rerun%s for conflicts on object %" PRIu64, spot->route,
                 count, plural, spot->object);
    else
        snprintf(label, sizeof label, "%" PRId64 " rerun%s for conflicts elsewhere", count, plural);

    struct draft *draft = log_source_begin(GEM_LOG_INFO, "conflict", label);
    if (draft == NULL)
        return;
    draft_open(draft, "conflict", '{');
    if (spot != NULL) {
        draft_users_text(draft, "route", spot->route, strlen(spot->route));
        draft_number(draft, "object", (int64_t)spot->object);
    }
    draft_number(draft, "reruns", count);
    draft_number(draft, "period_ms", period);
    spool_write(log_source_get()->home, draft);
    draft_free(draft);
}

static void write_tally(void)
{
    pthread_mutex_lock(&mutex);
    struct tally taken = gauges->tally;
    int64_t now = written_at = clock_ms();
    gauges->tally = (struct tally){0};
    pthread_mutex_unlock(&mutex);

    for (int written = 0; written < WRITTEN_LIMIT; written++) {
        struct spot *hottest = taken.spots;
        for (struct spot *spot = taken.spots; spot < taken.spots + SPOT_LIMIT; spot++)
            hottest = spot->count > hottest->count ? spot : hottest;
        if (hottest->count > 0)
            write_spot(hottest, hottest->count, now - taken.since);
        taken.total -= hottest->count;
        hottest->count = 0;
    }
    if (taken.total > 0)
        write_spot(NULL, taken.total, now - taken.since);
}

static void end_period(void *data, uint32_t events)
{
    uint64_t expiries;

    (void)data, (void)events;
    if (read(timer, &expiries, sizeof expiries) > 0)
        write_tally();
}

static int stop(struct watch **watch)
{
    write_tally();
    talloc_free(*watch);
    close(timer);
    timer = -1;
    return 0;
}

void reruns_start(TALLOC_CTX *owner, struct loop *loop)
{
    struct watch **watch = must(talloc(owner, struct watch *));

    timer = timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK | TFD_CLOEXEC);
    *watch = timer >= 0 ? loop_watch(watch, loop, timer, EPOLLIN, end_period, NULL) : NULL;
    talloc_set_destructor(watch, stop);
}

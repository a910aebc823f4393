/*
 * One mutex, runner_mutex, guards the runner, the link and the connections. The main thread holds it except
 * in application code, so a request that does not overrun pays for one unlock and one lock.
 */
#include "fcgi-worker/faults/watchdog.h"

#include <inttypes.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <unistd.h>

#include "db/core/clock.h"
#include "db/core/gauges.h"
#include "db/core/interrupts.h"
#include "db/core/log.h"
#include "db/core/thread.h"
#include "fcgi-worker/faults/crash.h"
#include "fcgi-worker/log/report.h"

enum {
    TICK_MS = 50,
    /*
     * Grace is counted in ticks, so that time when the gem was stopped or the stone was silent does not use
     * it up.
     */
    GRACE_TICKS = 10,
    LOGGING_GRACE_TICKS = 100,
    BREAK_TICKS = 4,
    IDLE_TICKS = 20,
    NUDGE = SIGURG /* wakes this thread. Nothing happens by default, and debuggers let it by */
};

/* One stay in application code. */
struct stay {
    const struct activity *activity;
    struct fcgi_request *client;
    int64_t deadline;
    int64_t timeout_ms;
    int ticks_overdue;
    int ticks_logging; /* that were overdue too */
    bool sampled;
};

static struct {
    struct watchdog_rescue rescue;
    int64_t slow_ms;
    bool is_timed; /* not under a debugger */
    pthread_t main;
    pthread_t thread;

    pthread_mutex_t runner_mutex;
    struct fcgi_server *server;
    struct stay stay;
    bool has_answer; /* the main thread has had one from the stone since the last rescue */

    _Atomic int64_t entered_at; /* 0 outside application code */
    atomic_uint stays;
    atomic_bool timed_out;
    atomic_bool logging;
    atomic_bool dozing;
    atomic_bool stopping;
} dog = {.runner_mutex = PTHREAD_MUTEX_INITIALIZER};

static _Thread_local enum place {
    UNWATCHED, /* any other thread */
    IN_GEM,
    IN_APPLICATION,
    IN_LINK
} place;

void watchdog_enter(const struct activity *activity, struct fcgi_request *client, int64_t deadline,
                    int64_t timeout_ms)
{
    if (place != IN_GEM)
        return;
    dog.stay = (struct stay){activity, client, deadline, timeout_ms, 0, 0, false};
    atomic_store_explicit(&dog.timed_out, false, memory_order_relaxed);
    interrupts_time_out_on(&dog.timed_out);
    atomic_store_explicit(&dog.stays, atomic_load_explicit(&dog.stays, memory_order_relaxed) + 1,
                          memory_order_relaxed);
    int64_t now = clock_ms();
    dog.entered_at = now;
    gauge_set(&gauges->busy_until, timeout_ms < INT64_MAX - now ? now + timeout_ms : INT64_MAX);
    if (dog.dozing && atomic_exchange(&dog.dozing, false))
        pthread_kill(dog.thread, NUDGE);
    place = IN_APPLICATION;
    pthread_mutex_unlock(&dog.runner_mutex);
}

void watchdog_leave(void)
{
    if (place == IN_APPLICATION)
        pthread_mutex_lock(&dog.runner_mutex);
    if (place != UNWATCHED) {
        place = IN_GEM;
        gauge_set(&gauges->busy_until, 0);
    }
    atomic_store_explicit(&dog.entered_at, 0, memory_order_relaxed);
}

void watchdog_use_link(bool begins)
{
    if (begins && place == IN_APPLICATION) {
        pthread_mutex_lock(&dog.runner_mutex);
        place = IN_LINK;
    } else if (!begins && place == IN_LINK) {
        dog.has_answer = true;
        place = IN_APPLICATION;
        pthread_mutex_unlock(&dog.runner_mutex);
    }
}

void watchdog_note_logging(bool logging)
{
    if (place != UNWATCHED)
        dog.logging = logging;
}

struct fcgi_request *watchdog_client(void)
{
    return place == IN_APPLICATION || place == IN_LINK ? dog.stay.client : NULL;
}

void watchdog_serve(struct fcgi_server *server)
{
    dog.server = server;
}

static void save_stack(gem_priority priority, const char *what)
{
    const struct activity *activity = dog.stay.activity;
    char where[WHERE_SIZE];

    activity->describe(activity->subject, where, sizeof where);
    report_thread(dog.main, priority, where, what);
}

/* It keeps runner_mutex, so the handler cannot commit even if it comes back now. */
static _Noreturn void end_hung_gem(void)
{
    char reason[128];
    char room[PLAIN_ERROR_SIZE];

    crash_exit_soon();
    dog.rescue.last(dog.rescue.data, dog.server);
    snprintf(reason, sizeof reason, "Timeout: hung for more than %" PRId64 " ms, so the gem ends",
             dog.stay.timeout_ms);
    save_stack(GEM_LOG_FATAL, reason);
    if (dog.stay.client != NULL)
        fcgi_reply_before_exit(dog.stay.client, crash_response(room, "504 Gateway Timeout",
                                                               "the request hung, and was not committed"));
    _exit(1);
}

static void look_at_stay(int64_t now, bool asked_for_stack)
{
    struct stay *stay = &dog.stay;
    int64_t running_ms = now - dog.entered_at;

    if (asked_for_stack)
        save_stack(GEM_LOG_WARNING, "Break: the gem was sent SIGUSR1");
    if (!dog.is_timed)
        return;
    if (dog.has_answer)
        dog.rescue.spare_answer(dog.rescue.data);
    dog.has_answer = false;
    if (running_ms >= OVERRUN_MS) {
        dog.rescue.others(dog.rescue.data, running_ms);
        if (dog.server != NULL)
            fcgi_server_flush(dog.server);
    }
    if (dog.slow_ms > 0 && running_ms >= dog.slow_ms && !stay->sampled) {
        stay->sampled = true;
        save_stack(GEM_LOG_WARNING, "Slow: still running after slow-request");
    }
    /* A request whose deadline passed while it was queued may still run for OVERRUN_MS. */
    if (running_ms >= stay->timeout_ms || (now >= stay->deadline && running_ms >= OVERRUN_MS))
        dog.timed_out = true;
    if (running_ms >= stay->timeout_ms &&
        (dog.logging ? ++stay->ticks_logging > LOGGING_GRACE_TICKS : ++stay->ticks_overdue > GRACE_TICKS))
        end_hung_gem();
}

/* False unless the main thread is in application code. A wait there for the stone has its own limit. */
static bool look(bool asked_for_stack)
{
    int64_t entered_at = dog.entered_at;
    struct timespec until;

    if (entered_at == 0 || crash_in_progress() || (!asked_for_stack && clock_ms() - entered_at < TICK_MS))
        return false;
    clock_gettime(CLOCK_REALTIME, &until);
    until.tv_nsec += TICK_MS * 1000000L;
    until.tv_sec += until.tv_nsec / 1000000000;
    until.tv_nsec %= 1000000000;
    if (pthread_mutex_timedlock(&dog.runner_mutex, &until) != 0)
        return false;
    look_at_stay(clock_ms(), asked_for_stack);
    pthread_mutex_unlock(&dog.runner_mutex);
    return true;
}

/* Waits for a tick; or, in a gem that has been idle, for something to happen. Returns the signal, if any. */
static int await_tick(bool idle)
{
    sigset_t signals;

    sigemptyset(&signals);
    sigaddset(&signals, NUDGE);
    sigaddset(&signals, SIGUSR1);
    dog.dozing = idle;
    int number = sigtimedwait(&signals, NULL,
                              idle && dog.entered_at == 0 ? NULL : &(struct timespec){0, TICK_MS * 1000000L});
    dog.dozing = false;
    return number;
}

static void *watch(void *data)
{
    unsigned stays = 0;
    int quiet_ticks = 0;
    int break_ticks = 0;

    while (!dog.stopping) {
        if (await_tick(quiet_ticks == IDLE_TICKS) == SIGUSR1) {
            interrupts_break();
            break_ticks = BREAK_TICKS;
            quiet_ticks = 0;
        }
        quiet_ticks = stays != dog.stays ? 0 : quiet_ticks + (quiet_ticks < IDLE_TICKS);
        stays = dog.stays;

        /* Code that makes no library call cannot be signalled a Break, but its stack can still be saved. */
        bool break_is_untaken = break_ticks > 0 && --break_ticks == 0 && !interrupts_break_was_taken();
        if (!look(break_is_untaken) && break_is_untaken)
            log_warning("Break: the gem was sent SIGUSR1, and no request is running");
    }
    return data;
}

static int stop(void *watchdog)
{
    (void)watchdog;
    dog.stopping = true;
    pthread_kill(dog.thread, NUDGE);
    pthread_join(dog.thread, NULL);
    place = UNWATCHED;
    pthread_mutex_unlock(&dog.runner_mutex);
    return 0;
}

void *watchdog_start(TALLOC_CTX *owner, struct watchdog_rescue rescue, const struct launch *launch)
{
    void *watchdog = must(talloc_named_const(owner, 0, "watchdog"));

    dog.rescue = rescue;
    dog.slow_ms = launch_number(launch, "slow-request");
    dog.main = pthread_self();
    dog.is_timed = !launch_switch(launch, "interactive");
    pthread_mutex_lock(&dog.runner_mutex);
    place = IN_GEM;

    int error = thread_start_masked(&dog.thread, watch, NULL);
    if (error != 0)
        log_fatal("cannot start the watchdog's thread: %s", strerror(error));
    talloc_set_destructor(watchdog, stop);
    return watchdog;
}

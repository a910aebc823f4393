/*
 * The main thread holds gem_mutex except while it runs application code. So a watchdog that holds it knows
 * that the main thread is in that code, and cannot get back to the scheduler, the connections or a commit.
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
#include "db/core/wait.h"
#include "fcgi-worker/faults/crash.h"
#include "fcgi-worker/log/report.h"

enum {
    TICK_MS = 50,
    /* Grace is counted in ticks, so that time when the gem was stopped does not use it up. */
    GRACE_TICKS = 10,
    LOGGING_GRACE_TICKS = 100,
    BREAK_TICKS = 4,
    IDLE_TICKS = 20,
    NUDGE = SIGURG /* wakes this thread. Nothing happens by default, and debuggers let it by */
};

static struct {
    hang_callback *before_end;
    void *data;
    int64_t slow_ms;
    bool is_timed; /* not under a debugger */
    pthread_t main;
    pthread_t thread;

    pthread_mutex_t gem_mutex;
    struct stay *running;

    _Atomic int64_t running_since; /* 0 outside application code */
    atomic_uint runs;
    atomic_bool dozing;
    atomic_bool stopping;
} dog = {.gem_mutex = PTHREAD_MUTEX_INITIALIZER};

static _Thread_local struct stay *own_stay;
PER_STACK(own_stay)

static void begin_run(void)
{
    int64_t now = clock_ms();
    int64_t left_ms = own_stay->timeout_ms - own_stay->ran_ms;

    dog.running = own_stay;
    atomic_store_explicit(&dog.runs, atomic_load_explicit(&dog.runs, memory_order_relaxed) + 1,
                          memory_order_relaxed);
    dog.running_since = now;
    gauge_set(&gauges->busy_until, left_ms < INT64_MAX - now ? now + left_ms : INT64_MAX);
    if (dog.dozing && atomic_exchange(&dog.dozing, false))
        pthread_kill(dog.thread, NUDGE);
    pthread_mutex_unlock(&dog.gem_mutex);
}

static void end_run(void)
{
    pthread_mutex_lock(&dog.gem_mutex);
    gauge_set(&gauges->busy_until, 0);
    atomic_store_explicit(&dog.running_since, 0, memory_order_relaxed);
}

static void on_switch(bool leaving)
{
    if (own_stay != NULL && leaving) {
        int64_t since = dog.running_since;
        end_run();
        own_stay->ran_ms += clock_ms() - since;
    } else if (own_stay != NULL) {
        begin_run();
    }
}

void watchdog_enter(struct stay *stay)
{
    own_stay = stay;
    begin_run();
}

void watchdog_leave(void)
{
    if (own_stay != NULL)
        end_run();
    own_stay = NULL;
}

void watchdog_note_logging(bool logging)
{
    if (own_stay != NULL)
        own_stay->logging = logging;
}

struct fcgi_request *watchdog_client(void)
{
    return own_stay != NULL ? own_stay->client : NULL;
}

static void save_stack(gem_priority priority, const char *what)
{
    const struct activity *activity = dog.running->activity;
    char where[WHERE_SIZE];

    activity->describe(activity->subject, where, sizeof where);
    report_thread(dog.main, priority, where, what);
}

/* It keeps gem_mutex, so the handler cannot commit even if it comes back now. */
static _Noreturn void end_hung_gem(const struct stay *stay)
{
    char reason[128];
    char room[PLAIN_ERROR_SIZE];

    crash_exit_soon();
    dog.before_end(dog.data, stay->client);
    snprintf(reason, sizeof reason, "Timeout: hung for more than %" PRId64 " ms, so the gem ends",
             stay->timeout_ms);
    save_stack(GEM_LOG_FATAL, reason);
    if (stay->client != NULL)
        fcgi_reply_before_exit(stay->client, crash_response(room, "504 Gateway Timeout",
                                                            "the request hung, and was not committed"));
    _exit(1);
}

static void look_at_stay(struct stay *stay, bool asked_for_stack)
{
    int64_t ran_ms = stay->ran_ms + clock_ms() - dog.running_since;

    if (asked_for_stack)
        save_stack(GEM_LOG_WARNING, "Break: the gem was sent SIGUSR1");
    if (!dog.is_timed)
        return;
    if (dog.slow_ms > 0 && ran_ms >= dog.slow_ms && !stay->sampled) {
        stay->sampled = true;
        save_stack(GEM_LOG_WARNING, "Slow: still running after slow-request");
    }
    if (ran_ms >= stay->timeout_ms &&
        (stay->logging ? ++stay->ticks_logging > LOGGING_GRACE_TICKS : ++stay->ticks_overdue > GRACE_TICKS))
        end_hung_gem(stay);
}

/* False unless the main thread is in application code. */
static bool look(bool asked_for_stack)
{
    if (dog.running_since == 0 || crash_in_progress() || pthread_mutex_trylock(&dog.gem_mutex) != 0)
        return false;
    look_at_stay(dog.running, asked_for_stack);
    pthread_mutex_unlock(&dog.gem_mutex);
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
    int number = sigtimedwait(
        &signals, NULL, idle && dog.running_since == 0 ? NULL : &(struct timespec){0, TICK_MS * 1000000L});
    dog.dozing = false;
    return number;
}

static void *watch(void *data)
{
    unsigned runs = 0;
    int quiet_ticks = 0;
    int break_ticks = 0;

    while (!dog.stopping) {
        if (await_tick(quiet_ticks == IDLE_TICKS) == SIGUSR1) {
            interrupts_break();
            break_ticks = BREAK_TICKS;
            quiet_ticks = 0;
        }
        quiet_ticks = runs != dog.runs ? 0 : quiet_ticks + (quiet_ticks < IDLE_TICKS);
        runs = dog.runs;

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
    pthread_mutex_unlock(&dog.gem_mutex);
    return 0;
}

void *watchdog_start(TALLOC_CTX *owner, const struct launch *launch, hang_callback *before_end, void *data)
{
    void *watchdog = must(talloc_named_const(owner, 0, "watchdog"));

    dog.before_end = before_end;
    dog.data = data;
    dog.slow_ms = launch_number(launch, "slow-request");
    dog.main = pthread_self();
    dog.is_timed = !launch_switch(launch, "interactive");
    pthread_mutex_lock(&dog.gem_mutex);
    wait_on_switch(on_switch);

    int error = thread_start_masked(&dog.thread, watch, NULL);
    if (error != 0)
        log_fatal("cannot start the watchdog's thread: %s", strerror(error));
    talloc_set_destructor(watchdog, stop);
    return watchdog;
}

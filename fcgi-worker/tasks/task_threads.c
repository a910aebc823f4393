/*
 * Starts threads and counts them, and lends them sessions. talloc trees are never shared without the mutex.
 */
#include "fcgi-worker/tasks/task_threads.h"

#include <errno.h>
#include <gempool/service.h>
#include <gempool/task.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "db/core/clock.h"
#include "db/core/interrupts.h"
#include "db/core/log.h"
#include "db/core/wait.h"
#include "fcgi-worker/app/test_hooks.h"
#include "fcgi-worker/faults/handlers.h"
#include "fcgi-worker/faults/transact.h"

enum {
    STONE_PATIENCE_MS = 30000,
    STOPPING_PATIENCE_MS = 1000,
    MUTEX_WAIT_MS = 200,
    BOOKKEEPING_CACHE = 4 << 20,
    LONGEST_SLEEP_MS = 30000 /* so that a step of the wall clock is noticed */
};

/* A session that forked work takes turns at. It is made when it is first needed. */
struct shared_session {
    const char *role;
    enum session_use use;
    gem_session *session;
    pthread_mutex_t mutex;
};

static struct {
    const struct launch *launch;
    struct buffer hooks;
    int bell;
    int idle;
    int stop; /* readable from the stop on */
    atomic_bool stopping;
    _Atomic int64_t stopped_at; /* by clock_ms */
    _Atomic int64_t forks;

    pthread_mutex_t count_mutex;
    size_t threads;
    bool any_ended;
    pthread_t last_ended; /* each thread joins the one that ended before it */

    struct shared_session shared[FOR_APPLICATION + 1]; /* by use. The second has the transaction mutex */
} task_threads = {.stop = -1,
                  .count_mutex = PTHREAD_MUTEX_INITIALIZER,
                  .shared = {{"results", FOR_BOOKKEEPING, .mutex = PTHREAD_MUTEX_INITIALIZER},
                             {"forked", FOR_APPLICATION, .mutex = PTHREAD_MUTEX_INITIALIZER}}};

static _Thread_local struct {
    struct space *space;
    int depth; /* in the transaction mutex */
    gem_session *outer;
} thread;

bool task_threads_open(const struct launch *launch)
{
    const struct buffer *hooks = &session_current()->hooks;

    task_threads.launch = launch;
    task_threads.hooks.owner = must(talloc_new(NULL));
    buffer_add(&task_threads.hooks, hooks->data, hooks->size);
    task_threads.bell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    task_threads.idle = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    task_threads.stop = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    return task_threads.bell >= 0 && task_threads.idle >= 0 && task_threads.stop >= 0;
}

void task_threads_close(void)
{
    if (task_threads.any_ended)
        pthread_join(task_threads.last_ended, NULL);
    TALLOC_FREE(task_threads.shared[FOR_BOOKKEEPING].session);
    TALLOC_FREE(task_threads.shared[FOR_APPLICATION].session);
    talloc_free(task_threads.hooks.owner);
    close(task_threads.bell);
    close(task_threads.idle);
    close(task_threads.stop);
    task_threads.launch = NULL;
}

int task_threads_idle_fd(void)
{
    return task_threads.idle;
}

int task_threads_stop_fd(void)
{
    return task_threads.stop;
}

bool task_threads_are_idle(void)
{
    pthread_mutex_lock(&task_threads.count_mutex);
    bool idle = task_threads.threads == 0;
    pthread_mutex_unlock(&task_threads.count_mutex);
    return idle;
}

void task_threads_stop(void)
{
    task_threads.stopped_at = clock_ms();
    task_threads.stopping = true;
    eventfd_write(task_threads.stop, 1);
    task_threads_wake();
}

bool gem_stopping(void)
{
    return task_threads.stopping;
}

bool task_threads_must_hurry(void)
{
    return task_threads.stopping &&
           clock_ms() - task_threads.stopped_at >= launch_number(task_threads.launch, "stop-timeout") / 2;
}

/* It waits as for a miss, which lets other handlers run only if the application allows. False at its timeout.
 */
static bool pause_request(int64_t ms)
{
    enum {
        LOOK_MS = 50
    };

    wait_for(&(struct wakeup){0}, WAIT_STONE, clock_ms() + (ms < LOOK_MS ? ms : LOOK_MS));
    return !gem_timed_out();
}

bool gem_pause(int64_t ms)
{
    int64_t began = clock_ms();

    for (int64_t left = ms; left > 0 && !task_threads.stopping; left = ms - (clock_ms() - began)) {
        if (!wait_is_possible())
            poll(&(struct pollfd){task_threads.stop, POLLIN, 0}, 1, left < INT32_MAX ? (int)left : INT32_MAX);
        else if (!pause_request(left))
            break;
    }
    return !task_threads.stopping;
}

void task_threads_wake(void)
{
    eventfd_write(task_threads.bell, 1);
}

void task_threads_sleep(int fd, int64_t ms)
{
    struct pollfd either[] = {{task_threads.bell, POLLIN, 0}, {fd, POLLIN, 0}};
    int longest_ms = test_hook_longest_sleep(LONGEST_SLEEP_MS);
    eventfd_t count;

    poll(either, 2, ms < longest_ms ? (int)ms : longest_ms);
    eventfd_read(task_threads.bell, &count);
}

struct call {
    gem_callback *body;
    void *data;
};

static void *run_thread(void *data)
{
    struct call call = *(struct call *)data;

    free(data);
    call.body(call.data);

    pthread_mutex_lock(&task_threads.count_mutex);
    bool joins = task_threads.any_ended;
    pthread_t earlier = task_threads.last_ended;
    task_threads.any_ended = true;
    task_threads.last_ended = pthread_self();
    if (--task_threads.threads == 0)
        eventfd_write(task_threads.idle, 1);
    pthread_mutex_unlock(&task_threads.count_mutex);
    if (joins)
        pthread_join(earlier, NULL);
    return NULL;
}

static struct call *new_call(gem_callback *body, void *data)
{
    struct call *call = must(malloc(sizeof *call));

    *call = (struct call){body, data};
    return call;
}

bool task_threads_start(gem_callback *body, void *data)
{
    struct call *call = new_call(body, data);
    pthread_t started;

    pthread_mutex_lock(&task_threads.count_mutex);
    int failure = pthread_create(&started, NULL, run_thread, call);
    task_threads.threads += failure == 0;
    pthread_mutex_unlock(&task_threads.count_mutex);
    if (failure != 0) {
        free(call);
        log_error("cannot start a thread: %s", strerror(failure));
    }
    return failure == 0;
}

/* An attempt waits for as long as it may run, since giving up would cost the task that attempt. */
static bool awaits_stone(int64_t waited_ms)
{
    if (gem_current_task() != NULL && (gem_timed_out() || !task_threads_must_hurry()))
        return !gem_timed_out();
    return waited_ms <= (task_threads.stopping ? STOPPING_PATIENCE_MS : STONE_PATIENCE_MS);
}

gem_session *task_threads_new_session(const char *role, enum session_use use)
{
    const struct launch *launch = task_threads.launch;
    char label[256];

    snprintf(label, sizeof label, "%s-%s %s", launch->name, launch->port, role);
    gem_session *session = session_new(NULL, launch->home, label);
    session->link->starts_stone = !launch->supervised;
    session->awaits_stone = awaits_stone;
    session->shared_memory = launch->shared_memory;
    session->large->limit = use == FOR_APPLICATION ? (size_t)launch->cache_size : BOOKKEEPING_CACHE;
    if (use == FOR_APPLICATION) {
        transaction_of(session)->isolation = launch->isolation;
        space_set_size(session->space, (size_t)launch->temp_space);
        space_set_threshold(session->space, (unsigned)launch->temp_space_threshold);
        buffer_add(&session->hooks, task_threads.hooks.data, task_threads.hooks.size);
    }
    return session;
}

void task_threads_connect(gem_session *session)
{
    gem_use(session);
    if (link_receive(session->link))
        return;
    if (!session_login(session))
        gem_raise(GEM_REPOSITORY_ERROR, "cannot reach the stone: %s", link_failure(session->link));
}

static void connect_shared(void *data)
{
    struct shared_session *shared = data;

    if (shared->session == NULL) {
        shared->session = task_threads_new_session(shared->role, shared->use);
        /* A forked step's result may be as large as what the application's own sessions hold. */
        space_set_size(shared->session->space, (size_t)task_threads.launch->temp_space);
    }
    task_threads_connect(shared->session);
    gem_set_mode(GEM_TRANSACTIONLESS);
}

/* Raises Timeout if another thread still has the mutex when this one's task times out. */
static void lock_in_time(pthread_mutex_t *mutex)
{
    struct timespec until;

    do {
        /* The wait is by the wall clock, which may be changed, so each one is short. */
        int64_t wall_ms = clock_wall_ms() + MUTEX_WAIT_MS;
        until = (struct timespec){wall_ms / 1000, wall_ms % 1000 * 1000000};
        if (pthread_mutex_timedlock(mutex, &until) == 0)
            return;
    } while (!gem_timed_out());
    interrupts_raise_timeout();
}

/* Must not raise while it holds the mutex. If there is no stone, the transaction that follows raises. */
static void enter_mutex(void *data)
{
    struct shared_session *shared = data;

    if (thread.depth == 0)
        lock_in_time(&shared->mutex);
    if (thread.depth++ > 0)
        return;
    thread.outer = gem_use(NULL);
    gem_guard(connect_shared, NULL, shared);
}

static void leave_mutex(void *data)
{
    struct shared_session *shared = data;

    if (--thread.depth > 0)
        return;
    /* The next thread would take them for its own. */
    locks_release_all(shared->session, &shared->session->holdings);
    gem_use(thread.outer);
    if (thread.outer == NULL)
        space_use(thread.space);
    pthread_mutex_unlock(&shared->mutex);
}

struct turn {
    struct shared_session *shared;
    struct call call;
};

static void run_turn(void *data)
{
    const struct turn *turn = data;

    turn->call.body(turn->call.data);
}

static void end_turn(void *data)
{
    leave_mutex(((const struct turn *)data)->shared);
}

void task_threads_exclusively(enum session_use use, gem_callback *body, void *data)
{
    enter_mutex(&task_threads.shared[use]);
    gem_ensure(run_turn, end_turn, &(struct turn){&task_threads.shared[use], {body, data}});
}

static void end_forked(void *data)
{
    (void)data;
    transact_share(NULL, NULL, NULL);
    gem_use(NULL);
    space_use(NULL);
    TALLOC_FREE(thread.space);
}

void task_threads_run_forked(gem_callback *body, void *data)
{
    thread.space = space_new(NULL);
    space_set_size(thread.space, (size_t)task_threads.launch->temp_space);
    space_set_threshold(thread.space, (unsigned)task_threads.launch->temp_space_threshold);
    space_use(thread.space);
    transact_share(enter_mutex, leave_mutex, &task_threads.shared[FOR_APPLICATION]);
    gem_ensure(body, end_forked, data);
}

static void run_guarded(void *data)
{
    const struct call *call = data;

    handlers_run(call->body, call->data, "forked work");
}

static void run_fork(void *data)
{
    task_threads_run_forked(run_guarded, data);
    free(data);
    task_threads.forks--;
}

bool gem_fork(gem_callback *body, void *data)
{
    if (body == NULL)
        gem_raise(GEM_USAGE_ERROR, "gem_fork was given NULL");
    if (task_threads.launch == NULL)
        gem_raise_hint(GEM_USAGE_ERROR, "submit a task instead",
                       "gem_fork can only be called in a service loop, a task or a periodic job");

    struct call *call = new_call(body, data);
    if (++task_threads.forks <= launch_number(task_threads.launch, "task-threads") &&
        task_threads_start(run_fork, call))
        return true;
    task_threads.forks--;
    free(call);
    return false;
}

/* Gives a gem without a port its role, by its resource name, and runs the application's service loop. */
#include "fcgi-worker/tasks/service.h"

#include <errno.h>
#include <fcntl.h>
#include <gempool/event.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "db/core/clock.h"
#include "db/core/exception.h"
#include "db/core/log.h"
#include "fcgi-worker/app/fence.h"
#include "fcgi-worker/faults/handlers.h"
#include "fcgi-worker/tasks/attempt.h"
#include "fcgi-worker/tasks/dispatcher.h"
#include "fcgi-worker/tasks/maintenance.h"
#include "fcgi-worker/tasks/queue.h"
#include "fcgi-worker/tasks/rerun.h"
#include "fcgi-worker/tasks/task_threads.h"

/* This signal interrupts a service loop that waits in poll or gem_dispatch_events. */
#define NUDGE SIGURG

enum {
    FIRST_PAUSE_MS = 100,
    LONGEST_PAUSE_MS = 5000,
    NUDGE_AGAIN_MS = 100,
    PID_FILE_LOOK_MS = 10,
    QUICK_TRIES = 10
};

struct service {
    gem_app *app;
    const struct service_loop *own; /* or NULL */
    struct watch *idle;
    struct timer *nudges;
    gem_session *session; /* for declaring, and then the loop's */
    bool declared;

    pthread_mutex_t mutex;
    bool looping;
    pthread_t looper;
};

static bool is_maintenance(const gem_app *app)
{
    return strcmp(app->launch->port, MAINTENANCE) == 0;
}

static void take_turn(void *data)
{
    const struct service *service = data;
    bool automatic = strcmp(launch_text(service->app->launch, "transaction-mode"), "automatic") == 0;

    task_threads_connect(service->session);
    gem_set_mode(automatic ? GEM_AUTOMATIC : GEM_MANUAL);
    gem_set_option(GEM_OPTION_BACKLOG_OUTSIDE, 1);
    /* Locks that it keeps between turns could hold a migration up, and it must be told that they have gone.
     */
    if (holdings_any(&service->session->holdings))
        fence_check();
    if (fence_is_closed())
        gem_pause(FENCE_LOOK_MS);
    else
        service->own->turn(service->own->data);
    if (!gem_stopping() && commit_has_writes(transaction_of(service->session)))
        gem_raise_hint(GEM_USAGE_ERROR, "make them in gem_transact, or drop them with gem_abort",
                       "the turn ended with uncommitted changes, which are lost");
}

static void set_looping(struct service *service, bool looping)
{
    pthread_mutex_lock(&service->mutex);
    service->looping = looping;
    service->looper = pthread_self();
    pthread_mutex_unlock(&service->mutex);
}

static void run_loop(struct service *service)
{
    int64_t pause_ms = FIRST_PAUSE_MS;

    service->session = task_threads_new_session("service", FOR_APPLICATION);
    set_looping(service, true);
    while (!gem_stopping()) {
        if (handlers_run(take_turn, service, "the service loop") == NULL) {
            pause_ms = FIRST_PAUSE_MS;
        } else {
            gem_pause(pause_ms);
            pause_ms = 2 * pause_ms < LONGEST_PAUSE_MS ? 2 * pause_ms : LONGEST_PAUSE_MS;
        }
    }
    set_looping(service, false);
    gem_logout(service->session);
}

static bool has_pid_file(const struct launch *launch)
{
    char path[PATH_MAX];
    char text[32] = "";

    snprintf(path, sizeof path, "%s/run/%s-%s.pid", launch->home, launch->name, launch->port);

    int fd = open(path, O_RDONLY | O_CLOEXEC);
    bool own = fd >= 0 && read(fd, text, sizeof text - 1) > 0 && strtol(text, NULL, 10) == getpid();
    if (fd >= 0)
        close(fd);
    return own;
}

/*
 * The supervisor writes the pid file once the whole start has succeeded. Work begun before that could crash
 * the gem and so fail the start, or be done by the code of a restart that is then withdrawn.
 */
static void await_appointment(const struct launch *launch)
{
    int64_t until = clock_ms() + launch_number(launch, "start-timeout");

    while (launch->supervised && !has_pid_file(launch) && clock_ms() < until && gem_pause(PID_FILE_LOOK_MS)) {
    }
}

static void declare(void *data)
{
    gem_app *app = data;

    for (size_t i = 0; i < app->task_registry->kind_count; i++)
        queue_declare(app->launch->application, &app->task_registry->kinds[i]);
    if (is_maintenance(app))
        maintenance_declare(app);
}

/* Before the gem is ready, so that a program can submit once `start` returns. A full disk defers it. */
static void try_to_declare(void *data)
{
    struct service *service = data;

    task_threads_connect(service->session);
    for (int i = 0; i < QUICK_TRIES && !service->declared; i++) {
        gem_abort();
        declare(service->app);
        service->declared = gem_commit();
    }
}

static void insist_on_declaring(void *data)
{
    struct service *service = data;

    rerun_until_committed(service->session, NULL, declare, service->app);
    service->declared = true;
}

static void run_role(void *data)
{
    struct service *service = data;

    while (!service->declared && !gem_stopping()) {
        const gem_exception *trouble = gem_guard(insist_on_declaring, NULL, service);
        if (trouble != NULL) {
            exception_log(trouble, "storing the application's declarations");
            gem_pause(LONGEST_PAUSE_MS);
        }
    }
    gem_logout(service->session);
    await_appointment(service->app->launch);
    if (gem_stopping())
        return;
    if (service->own != NULL)
        run_loop(service);
    else if (is_maintenance(service->app))
        maintenance_run(service->app);
    else
        dispatcher_run(service->app);
}

static void on_nudge(int number)
{
    (void)number;
}

/* Again and again, since the loop may be just about to wait. */
static void nudge(void *data)
{
    struct service *service = data;

    pthread_mutex_lock(&service->mutex);
    if (service->looping) {
        pthread_kill(service->looper, NUDGE);
        timer_start(service->nudges, NUDGE_AGAIN_MS);
    }
    pthread_mutex_unlock(&service->mutex);
}

static void on_idle(void *data, uint32_t events)
{
    eventfd_t count;

    (void)data, (void)events;
    eventfd_read(task_threads_idle_fd(), &count);
}

static int end_service(struct service *service)
{
    TALLOC_FREE(service->idle);
    task_threads_close();
    return 0;
}

struct service *service_start(TALLOC_CTX *owner, struct loop *loop, gem_app *app, char **error)
{
    struct service *service = must(talloc(owner, struct service));
    gem_session *gems_own = session_current();

    *service = (struct service){.app = app,
                                .own = task_registry_find_loop(task_registry_of(app), app->launch->port),
                                .mutex = PTHREAD_MUTEX_INITIALIZER};
    gem_add_commit_hook(fence_hook, NULL);
    gem_add_commit_hook(attempt_fence, NULL);
    if (!task_threads_open(app->launch)) {
        *error = must(talloc_asprintf(owner, "cannot make an eventfd: %s", strerror(errno)));
        return NULL;
    }
    talloc_set_destructor(service, end_service);
    service->idle = loop_watch(service, loop, task_threads_idle_fd(), EPOLLIN, on_idle, NULL);
    service->nudges = loop_timer(service, loop, nudge, service);
    sigaction(NUDGE, &(struct sigaction){.sa_handler = on_nudge, .sa_flags = SA_RESTART}, NULL);

    service->session = task_threads_new_session("start", FOR_BOOKKEEPING);
    gem_guard(try_to_declare, NULL, service);
    gem_use(gems_own);
    if (task_threads_start(run_role, service))
        return service;
    gem_logout(service->session);
    *error = must(talloc_strdup(owner, "cannot start a thread"));
    return NULL;
}

void service_stop(struct service *service)
{
    task_threads_stop();
    nudge(service);
}

bool service_running(const struct service *service)
{
    (void)service;
    return !task_threads_are_idle();
}

/*
 * A gem's life: load, log in, migrate, serve, stop. It tells the supervisor "ready" or "error MESSAGE", and
 * "retire" to be drained and replaced, and "outdated" when a migration has left its code behind. While it
 * starts, "migrated TIME" says when the data last had a migration that stops old code.
 *
 *   SIGTERM, SIGINT, or the supervisor gone   finish the requests in hand, and exit
 *   SIGQUIT                                   drain: serve until nginx has closed its connections, and exit
 *   SIGUSR1                                   Break: see watchdog.c
 *   SIGUSR2                                   reopen the log
 */
#include "fcgi-worker/gem/gem.h"

#include <fcntl.h>
#include <getopt.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "db/core/clock.h"
#include "db/core/log.h"
#include "fcgi-worker/app/fence.h"
#include "fcgi-worker/faults/crash.h"
#include "fcgi-worker/faults/handlers.h"
#include "fcgi-worker/faults/watchdog.h"
#include "fcgi-worker/gem/loader.h"
#include "fcgi-worker/gem/pace.h"
#include "fcgi-worker/log/report.h"
#include "fcgi-worker/migrations/migrations.h"
#include "fcgi-worker/passwords/passwords.h"
#include "fcgi-worker/requests/casualties.h"
#include "fcgi-worker/requests/stored_replies.h"
#include "fcgi-worker/requests/web_job.h"
#include "fcgi-worker/scheduler/handover.h"
#include "fcgi-worker/tasks/service.h"

enum {
    /*
     * How long a stopping gem leaves idle connections open. Closing one just as nginx reuses it would fail a
     * request, and nginx closes them itself within two seconds.
     */
    DRAIN_MS = 4000,
    SHORTEST_STONE_PATIENCE_MS = 10000,
    FIRST_LOGIN_PATIENCE_MS = 20000
};

struct gem {
    int launch_fd;
    int listener;
    int control;
    struct loop *loop;
    struct launch *launch;
    void (*init)(gem_app *app);
    gem_app *app;
    struct runner *runner;
    void *watchdog;
    struct fcgi_server *server; /* NULL until it serves, and for a gem without a port */
    struct handover *handover;  /* likewise */
    struct service *service;    /* only for a gem without a port */
    struct fcgi_peers *peers;   /* NULL if anyone may connect */
    struct watch *supervisor;
    struct timer *drain;
    struct pace pace;
    bool stopping;
    int64_t requests;
    int64_t recycle_after; /* 0 for never */
    atomic_bool ran_out;   /* of temporary object space */
};

static struct gem this_gem = {.launch_fd = -1, .listener = -1, .control = -1};

/* Memory is sound, unlike after a crash, so the gem goes in good order and no other request fails. */
static void on_space_used_up(void)
{
    char where[WHERE_SIZE];

    if (atomic_exchange(&this_gem.ran_out, true))
        return;
    handlers_describe(where, sizeof where);
    report_stack(GEM_LOG_FATAL, where, "OutOfMemory: temporary object space is used up, so the gem ends");
    if (this_gem.control >= 0)
        dprintf(this_gem.control, "retire\n");
    else
        kill(getpid(), SIGQUIT);
}

static void on_outdated(void)
{
    if (this_gem.control >= 0)
        dprintf(this_gem.control, "outdated\n");
}

static void on_hang(void *data, const struct fcgi_request *hung)
{
    const struct gem *gem = data;

    if (gem->server != NULL)
        web_turn_away(gem->server, hung);
}

static void close_idle(void *data)
{
    const struct gem *gem = data;

    fcgi_server_close_idle(gem->server);
}

static void stop(struct gem *gem, int64_t drain_ms)
{
    if (gem->server != NULL && !gem->stopping) {
        fcgi_server_stop_accepting(gem->server);
        handover_stop_receiving(gem->handover);
        close(gem->listener);
    }
    if (gem->server != NULL && (!gem->stopping || drain_ms == 0)) {
        timer_start(gem->drain, drain_ms);
        gem->runner->leaving = true;
        gem->runner->successor = drain_ms > 0 ? gem->handover : NULL;
    }
    if (gem->service != NULL && !gem->stopping)
        service_stop(gem->service);
    gem->stopping = true;
}

static void on_signal(void *data, int number)
{
    if (number == LOG_REOPEN_SIGNAL)
        log_reopen();
    else
        stop(data, number == SIGQUIT ? DRAIN_MS : 0);
}

/* The supervisor never writes, so any event means that it has gone. */
static void on_supervisor(void *data, uint32_t events)
{
    struct gem *gem = data;

    (void)events;
    log_warning("the supervisor has gone: stopping");
    TALLOC_FREE(gem->supervisor);
    stop(gem, 0);
}

static void on_request(void *data, struct fcgi_request *source)
{
    struct gem *gem = data;

    if (++gem->requests == gem->recycle_after && gem->control >= 0) {
        log_info("asking to be replaced, after %" PRId64 " requests (recycle-after)", gem->requests);
        dprintf(gem->control, "retire\n");
    }
    pace_note_arrival(&gem->pace, clock_ms());
    web_accept(gem->runner, gem->app, source);
}

static void watch_for_stop(TALLOC_CTX *process, struct gem *gem)
{
    sigset_t signals;

    sigemptyset(&signals);
    sigaddset(&signals, SIGUSR1);
    pthread_sigmask(SIG_BLOCK, &signals, NULL);
    sigemptyset(&signals);
    sigaddset(&signals, SIGTERM);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, SIGQUIT);
    sigaddset(&signals, LOG_REOPEN_SIGNAL);
    loop_signals(process, gem->loop, &signals, on_signal, gem);
    gem->drain = loop_timer(process, gem->loop, close_idle, gem);
    if (gem->control >= 0)
        gem->supervisor = loop_watch(process, gem->loop, gem->control, EPOLLIN, on_supervisor, gem);
}

static gem_session *open_session(TALLOC_CTX *process, const struct launch *launch)
{
    gem_session *session = session_new(process, launch->home,
                                       must(talloc_asprintf(process, "%s-%s", launch->name, launch->port)));

    session->link->starts_stone = !launch->supervised;
    session->link->timeout_ms = launch->request_timeout_ms > SHORTEST_STONE_PATIENCE_MS
                                    ? (int)launch->request_timeout_ms
                                    : SHORTEST_STONE_PATIENCE_MS;
    session->shared_memory = launch->shared_memory;
    session->large->limit = (size_t)launch->cache_size;
    space_set_size(session->space, (size_t)launch->temp_space);
    space_set_threshold(session->space, (unsigned)launch->temp_space_threshold);
    gem_use(session);
    return session;
}

/* False if a list is given and cannot be read: serving everyone would be the wrong way to fail. */
static bool read_peers(TALLOC_CTX *process, struct gem *gem)
{
    const char *list = launch_text(gem->launch, "web-servers");

    if (list[0] == '\0')
        list = getenv("FCGI_WEB_SERVER_ADDRS");
    return list == NULL || list[0] == '\0' || (gem->peers = fcgi_peers_parse(process, list)) != NULL;
}

/* Returns why the gem cannot serve, or NULL. */
static const char *prepare(TALLOC_CTX *process, struct gem *gem)
{
    char *error;

    gem->launch = launch_read(process, gem->launch_fd, &error);
    if (gem->launch == NULL)
        return error;
    if (gem->listener >= 0 && !read_peers(process, gem))
        return "FCGI_WEB_SERVER_ADDRS must list IP addresses, such as 127.0.0.1,10.0.0.7";
    handlers_configure(gem->launch);
    report_start(process, gem->loop, gem->launch);
    crash_watch();
    space_when_used_up(on_space_used_up);
    gem->recycle_after = launch_number(gem->launch, "recycle-after");
    gem->runner = runner_new(process, gem->loop, open_session(process, gem->launch), gem->launch);
    gem->watchdog = watchdog_start(process, gem->launch, on_hang, gem);
    gem->app = app_load(process, gem->launch, gem->init, &error);
    if (gem->app == NULL)
        return error;
    scheduler_set_reentrant(gem->runner->scheduler, gem->app->reentrant);
    fence_start(gem->app, on_outdated);

    const struct migrations *migrations = migrations_start(process, gem->runner, gem->app);
    int64_t well_at = clock_ms();
    int64_t reported = 0;
    do {
        runner_turn(gem->runner);
        if (migrations->migrated_at != reported && gem->control >= 0)
            dprintf(gem->control, "migrated %" PRId64 "\n", migrations->migrated_at);
        reported = migrations->migrated_at;
        if (runner_trouble(gem->runner) == NULL)
            well_at = clock_ms();
        else if (clock_ms() - well_at > FIRST_LOGIN_PATIENCE_MS)
            return runner_trouble(gem->runner);
    } while (!gem->stopping && (!migrations->over || runner_trouble(gem->runner) != NULL));
    if (migrations->over && migrations->failure != NULL)
        return migrations->failure;
    if (gem->listener < 0 && !gem->stopping &&
        (gem->service = service_start(process, gem->loop, gem->app, &error)) == NULL)
        return error;
    return NULL;
}

/* With socket-group set, the socket file's permissions already decide who may connect. */
static const struct local_users *admitted_users(TALLOC_CTX *process, const struct launch *launch)
{
    bool by_group = launch_text(launch, "socket-group")[0] != '\0' &&
                    strncmp(launch_text(launch, "bind"), "unix:", strlen("unix:")) == 0;

    return by_group ? NULL : local_users_new(process, launch_text(launch, "web-server-users"));
}

static void serve(TALLOC_CTX *process, struct gem *gem)
{
    const struct launch *launch = gem->launch;

    if (gem->listener >= 0) {
        struct fcgi_limits limits = {(size_t)launch->body_limit, (int)launch->max_connections,
                                     launch->request_timeout_ms, gem->peers, admitted_users(process, launch)};
        gem->server = fcgi_server_new(process, gem->loop, gem->listener, limits, on_request, gem);
        gem->handover = handover_open(process, gem->loop, launch, gem->server);
        passwords_start(process, gem->loop);
        stored_replies_start_expiry(process, gem->runner);
        casualties_note_start(launch);
    }
    log_info("%s is serving %s on %s", launch->name, launch->source, launch->port);
    if (gem->control >= 0)
        dprintf(gem->control, "ready\n");

    while (!gem->stopping || !runner_idle(gem->runner) ||
           (gem->service != NULL && service_running(gem->service)) ||
           (gem->server != NULL && fcgi_server_connections(gem->server) > 0))
        runner_turn(gem->runner);
    log_info("%s has stopped on %s", launch->name, launch->port);
}

static bool read_options(int count, char **arguments, struct gem *gem)
{
    static const struct option known[] = {{"launch-fd", required_argument, NULL, 0},
                                          {"listen-fd", required_argument, NULL, 1},
                                          {"control-fd", required_argument, NULL, 2},
                                          {0}};
    int *const descriptors[] = {&gem->launch_fd, &gem->listener, &gem->control};

    for (int option; (option = getopt_long(count, arguments, "", known, NULL)) != -1;) {
        if (option < 0 || option > 2)
            return false;
        *descriptors[option] = (int)strtol(optarg, NULL, 10);
        /* A program that the application starts must not keep the port open. */
        fcntl(*descriptors[option], F_SETFD, FD_CLOEXEC);
    }
    return gem->launch_fd >= 0;
}

static void report_failure(const struct gem *gem, const char *failure)
{
    log_error("%s", failure);
    if (gem->control >= 0)
        dprintf(gem->control, "error %.*s\n", (int)strcspn(failure, "\n"), failure);
}

int gempool_private_gem_main(int count, char **arguments, void (*init)(gem_app *app))
{
    struct gem *gem = &this_gem;

    gem->init = init;
    if (!read_options(count, arguments, gem)) {
        fputs("gempool-gem is started by gempool: see gempool run --help\n", stderr);
        return 2;
    }
    signal(SIGPIPE, SIG_IGN);
    setvbuf(stdout, NULL, _IOLBF, 0);
    loop_allow_many_descriptors();

    TALLOC_CTX *process = must(talloc_named_const(NULL, 0, "process"));
    gem->loop = loop_new(NULL);
    watch_for_stop(process, gem);

    const char *failure = prepare(process, gem);
    if (failure != NULL)
        report_failure(gem, failure);
    else if (!gem->stopping || gem->service != NULL)
        serve(process, gem);
    talloc_free(gem->watchdog);
    talloc_free(process);
    talloc_free(gem->loop);
    return failure != NULL || gem->ran_out ? EXIT_FAILURE : EXIT_SUCCESS;
}

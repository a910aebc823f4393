/* Runs a private nginx in the foreground, and ties a server to it. */
#include "control/nginx/private.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/process.h"
#include "control/base/text.h"
#include "control/config/listener.h"
#include "control/supervisor/client.h"
#include "control/supervisor/gems.h"
#include "db/core/clock.h"
#include "db/core/log.h"

enum {
    GEM_COUNT = 2,
    /* Below the ports that the kernel gives to outgoing connections. */
    LOWEST_PORT = 20000,
    PORT_SPREAD = 3000,
    NGINX_WAIT_MS = 20000,
    NGINX_QUIT_MS = 3000,
    LOOK_MS = 1000,
    TICK_MS = 150
};

static const char *find_nginx(TALLOC_CTX *owner)
{
    const char *path = getenv("PATH");
    char *folders = text_format(owner, "%s:/usr/sbin:/usr/local/sbin:/sbin", path != NULL ? path : "");
    char *rest;

    for (const char *folder = strtok_r(folders, ":", &rest); folder != NULL;
         folder = strtok_r(NULL, ":", &rest)) {
        const char *program = text_format(owner, "%s/nginx", folder);
        int fd = access(program, X_OK) == 0 ? file_open(program) : -1;
        if (fd >= 0) {
            close(fd);
            return program;
        }
    }
    failure_set("nginx is missing: install the package nginx");
    return NULL;
}

/*
 * The next port that is free and no server's. The search starts from the pid, so that two commands rarely
 * choose the same one.
 */
static int pick_port(const char *home, int *last)
{
    if (*last == 0)
        *last = LOWEST_PORT + getpid() % PORT_SPREAD * (GEM_COUNT + 1);
    do
        *last = listener_free_port(*last + 1);
    while (*last != 0 && registry_has_port(home, *last));
    return *last;
}

/* nginx would try a busy port for seconds before it gave up. */
static bool check_free(TALLOC_CTX *owner, struct endpoint listen)
{
    if (strchr(listen.host, ':') == NULL && listen.host[strspn(listen.host, "0123456789.")] != '\0')
        return true;
    int fd = listener_open(listen.host, text_format(owner, "%d", listen.port), -1);
    if (fd < 0)
        return FAIL("%s; choose another with --listen", failure());
    close(fd);
    return true;
}

/* Waits for one of the blocked signals. False if it is one that ends the command. */
static bool carry_on(const sigset_t *signals, int wait_ms)
{
    int number = sigtimedwait(signals, NULL, &(struct timespec){wait_ms / 1000, wait_ms % 1000 * 1000000L});

    return number < 0 || number == SIGCHLD;
}

static void end_nginx(pid_t pid)
{
    struct process_facts facts;

    process_look(pid, &facts);
    kill(pid, SIGQUIT);
    if (!process_await(pid, facts.started, NGINX_QUIT_MS)) {
        kill(pid, SIGTERM);
        process_await(pid, facts.started, NGINX_QUIT_MS);
    }
    /*
     * Kill any workers that outlived their master and still hold the port. The group's id cannot have been
     * reused, as the master has not been reaped yet.
     */
    kill(-pid, SIGKILL);
}

static bool has_stopped(const struct private_nginx *nginx, const char *name)
{
    TALLOC_CTX *look = must(talloc_new(NULL));
    bool active;
    bool stopped = gems_active(look, nginx->home, name, &active) && !active;

    talloc_free(look);
    return stopped;
}

static bool run_nginx(struct private_nginx *nginx, const char *name, const char *config, const char *greeting)
{
    const struct nginx_plan *plan = &nginx->plan;
    const char *file = text_format(nginx, "%s/nginx.conf", plan->folder);
    const char *pid_file = text_format(nginx, "%s/nginx.pid", plan->folder);
    const char *const arguments[] = {nginx->program, "-e", "stderr", "-c", file, "-g", "daemon off;", NULL};
    int64_t deadline = clock_ms() + NGINX_WAIT_MS;
    struct process_facts facts;
    bool interrupted = false;
    bool greeted = false;
    sigset_t signals;
    int status = 0;

    sigemptyset(&signals);
    sigaddset(&signals, SIGCHLD);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, SIGTERM);
    sigaddset(&signals, SIGHUP);
    sigprocmask(SIG_BLOCK, &signals, NULL);
    unlink(pid_file);
    if (!file_write(file, config, false))
        return false;
    pid_t pid = process_spawn(&(struct launch){.arguments = arguments,
                                               .fds = {nginx->inherited},
                                               .fd_count = nginx->inherited >= 0,
                                               .end_signal = SIGTERM});
    if (pid < 0)
        return false;
    while (!interrupted && process_look(pid, &facts) && (greeted || clock_ms() < deadline)) {
        /* nginx writes its pid file once it is listening. */
        if (!greeted && access(pid_file, F_OK) == 0) {
            puts(greeting);
            greeted = true;
        }
        if (greeted && nginx->on_tick != NULL)
            nginx->on_tick(nginx->data);
        interrupted = !carry_on(&signals, !greeted                 ? 5
                                          : nginx->on_tick != NULL ? TICK_MS
                                                                   : LOOK_MS) ||
                      (greeted && nginx->transient && has_stopped(nginx, name));
    }
    end_nginx(pid);
    waitpid(pid, &status, 0);
    return interrupted || FAIL("nginx %s; see %s/error.log", process_ending(nginx, status), plan->folder);
}

struct private_nginx *private_nginx_new(TALLOC_CTX *owner, const char *home, const char *name,
                                        struct endpoint listen)
{
    struct private_nginx *nginx = must(talloc_zero(owner, struct private_nginx));

    nginx->home = home;
    nginx->plan = (struct nginx_plan){NGINX_STANDALONE, listen,
                                      .folder = text_format(nginx, "%s/run/%s.nginx", home, name),
                                      .inherited = &nginx->inherited};
    nginx->inherited = -1;
    if (listen.port == 0)
        nginx->plan.listen.port = pick_port(home, &nginx->last_port);
    nginx->program = find_nginx(nginx);
    nginx->url = text_format(
        nginx, "http://%s",
        endpoint_text(nginx, (struct endpoint){listener_reachable(listen.host), nginx->plan.listen.port}));
    return nginx->program != NULL && check_free(nginx, nginx->plan.listen) ? nginx : NULL;
}

const char *private_nginx_gem_ports(struct private_nginx *nginx)
{
    const char *ports = "";

    for (int i = 0; i < GEM_COUNT; i++)
        ports =
            text_format(nginx, "%s%s%d", ports, i > 0 ? "," : "", pick_port(nginx->home, &nginx->last_port));
    return ports;
}

bool private_nginx_serve(struct private_nginx *nginx, const struct server *server, const char *greeting)
{
    const char *config = nginx_config(nginx, nginx->home, server, &nginx->plan);
    const struct request start = {"start", server->name, .starts_supervisor = true, .tie = true};
    int stopped;

    /* The tie has the supervisor stop the server however this process ends, SIGKILL included. */
    nginx->started = config != NULL && client_ask(nginx, nginx->home, &start) != NULL;
    if (nginx->transient)
        registry_remove(nginx->home, server->name);
    if (!nginx->started)
        return false;
    bool served = (nginx->task_server == NULL ||
                   client_ask(nginx, nginx->home,
                              &(struct request){"start", nginx->task_server, .tie = true}) != NULL) &&
                  run_nginx(nginx, server->name, config, greeting);
    const char *cause = text_copy(nginx, failure());
    return (nginx->task_server == NULL ||
            gems_stop(nginx, nginx->home, nginx->task_server, NULL, &stopped)) &&
           gems_stop(nginx, nginx->home, server->name, NULL, &stopped) && (served || FAIL("%s", cause));
}

/* The command serve: a server and a private nginx, for as long as the command runs. */
#include <ctype.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "control/client.h"
#include "control/command.h"
#include "control/failure.h"
#include "control/files.h"
#include "control/listener.h"
#include "control/nginx.h"
#include "control/process.h"
#include "control/text.h"
#include "db/core/clock.h"

enum {
    GEM_COUNT = 2,
    NAME_LIMIT = 64,
    /* Below the ports that the kernel gives to outgoing connections. */
    LOWEST_PORT = 20000,
    PORT_SPREAD = 3000,
    NGINX_WAIT_MS = 20000,
    NGINX_QUIT_MS = 3000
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

static const char *name_for(TALLOC_CTX *owner, const char *file)
{
    char *name = text_format(owner, "%.*s", NAME_LIMIT, path_stem(owner, file));

    for (char *at = name; *at != '\0'; at++) {
        if (!isalnum((unsigned char)*at) && *at != '_')
            *at = '-';
    }
    name += strspn(name, "-_");
    return name[0] != '\0' ? name : "app";
}

/* The next port that is free and no server's. Each process starts elsewhere, so that two rarely meet. */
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
     * The workers of a master that was killed would keep the port. The group's id is safe until it is reaped.
     */
    kill(-pid, SIGKILL);
}

static bool run_nginx(struct invocation *invocation, const char *program, const char *config,
                      const struct nginx_plan *plan, const char *greeting)
{
    const char *file = text_format(invocation, "%s/nginx.conf", plan->folder);
    const char *pid_file = text_format(invocation, "%s/nginx.pid", plan->folder);
    const char *const arguments[] = {program, "-e", "stderr", "-c", file, "-g", "daemon off;", NULL};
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
    if (!file_replace(file, config, false))
        return false;
    pid_t pid = process_spawn(&(struct launch){.arguments = arguments, .end_signal = SIGTERM});
    if (pid < 0)
        return false;
    while (!interrupted && process_look(pid, &facts) && (greeted || clock_ms() < deadline)) {
        /* nginx writes its pid file once it is listening. */
        if (!greeted && access(pid_file, F_OK) == 0) {
            puts(greeting);
            greeted = true;
        }
        interrupted = !carry_on(&signals, greeted ? NGINX_WAIT_MS : 5);
    }
    end_nginx(pid);
    waitpid(pid, &status, 0);
    return interrupted ||
           FAIL("nginx %s; see %s/error.log", process_ending(invocation, status), plan->folder);
}

static bool serve(struct invocation *invocation, const char *nginx, const struct server *server,
                  const struct nginx_plan *plan)
{
    const char *home = invocation->home;
    const char *config = nginx_config(invocation, home, server, plan);
    const struct endpoint reachable = {listener_reachable(plan->listen.host), plan->listen.port};
    int stopped;

    /* The tie has the supervisor stop the server however this process ends, SIGKILL included. */
    if (config == NULL ||
        client_ask(invocation, home, &(struct request){"start", server->name, .summon = true, .tie = true}) ==
            NULL)
        return false;
    const char *greeting = text_format(
        invocation, "Serving %s at http://%s%s/\nData and logs are in %s. Ctrl-C stops it.", server->name,
        endpoint_text(invocation, reachable), json_text(server->settings, "prefix"), home);
    bool served = run_nginx(invocation, nginx, config, plan, greeting);
    const char *cause = text_copy(invocation, failure());
    return stop_gems(invocation, home, server->name, NULL, &stopped) && (served || FAIL("%s", cause));
}

enum status command_serve(struct invocation *invocation)
{
    const char *home = invocation->home;
    const char *name = name_for(invocation, invocation->operands[0]);
    json_t *changes = changes_asked(invocation, invocation->operands[0]);
    struct nginx_plan plan = {NGINX_STANDALONE,
                              .folder = text_format(invocation, "%s/run/%s.nginx", home, name)};
    int last_port = 0;
    bool active;

    if (changes == NULL || !endpoint_parse(invocation, option(invocation, "listen"), &plan.listen))
        return STATUS_USAGE;
    const char *nginx = find_nginx(invocation);
    if (nginx == NULL || !server_active(invocation, home, name, &active))
        return STATUS_FAILED;
    if (active)
        return status_of(FAIL("%s is already running in %s: first `gempool stop %s`", name, home, name));
    if (plan.listen.port == 0)
        plan.listen.port = pick_port(home, &last_port);
    if (!check_free(invocation, plan.listen))
        return STATUS_FAILED;
    if (json_text(changes, "ports") == NULL && !registry_has(home, name)) {
        const char *ports = "";
        for (int i = 0; i < GEM_COUNT; i++)
            ports = text_format(invocation, "%s%s%d", ports, i > 0 ? "," : "", pick_port(home, &last_port));
        json_object_set_new(changes, "ports", json_string(ports));
    }
    const struct server *server = registry_update(invocation, home, name, changes);
    return status_of(server != NULL && serve(invocation, nginx, server, &plan));
}

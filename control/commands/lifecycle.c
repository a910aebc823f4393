/* The commands that start and stop processes. */
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/text.h"
#include "control/cluster/cluster.h"
#include "control/commands/commands.h"
#include "control/commands/interactive.h"
#include "control/config/listener.h"
#include "control/config/registry.h"
#include "control/monitor/related_servers.h"
#include "control/monitor/undeclared_tasks.h"
#include "control/supervisor/client.h"
#include "control/supervisor/deployment.h"
#include "control/supervisor/gems.h"
#include "control/supervisor/pidfile.h"
#include "control/supervisor/supervisor.h"
#include "db/core/clock.h"
#include "db/core/log.h"

enum {
    /* Longer than an idle supervisor stays after starting a stone for a session. */
    CLAIM_WAIT_MS = 5000
};

static const char *plural(int64_t count)
{
    return count == 1 ? "" : "s";
}

/*
 * The server that was named, or else all of them. NULL if there are none, except in a cluster's member, which
 * can run its stone alone.
 */
static char **chosen_servers(struct invocation *invocation)
{
    const char *name = invocation->operands[0];
    char **names;

    if (name == NULL) {
        names = registry_names(invocation, invocation->home);
        if (cluster_has(invocation->home, CLUSTER_SELF))
            return names;
        if (names[0] == NULL)
            failure_set("no server is registered in %s: see `gempool register --help`", invocation->home);
    } else {
        names = must(talloc_zero_array(invocation, char *, 2));
        names[0] = registry_has(invocation->home, name) ? text_copy(names, name) : NULL;
    }
    return names[0] != NULL ? names : NULL;
}

static void warn(const char *sentence)
{
    fflush(stdout);
    if (sentence != NULL)
        fprintf(stderr, "gempool: warning: %s\n", sentence);
}

static void warn_of_related_servers(struct invocation *invocation, char **names)
{
    for (char **name = names; *name != NULL; name++) {
        const struct server *server = registry_load(invocation, invocation->home, *name);
        if (server != NULL)
            warn(related_servers_lack_task_gem(invocation, invocation->home, server));
        if (server != NULL && invocation->operands[0] != NULL)
            warn(related_servers_left_behind(invocation, invocation->home, server));
    }
    undeclared_tasks_warn(invocation->home, invocation->operands[0]);
}

/* For a member of a cluster that has no servers. */
static enum status roll_out_stone(struct invocation *invocation, const char *verb)
{
    int stopped;

    if (text_equal(verb, "restart") && !gems_stop(invocation, invocation->home, NULL, NULL, &stopped))
        return STATUS_FAILED;
    return cluster_start(invocation);
}

/*
 * Restarts web servers first. After a migration, requests wait until their gems have the new code, and a task
 * server's restart can be slow because it lets tasks finish.
 */
static void put_web_servers_first(struct invocation *invocation, char **names)
{
    for (char **name = names, **next = names; *name != NULL; name++) {
        const struct server *server = registry_load(invocation, invocation->home, *name);
        char *moved = *name;
        if (server == NULL || !server->has_ports)
            continue;
        memmove(next + 1, next, (size_t)(name - next) * sizeof *next);
        *next++ = moved;
    }
}

/* One server's failure does not keep the others from their turn. */
static enum status roll_out(struct invocation *invocation, const char *verb)
{
    char **names = chosen_servers(invocation);
    const char *causes = NULL;

    if (names == NULL)
        return STATUS_FAILED;
    if (names[0] == NULL)
        return roll_out_stone(invocation, verb);
    if (text_equal(verb, "restart"))
        put_web_servers_first(invocation, names);
    for (char **name = names; *name != NULL; name++) {
        const struct request request = {verb, *name, invocation->operands[1], .starts_supervisor = true};
        const json_t *answer = client_ask(invocation, invocation->home, &request);
        int changed = (int)json_number(answer, "changed");
        if (answer == NULL && causes == NULL)
            causes = text_copy(invocation, failure());
        else if (answer == NULL)
            causes = text_format(invocation, "%s\ngempool: %s", causes, failure());
        else if (changed == 0)
            printf("%s: already running\n", *name);
        else
            printf("%s: %sed %d gem%s\n", *name, verb, changed, plural(changed));
    }
    if (causes == NULL)
        warn_of_related_servers(invocation, names);
    return status_of(causes == NULL || FAIL("%s", causes));
}

static enum status start_in_foreground(struct invocation *invocation)
{
    char **names = chosen_servers(invocation);
    int64_t deadline = clock_ms() + CLAIM_WAIT_MS;
    struct supervisor_lock lock;
    enum claim claim;

    if (names == NULL || !home_create(invocation->home))
        return STATUS_FAILED;
    while ((claim = supervisor_claim(invocation->home, &lock)) == CLAIM_TAKEN && clock_ms() < deadline)
        process_nap();
    if (claim == CLAIM_TAKEN)
        failure_set("%s already has a supervisor: `gempool stop` ends it, once no session is open",
                    invocation->home);
    if (claim != CLAIM_WON)
        return STATUS_FAILED;
    return status_of(supervisor_run(invocation->home, lock, names, invocation->operands[1]) == 0 ||
                     FAIL("a server could not start"));
}

enum status command_start(struct invocation *invocation)
{
    return option(invocation, "foreground") != NULL ? start_in_foreground(invocation)
                                                    : roll_out(invocation, "start");
}

enum status command_restart(struct invocation *invocation)
{
    return roll_out(invocation, "restart");
}

enum status command_stop(struct invocation *invocation)
{
    const char *name = invocation->operands[0];
    const char *port = invocation->operands[1];
    int stopped;

    /* The name is checked only afterwards, so that a gem whose settings file is broken or gone can stop. */
    if (!gems_stop(invocation, invocation->home, name, port, &stopped))
        return STATUS_FAILED;
    if (stopped == 0 && name != NULL) {
        const struct server *server = port != NULL ? registry_load(invocation, invocation->home, name) : NULL;
        if (!registry_has(invocation->home, name) || (server != NULL && !server_has(server, port)))
            return STATUS_FAILED;
    }
    if (name != NULL)
        printf("%s: ", name);
    if (stopped == 0)
        puts(name != NULL ? "not running" : "no gem is running");
    else
        printf("stopped %d gem%s\n", stopped, plural(stopped));
    return STATUS_DONE;
}

enum status command_run_gem(struct invocation *invocation)
{
    const char *home = invocation->home;
    const char *port = invocation->operands[1];
    const struct server *server = registry_load(invocation, home, invocation->operands[0]);
    const char *mode = option(invocation, "mode");
    bool interactive = option(invocation, "interactive") != NULL;
    int listener = -1;

    if (mode != NULL && !text_equal(mode, "manual") && !text_equal(mode, "automatic")) {
        failure_set("--mode must be manual or automatic");
        return STATUS_USAGE;
    }
    if (server == NULL || !server_has(server, port) || !client_get_stone(home) ||
        (interactive && !interactive_attach(invocation)))
        return STATUS_FAILED;
    json_object_set_new(server->settings, "interactive", json_boolean(interactive));
    if (mode != NULL)
        json_object_set_new(server->settings, "transaction-mode", json_string(mode));
    /* The lock lasts until the exec, so if two commands race, the second finds the first's pid file. */
    if (folder_lock(invocation, text_format(invocation, "%s/run", home)) == NULL)
        return STATUS_FAILED;
    const struct running gem = {.label = text_format(invocation, "%s-%s", server->name, port),
                                .name = server->name,
                                .port = port,
                                .pid = getpid(),
                                .stop_timeout = json_number(server->settings, "stop-timeout")};
    const struct running *other = pidfile_read(invocation, home, gem.label);
    if (other != NULL)
        return status_of(FAIL("gem %s is already running, as process %d", gem.label, (int)other->pid));
    if (names_a_port(port) && (listener = listener_of_gem(server, port, -1)) < 0)
        return STATUS_FAILED;

    const struct deployment *deployment =
        deployment_new(invocation, home, server, gems_private_code(invocation, home, gem.label));
    const struct launch *launch =
        deployment != NULL ? deployment_launch(invocation, deployment, port, listener, -1) : NULL;
    if (launch != NULL && pidfile_write(home, &gem)) {
        process_raise_file_limit();
        process_become(launch);
        pidfile_remove(home, gem.label, gem.pid);
    }
    return STATUS_FAILED;
}

enum status command_reopen_logs(struct invocation *invocation)
{
    return status_of(client_ask(invocation, invocation->home, &(struct request){.command = "reopen-logs"}) !=
                     NULL);
}

enum status command_start_stone(struct invocation *invocation)
{
    return status_of(client_get_stone(invocation->home));
}

enum status command_supervise(struct invocation *invocation)
{
    const struct supervisor_lock lock = {FIRST_PASSED_FD, FIRST_PASSED_FD + 1};
    int listening = 0;

    if (getsockopt(lock.listener, SOL_SOCKET, SO_ACCEPTCONN, &listening, &(socklen_t){sizeof listening}) !=
            0 ||
        !listening) {
        failure_set("the supervisor is started by other commands; to run it yourself, use `gempool start "
                    "--foreground`");
        return STATUS_USAGE;
    }
    return status_of(supervisor_run(invocation->home, lock, NULL, NULL) == 0);
}

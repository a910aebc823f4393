/* The commands that only look: list and status. */
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "control/client.h"
#include "control/command.h"
#include "control/failure.h"
#include "control/pidfile.h"
#include "control/text.h"
#include "db/session/probe.h"

/*
 * An array of the gems that exist or that the supervisor means to: its own, then the others. NULL on failure.
 */
static json_t *find_gems(TALLOC_CTX *owner, const char *home)
{
    const json_t *answer = client_ask(owner, home, &(struct request){.command = "status"});
    json_t *gems = json_owned(owner, json_array());

    if (answer == NULL)
        return NULL;
    json_array_extend(gems, json_object_get(answer, "gems"));
    for (struct running **gem = pidfile_gems(owner, home, NULL); *gem != NULL; gem++) {
        if ((*gem)->keeper != KEEPER_SUPERVISOR)
            json_array_append_new(gems,
                                  json_pack("{ss ss ss si sb}", "name", (*gem)->name, "port", (*gem)->port,
                                            "state", (*gem)->keeper == KEEPER_USER ? "running" : "stopping",
                                            "pid", (int)(*gem)->pid, "unsupervised", true));
    }
    return gems;
}

bool server_active(TALLOC_CTX *owner, const char *home, const char *name, bool *active)
{
    const json_t *gems = find_gems(owner, home);
    size_t index;
    json_t *gem;

    *active = false;
    json_array_foreach (gems, index, gem) {
        *active = *active || text_equal(json_text(gem, "name"), name);
    }
    return gems != NULL;
}

static json_t *find_entry(const json_t *array, const char *key, const char *value)
{
    size_t index;
    json_t *entry;

    json_array_foreach (array, index, entry) {
        if (text_equal(json_text(entry, key), value))
            return entry;
    }
    return NULL;
}

static json_t *pid_or_null(int64_t pid)
{
    return pid > 0 ? json_integer(pid) : json_null();
}

static json_t *describe_gem(const char *port, const json_t *gem)
{
    return json_pack("{ss ss so sb sI ss*}", "port", port, "state",
                     gem != NULL ? json_text(gem, "state") : "stopped", "pid",
                     pid_or_null(json_number(gem, "pid")), "supervised",
                     gem != NULL && !json_flag(gem, "unsupervised"), "replacements",
                     (json_int_t)json_number(gem, "replacements"), "error", json_text(gem, "error"));
}

/* Whoever runs a server's gems by hand is not expected to run its maintenance gem. */
static char **expected_gems(const struct server *server, const json_t *gems)
{
    const json_t *first = find_entry(gems, "name", server->name);

    return first != NULL && !json_flag(first, "unsupervised") ? server->all_gems : server->gems;
}

/* One entry a port. Of a port's two gems during a restart, the one that serves is shown. */
static json_t *describe_server(TALLOC_CTX *owner, const char *home, const char *name, const json_t *gems)
{
    const struct server *server = registry_load(owner, home, name);
    json_t *ports = json_owned(owner, json_object());
    json_t *entries = json_array();
    bool running = server != NULL;
    const char *port;
    size_t index;
    json_t *gem;

    for (char **each = server != NULL ? expected_gems(server, gems) : NULL; each != NULL && *each != NULL;
         each++)
        json_object_set_new(ports, *each, describe_gem(*each, NULL));
    json_array_foreach (gems, index, gem) {
        port = json_text(gem, "port");
        if (text_equal(json_text(gem, "name"), name) &&
            !text_equal(json_text(json_object_get(ports, port), "state"), "running"))
            json_object_set_new(ports, port, describe_gem(port, gem));
    }
    json_object_foreach (ports, port, gem) {
        running = running && text_equal(json_text(gem, "state"), "running");
        json_array_append(entries, gem);
    }
    return json_pack("{ss ss? sb so ss*}", "name", name, "app",
                     server != NULL ? json_text(server->settings, "app") : NULL, "running", running, "gems",
                     entries, "error", server != NULL ? NULL : failure());
}

/* The registered servers, and any whose gems run though its file is gone. */
static json_t *describe_servers(TALLOC_CTX *owner, const char *home, const char *only, const json_t *gems)
{
    json_t *servers = json_owned(owner, json_array());
    size_t index;
    json_t *gem;

    for (char **name = registry_names(owner, home); *name != NULL; name++) {
        if (only == NULL || text_equal(*name, only))
            json_array_append_new(servers, describe_server(owner, home, *name, gems));
    }
    json_array_foreach (gems, index, gem) {
        const char *name = json_text(gem, "name");
        if ((only == NULL || text_equal(name, only)) && find_entry(servers, "name", name) == NULL)
            json_array_append_new(servers, describe_server(owner, home, name, gems));
    }
    return servers;
}

static json_t *describe_stone(TALLOC_CTX *owner, const char *home)
{
    struct stone_facts facts;

    if (stone_probe(home, &facts))
        return json_pack("{sb ss sI sI sI sI sI sI sI}", "running", true, "role", "single", "pid",
                         (json_int_t)facts.pid, "epoch", (json_int_t)facts.epoch, "newest",
                         (json_int_t)facts.newest, "durable", (json_int_t)facts.durable, "sessions",
                         (json_int_t)facts.sessions, "continuations", (json_int_t)facts.continuations,
                         "continuation_history", (json_int_t)facts.continuation_history);
    const struct running *silent = pidfile_read(owner, home, "stone");
    return json_pack("{sb ss so}", "running", false, "role", "single", "pid",
                     pid_or_null(silent != NULL ? silent->pid : 0));
}

static void print_server(const json_t *server)
{
    size_t index;
    json_t *gem;

    printf("%s: %s\n", json_text(server, "name"),
           json_text(server, json_text(server, "app") != NULL ? "app" : "error"));
    json_array_foreach (json_object_get(server, "gems"), index, gem) {
        printf("  %-11s %s", json_text(gem, "port"), json_text(gem, "state"));
        if (json_number(gem, "pid") > 0)
            printf(", pid %" PRId64 "%s", json_number(gem, "pid"),
                   json_flag(gem, "supervised") ? "" : ", unsupervised");
        if (json_number(gem, "replacements") > 0)
            printf(", replacements %" PRId64, json_number(gem, "replacements"));
        if (json_text(gem, "error") != NULL)
            printf(": %s", json_text(gem, "error"));
        putchar('\n');
    }
}

static void print_report(const json_t *report)
{
    const json_t *supervisor = json_object_get(report, "supervisor");
    const json_t *stone = json_object_get(report, "stone");
    size_t index;
    json_t *server;

    printf("home: %s\n", json_text(report, "home"));
    if (json_flag(supervisor, "running"))
        printf("supervisor: running, pid %" PRId64 "\n", json_number(supervisor, "pid"));
    else
        puts("supervisor: stopped");
    if (json_flag(stone, "running"))
        printf("stone: running, pid %" PRId64 ", sessions %" PRId64 ", newest commit %" PRId64
               ", durable %" PRId64 "\n",
               json_number(stone, "pid"), json_number(stone, "sessions"), json_number(stone, "newest"),
               json_number(stone, "durable"));
    else
        puts(json_number(stone, "pid") > 0 ? "stone: not answering" : "stone: stopped");
    if (json_number(stone, "continuations") > 0)
        printf("continuations: %" PRId64 " open, holding %" PRId64 " commits of history\n",
               json_number(stone, "continuations"), json_number(stone, "continuation_history"));
    json_array_foreach (json_object_get(report, "servers"), index, server) {
        print_server(server);
    }
}

enum status command_status(struct invocation *invocation)
{
    const char *home = invocation->home;
    const char *name = invocation->operands[0];
    const json_t *gems = find_gems(invocation, home);
    size_t index;
    json_t *server;

    if (gems == NULL)
        return STATUS_FAILED;
    json_t *servers = describe_servers(invocation, home, name, gems);
    if (name != NULL && json_array_size(servers) == 0 && !registry_has(home, name))
        return STATUS_FAILED;
    const struct running *supervisor = pidfile_read(invocation, home, "supervisor");
    json_t *stone = describe_stone(invocation, home);
    const json_t *report = json_owned(
        invocation,
        json_pack("{ss s{sb so} so sO}", "home", home, "supervisor", "running", supervisor != NULL, "pid",
                  pid_or_null(supervisor != NULL ? supervisor->pid : 0), "stone", stone, "servers", servers));
    if (option(invocation, "json") != NULL)
        fputs(json_line(invocation, report), stdout);
    else
        print_report(report);

    json_array_foreach (servers, index, server) {
        if (!json_flag(server, "running") || !json_flag(stone, "running"))
            return STATUS_NOT_RUNNING;
    }
    return STATUS_DONE;
}

enum status command_list(struct invocation *invocation)
{
    char **names = registry_names(invocation, invocation->home);
    int width = 0;
    int broken = 0;

    for (char **name = names; *name != NULL; name++)
        width = (int)strlen(*name) > width ? (int)strlen(*name) : width;
    for (char **name = names; *name != NULL; name++) {
        const struct server *server = registry_load(invocation, invocation->home, *name);
        if (server == NULL) {
            fprintf(stderr, "gempool: %s\n", failure());
            broken++;
        } else {
            printf("%-*s  %s  %s\n", width, *name,
                   json_text(server->settings, server->has_ports ? "ports" : "resources"),
                   json_text(server->settings, "app"));
        }
    }
    return status_of(broken == 0 || FAIL("%d of the servers could not be listed", broken));
}

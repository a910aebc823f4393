/* Gathers the report from the supervisor, the pid files, the registry and the stone. */
#include "control/monitor/report.h"

#include "control/base/failure.h"
#include "control/base/text.h"
#include "control/cluster/cluster.h"
#include "control/monitor/health.h"
#include "control/monitor/process_figures.h"
#include "control/monitor/related_servers.h"
#include "control/monitor/undeclared_tasks.h"
#include "control/supervisor/client.h"
#include "control/supervisor/gems.h"
#include "control/supervisor/pidfile.h"
#include "db/core/clock.h"
#include "db/core/log.h"
#include "db/session/probe.h"

enum {
    /* With the two seconds allowed for the stone, this is within Prometheus's default timeout of ten. */
    SUPERVISOR_PATIENCE_MS = 5000
};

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
    const char *error = server != NULL ? NULL : text_copy(owner, failure());
    const char *warning = server != NULL ? related_servers_lack_task_gem(owner, home, server) : NULL;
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
        figures_add_gem(gem);
        json_array_append(entries, gem);
    }
    return json_pack("{ss ss? sb so ss* ss*}", "name", name, "app",
                     server != NULL ? json_text(server->settings, "app") : NULL, "running", running, "gems",
                     entries, "error", error, "warning", warning);
}

static bool is_wanted(const char *name, const char *only)
{
    return only != NULL ? text_equal(name, only) : !text_equal(name, CONSOLE_SERVER);
}

/* The registered servers, and any whose gems run though its file is gone. */
static json_t *describe_servers(TALLOC_CTX *owner, const char *home, const char *only, const json_t *gems)
{
    json_t *servers = json_owned(owner, json_array());
    size_t index;
    json_t *gem;

    for (char **name = registry_names(owner, home); *name != NULL; name++) {
        if (is_wanted(*name, only))
            json_array_append_new(servers, describe_server(owner, home, *name, gems));
    }
    json_array_foreach (gems, index, gem) {
        const char *name = json_text(gem, "name");
        if (is_wanted(name, only) && find_entry(servers, "name", name) == NULL)
            json_array_append_new(servers, describe_server(owner, home, name, gems));
    }
    return servers;
}

static json_t *describe_stone(TALLOC_CTX *owner, const char *home)
{
    struct stone_facts facts;

    if (stone_probe(home, &facts))
        return json_pack("{sb ss sI sI sI sI sI sI sI sI sb sb}", "running", true, "role", "single", "pid",
                         (json_int_t)facts.pid, "epoch", (json_int_t)facts.epoch, "newest",
                         (json_int_t)facts.newest, "durable", (json_int_t)facts.durable, "sessions",
                         (json_int_t)facts.sessions, "continuations", (json_int_t)facts.continuations,
                         "continuation_history", (json_int_t)facts.continuation_history, "backlog",
                         (json_int_t)facts.backlog, "full", facts.full, "damaged", facts.damaged);
    const struct running *silent = pidfile_read(owner, home, "stone");
    return json_pack("{sb ss so}", "running", false, "role", "single", "pid",
                     pid_or_null(silent != NULL ? silent->pid : 0));
}

json_t *report_make(TALLOC_CTX *owner, const char *home, const char *only)
{
    const json_t *answer = client_ask(
        owner, home, &(struct request){.command = "status", .patience_ms = SUPERVISOR_PATIENCE_MS});
    const char *silence = answer == NULL ? text_copy(owner, failure()) : NULL;
    const struct running *supervisor = pidfile_read(owner, home, "supervisor");

    /* Fail for a home that this user cannot read, and do not report it as one in which nothing runs. */
    if (answer == NULL && supervisor == NULL) {
        failure_set("%s", silence);
        return NULL;
    }
    json_t *stone = json_owned(owner, describe_stone(owner, home));
    cluster_describe(owner, home, stone);
    figures_add_stone(stone, home);

    int64_t now = clock_wall_ms();
    json_t *servers = describe_servers(owner, home, only, gems_find(owner, home, answer));
    if (only != NULL && json_array_size(servers) == 0 && !registry_has(home, only))
        return NULL;

    json_t *report = json_owned(
        owner, must(json_pack("{ss sI s{sb so ss*} sO sO so}", "home", home, "time_ms", (json_int_t)now,
                              "supervisor", "running", supervisor != NULL, "pid",
                              pid_or_null(supervisor != NULL ? supervisor->pid : 0), "error", silence,
                              "stone", stone, "servers", servers, "bounds", figures_bounds())));
    json_t *problems = health_problems(report);
    if (json_flag(stone, "running") && json_text(json_object_get(stone, "cluster"), "trouble") == NULL)
        json_array_extend(problems, undeclared_tasks_find(owner, home, only));
    json_object_set_new(report, "problems", problems);
    return report;
}

/* Compares a server with the others of its application, from the registry and the gems' gauges. */
#include "control/monitor/related_servers.h"

#include <sys/stat.h>

#include "control/base/text.h"
#include "control/supervisor/pidfile.h"
#include "db/cluster/config.h"
#include "db/core/clock.h"
#include "db/core/gauges.h"

static bool share(const struct server *one, const struct server *other, const char *setting)
{
    return text_equal(json_text(one->settings, setting), json_text(other->settings, setting));
}

static bool declares_tasks(TALLOC_CTX *owner, const char *home, const char *name)
{
    struct gauges read;

    for (struct running **gem = pidfile_gems(owner, home, name); *gem != NULL; gem++) {
        if (gauges_read((*gem)->pid, &read) && read.task_kind_count > 0)
            return true;
    }
    return false;
}

static bool may_run_tasks(const struct server *server)
{
    for (char **gem = server->gems; !server->has_ports && *gem != NULL; gem++) {
        if (!text_equal(*gem, MAINTENANCE_GEM))
            return true;
    }
    return false;
}

const char *related_servers_lack_task_gem(TALLOC_CTX *owner, const char *home, const struct server *server)
{
    if (cluster_has(home, CLUSTER_KEY) || !declares_tasks(owner, home, server->name))
        return NULL;
    for (char **name = registry_names(owner, home); *name != NULL; name++) {
        const struct server *other = registry_load(owner, home, *name);
        if (other != NULL && share(server, other, "application") && may_run_tasks(other))
            return NULL;
    }
    return text_format(owner,
                       "%s declares tasks, but no gem is registered to run them: `gempool register "
                       "%s-tasks --app %s --resources a`, and start that",
                       server->name, server->name, json_text(server->settings, "app"));
}

/* What some servers' running gems say of a kind of task. */
struct kind_search {
    bool any_server;
    bool any_gem;
    bool declared; /* some gem declares it, or cannot be asked */
};

static void search_server(TALLOC_CTX *owner, const char *home, const char *name, const char *kind,
                          struct kind_search *search)
{
    struct gauges read;

    search->any_server = true;
    for (struct running **gem = pidfile_gems(owner, home, name); *gem != NULL; gem++) {
        search->any_gem = true;
        search->declared |= !gauges_read((*gem)->pid, &read) || gauges_have_task_kind(&read, kind);
    }
}

bool related_servers_lack_kind(TALLOC_CTX *owner, const char *home, const char *application, const char *kind)
{
    struct kind_search runners = {0};
    struct kind_search others = {0};

    for (char **name = registry_names(owner, home); *name != NULL; name++) {
        const struct server *server = registry_load(owner, home, *name);
        if (server == NULL)
            return false;
        if (text_equal(json_text(server->settings, "application"), application))
            search_server(owner, home, *name, kind, may_run_tasks(server) ? &runners : &others);
    }
    if (runners.any_server)
        return runners.any_gem && !runners.declared;
    if (cluster_has(home, CLUSTER_KEY))
        return false;
    return !others.any_server || (others.any_gem && !others.declared);
}

static bool has_gem_older_than(TALLOC_CTX *owner, const char *home, const char *name, int64_t age_ms)
{
    struct gauges read;

    for (struct running **gem = pidfile_gems(owner, home, name); *gem != NULL; gem++) {
        if (gauges_read((*gem)->pid, &read) && clock_ms() - read.began_at > age_ms)
            return true;
    }
    return false;
}

const char *related_servers_left_behind(TALLOC_CTX *owner, const char *home, const struct server *server)
{
    const char *app = json_text(server->settings, "app");
    const char *behind = NULL;
    struct stat file;

    if (stat(app, &file) != 0)
        return NULL;
    /* Not mtime, which a package or `cp -p` sets to the time of the build. */
    int64_t changed_at = file.st_ctim.tv_sec * 1000 + file.st_ctim.tv_nsec / 1000000;
    for (char **name = registry_names(owner, home); *name != NULL; name++) {
        const struct server *other =
            text_equal(*name, server->name) ? NULL : registry_load(owner, home, *name);
        if (other != NULL && share(server, other, "app") &&
            has_gem_older_than(owner, home, *name, clock_wall_ms() - changed_at))
            behind = behind != NULL ? text_format(owner, "%s, %s", behind, *name) : *name;
    }
    return behind != NULL
               ? text_format(owner, "%s started before %s last changed: restart that too", behind, app)
               : NULL;
}

/* The command serve: a server and a private nginx, for as long as the command runs. */
#include <ctype.h>
#include <stdio.h>
#include <string.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/text.h"
#include "control/commands/commands.h"
#include "control/commands/project.h"
#include "control/config/lua_files.h"
#include "control/config/registry.h"
#include "control/config/templates.h"
#include "control/monitor/undeclared_tasks.h"
#include "control/nginx/private.h"
#include "control/supervisor/client.h"
#include "control/supervisor/gems.h"
#include "db/core/log.h"

enum {
    NAME_LIMIT = 64,
    MODULE_LIMIT = 200 << 20
};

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

/*
 * Whether to run a task gem. A C module that declares tasks imports this function, so its name is in the
 * file. A Lua application always gets one, since it may declare a task at its next save.
 */
static bool may_have_tasks(const char *app)
{
    static const char function[] = "gem_task_kind_with";
    size_t size;
    char *bytes = is_lua_file(app) ? NULL : file_read(NULL, app, MODULE_LIMIT, &size);
    bool may = bytes == NULL || memmem(bytes, size, function, sizeof function) != NULL;

    talloc_free(bytes);
    return may;
}

/*
 * Registers NAME-tasks with the server's settings, unless that name is running or is another application's.
 */
static bool add_task_gem(struct private_nginx *nginx, const struct server *server)
{
    const char *name = text_format(nginx, "%.*s-tasks", NAME_LIMIT - (int)strlen("-tasks"), server->name);
    const struct server *known =
        registry_has(nginx->home, name) ? registry_load(nginx, nginx->home, name) : NULL;
    const char *application = json_text(server->settings, "application");
    json_t *changes = json_owned(nginx, json_object());
    bool active;

    if (!gems_active(nginx, nginx->home, name, &active))
        return false;
    if (active || (known != NULL && !text_equal(json_text(known->settings, "application"), application)))
        return true;
    for (const struct conf_line *line = server->conf->lines; line < server->conf->lines + server->conf->count;
         line++) {
        if (line->key != NULL && !text_equal(line->key, "ports"))
            json_object_set_new(changes, line->key, json_string(line->value));
    }
    json_object_set_new(changes, "application", json_string(application));
    if (known == NULL) {
        json_object_set_new(changes, "resources", json_string("tasks"));
        json_object_set_new(changes, "maintenance", json_string("no"));
    }
    nginx->task_server = name;
    return registry_update(nginx, nginx->home, name, changes) != NULL;
}

/* A Lua application's files, as text to compare. */
struct sources {
    const struct private_nginx *nginx;
    const struct server *server;
    char *served;
    char *seen; /* at the last look */
};

static char *read_sources(struct sources *sources)
{
    TALLOC_CTX *look = must(talloc_new(NULL));
    const char *scripts = lua_files_digest(look, json_text(sources->server->settings, "app"));
    const json_t *templates = scripts != NULL ? templates_read(look, sources->server->settings) : NULL;
    char *text = templates != NULL ? text_format(sources, "%s%s", scripts, json_line(look, templates))
                                   : text_copy(sources, failure());

    talloc_free(look);
    return text;
}

static bool restart(const struct private_nginx *nginx, const char *name)
{
    TALLOC_CTX *asking = must(talloc_new(NULL));
    bool done =
        name == NULL || client_ask(asking, nginx->home, &(struct request){"restart", .name = name}) != NULL;

    talloc_free(asking);
    return done;
}

/* An editor may empty a file before writing it, so reload only when two reads in a row agree. */
static void reload_if_saved(void *data)
{
    struct sources *sources = data;
    char *now = read_sources(sources);
    bool unchanged = text_equal(now, sources->seen);

    /* The first look comes just after the start. */
    if (sources->seen == NULL)
        undeclared_tasks_warn(sources->nginx->home, sources->server->name);
    talloc_free(sources->seen);
    sources->seen = now;
    if (!unchanged || text_equal(now, sources->served))
        return;
    talloc_free(sources->served);
    sources->served = text_copy(sources, now);
    if (!restart(sources->nginx, sources->server->name)) {
        fprintf(stderr, "Not reloaded: %s\n", failure());
    } else if (!restart(sources->nginx, sources->nginx->task_server)) {
        fprintf(stderr, "The new code is serving, but its task gem did not start: %s\n", failure());
    } else {
        puts("Reloaded.");
        undeclared_tasks_warn(sources->nginx->home, sources->server->name);
    }
}

static void watch_sources(struct private_nginx *nginx, const struct server *server)
{
    struct sources *sources = must(talloc(nginx, struct sources));

    *sources = (struct sources){.nginx = nginx, .server = server};
    sources->served = read_sources(sources);
    nginx->on_tick = reload_if_saved;
    nginx->data = sources;
}

enum status command_serve(struct invocation *invocation)
{
    const char *home = invocation->home;
    const char *name = name_for(invocation, invocation->operands[0]);
    json_t *changes = changes_asked(invocation, invocation->operands[0]);
    struct endpoint listen;
    bool active;

    if (changes == NULL || !endpoint_parse(invocation, option(invocation, "listen"), &listen))
        return STATUS_USAGE;
    if (!gems_active(invocation, home, name, &active))
        return STATUS_FAILED;
    if (active)
        return status_of(FAIL("%s is already running in %s: first `gempool stop %s`", name, home, name));
    struct private_nginx *nginx = private_nginx_new(invocation, home, name, listen);
    if (nginx == NULL || !registry_check_namesakes(invocation, home, name, changes))
        return STATUS_FAILED;

    bool is_new = !registry_has(home, name);
    if (is_new && json_text(changes, "ports") == NULL)
        json_object_set_new(changes, "ports", json_string(private_nginx_gem_ports(nginx)));
    /* A browser sends a host's cookies to all its ports, so two projects' logins would replace each other. */
    if (is_new && json_text(changes, "cookie-suffix") == NULL && project_has_own_home(invocation->project))
        json_object_set_new(changes, "cookie-suffix", json_sprintf("-%s", invocation->project->id));
    const struct server *server = registry_update(invocation, home, name, changes);
    if (server == NULL ||
        (may_have_tasks(json_text(server->settings, "app")) && !add_task_gem(nginx, server)))
        return STATUS_FAILED;
    project_record(invocation, name);
    if (is_lua_file(json_text(server->settings, "app")))
        watch_sources(nginx, server);

    const char *greeting =
        text_format(invocation, "Serving %s at %s%s/\nData and logs are in %s. Ctrl-C stops it.", name,
                    nginx->url, json_text(server->settings, "prefix"), home);
    if (private_nginx_serve(nginx, server, greeting))
        return STATUS_DONE;
    /* Forget a new server that failed to start. Left registered, it would fail every `gempool start`. */
    if (is_new && !nginx->started) {
        registry_remove(home, name);
        if (nginx->task_server != NULL)
            registry_remove(home, nginx->task_server);
    }
    return STATUS_FAILED;
}

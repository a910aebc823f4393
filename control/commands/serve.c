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

/* A module that declares a kind of task imports this function. A script may gain one at any save. */
static bool may_have_tasks(const char *app)
{
    static const char function[] = "gem_task_kind_with";
    size_t size;
    char *bytes = is_script(app) ? NULL : file_read(NULL, app, MODULE_LIMIT, &size);
    bool may = bytes == NULL || memmem(bytes, size, function, sizeof function) != NULL;

    talloc_free(bytes);
    return may;
}

/* Registers NAME-tasks with the server's settings, unless that name is running or is another application's.
 */
static bool add_task_gem(struct front *front, const struct server *server)
{
    const char *name = text_format(front, "%.*s-tasks", NAME_LIMIT - (int)strlen("-tasks"), server->name);
    const struct server *known =
        registry_has(front->home, name) ? registry_load(front, front->home, name) : NULL;
    const char *application = json_text(server->settings, "application");
    json_t *changes = json_owned(front, json_object());
    bool active;

    if (!gems_active(front, front->home, name, &active))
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
    front->companion = name;
    return registry_update(front, front->home, name, changes) != NULL;
}

/* A Lua application's files, as text to compare. */
struct sources {
    const struct front *front;
    const struct server *server;
    char *served;
    char *seen; /* at the last look */
};

static char *read_sources(struct sources *sources)
{
    TALLOC_CTX *look = must(talloc_new(NULL));
    const char *scripts = scripts_digest(look, json_text(sources->server->settings, "app"));
    const json_t *templates = scripts != NULL ? templates_read(look, sources->server->settings) : NULL;
    char *text = templates != NULL ? text_format(sources, "%s%s", scripts, json_line(look, templates))
                                   : text_copy(sources, failure());

    talloc_free(look);
    return text;
}

static bool restart(const struct front *front, const char *name)
{
    TALLOC_CTX *asking = must(talloc_new(NULL));
    bool done =
        name == NULL || client_ask(asking, front->home, &(struct request){"restart", .name = name}) != NULL;

    talloc_free(asking);
    return done;
}

/* An editor may empty a file before it writes it, so a change counts once two looks agree. */
static void reload_if_saved(void *data)
{
    struct sources *sources = data;
    char *now = read_sources(sources);
    bool settled = text_equal(now, sources->seen);

    /* The first look comes just after the start. */
    if (sources->seen == NULL)
        undeclared_warn(sources->front->home, sources->server->name);
    talloc_free(sources->seen);
    sources->seen = now;
    if (!settled || text_equal(now, sources->served))
        return;
    talloc_free(sources->served);
    sources->served = text_copy(sources, now);
    if (!restart(sources->front, sources->server->name)) {
        fprintf(stderr, "Not reloaded: %s\n", failure());
    } else if (!restart(sources->front, sources->front->companion)) {
        fprintf(stderr, "The new code is serving, but its task gem did not start: %s\n", failure());
    } else {
        puts("Reloaded.");
        undeclared_warn(sources->front->home, sources->server->name);
    }
}

static void watch_sources(struct front *front, const struct server *server)
{
    struct sources *sources = must(talloc(front, struct sources));

    *sources = (struct sources){.front = front, .server = server};
    sources->served = read_sources(sources);
    front->attend = reload_if_saved;
    front->data = sources;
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
    struct front *front = front_new(invocation, home, name, listen);
    if (front == NULL || !registry_check_namesakes(invocation, home, name, changes))
        return STATUS_FAILED;

    bool is_new = !registry_has(home, name);
    if (is_new && json_text(changes, "ports") == NULL)
        json_object_set_new(changes, "ports", json_string(front_gem_ports(front)));
    /* A browser sends a host's cookies to all its ports, so two projects' logins would replace each other. */
    if (is_new && json_text(changes, "cookie-suffix") == NULL && project_has_own_home(invocation->project))
        json_object_set_new(changes, "cookie-suffix", json_sprintf("-%s", invocation->project->id));
    const struct server *server = registry_update(invocation, home, name, changes);
    if (server == NULL ||
        (may_have_tasks(json_text(server->settings, "app")) && !add_task_gem(front, server)))
        return STATUS_FAILED;
    project_record(invocation, name);
    if (is_script(json_text(server->settings, "app")))
        watch_sources(front, server);

    const char *greeting =
        text_format(invocation, "Serving %s at %s%s/\nData and logs are in %s. Ctrl-C stops it.", name,
                    front->url, json_text(server->settings, "prefix"), home);
    if (front_serve(front, server, greeting))
        return STATUS_DONE;
    /* A server that has never started, such as one that was refused this home, would fail every later
     * `start`. */
    if (is_new && !front->started) {
        registry_remove(home, name);
        if (front->companion != NULL)
            registry_remove(home, front->companion);
    }
    return STATUS_FAILED;
}

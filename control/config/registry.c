/* Loads, checks and updates the files in servers/. */
#include "control/config/registry.h"

#include <ctype.h>
#include <errno.h>
#include <libgen.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/text.h"
#include "control/config/settings.h"
#include "control/config/sockets.h"
#include "db/core/home.h"
#include "db/core/log.h"

char **registry_names(TALLOC_CTX *owner, const char *home)
{
    char **names = folder_list(owner, text_format(owner, "%s/servers", home), ".conf");
    size_t kept = 0;

    /* An editor's or a file manager's copy, such as "bank (1).conf", is not a server. */
    for (char **name = names; *name != NULL; name++) {
        if (name_check("server", *name))
            names[kept++] = *name;
    }
    names[kept] = NULL;
    return names;
}

static char *registry_path(TALLOC_CTX *owner, const char *home, const char *name)
{
    return text_format(owner, "%s/servers/%s.conf", home, name);
}

bool registry_has(const char *home, const char *name)
{
    char *path = registry_path(NULL, home, name);
    struct stat status;
    bool found = lstat(path, &status) == 0;

    talloc_free(path);
    return found || FAIL("no server named %s is registered in %s", name, home);
}

bool names_a_port(const char *gem)
{
    return isdigit((unsigned char)gem[0]);
}

static void add_maintenance(struct server *server)
{
    bool wanted = json_flag(server->settings, "maintenance");
    size_t count = 0;

    server->all_gems = must(talloc_zero_array(server, char *, GEM_LIMIT + 2));
    for (; server->gems[count] != NULL; count++) {
        server->all_gems[count] = server->gems[count];
        wanted = wanted && !text_equal(server->gems[count], MAINTENANCE_GEM);
    }
    if (wanted)
        server->all_gems[count] = text_copy(server, MAINTENANCE_GEM);
}

static bool describe(struct server *server)
{
    const struct conf *conf = server->conf;
    json_t *settings = settings_read(server, conf, SCOPE_SERVER);
    char *rest;

    if (settings == NULL)
        return false;
    const char *ports = json_text(settings, "ports");
    const char *resources = json_text(settings, "resources");
    if (json_text(settings, "app")[0] == '\0')
        return FAIL("%s: the setting app is missing", conf->path);
    if ((ports[0] == '\0') == (resources[0] == '\0'))
        return FAIL("%s: a server needs either the setting ports or the setting resources", conf->path);

    const char *key;
    json_t *value;
    json_object_foreach (settings, key, value) {
        if (setting_is_path(key) && json_string_length(value) > 0)
            json_string_set(value, path_absolute(server, conf->folder, json_string_value(value)));
    }
    const char *app = json_text(settings, "app");
    if (json_text(settings, "application")[0] == '\0')
        json_object_set_new(settings, "application", json_string(path_stem(server, app)));
    server->settings = settings;
    server->has_ports = ports[0] != '\0';
    server->gems = must(talloc_zero_array(server, char *, GEM_LIMIT + 1));
    char *list = text_copy(server, server->has_ports ? ports : resources);
    for (size_t i = 0; (server->gems[i] = strtok_r(i == 0 ? list : NULL, ",", &rest)) != NULL; i++) {
    }
    add_maintenance(server);
    return sockets_check(server);
}

static struct server *server_from(TALLOC_CTX *owner, const char *name, struct conf *conf)
{
    struct server *server = must(talloc_zero(owner, struct server));

    server->name = text_copy(server, name);
    server->conf = talloc_steal(server, conf);
    if (!describe(server))
        TALLOC_FREE(server);
    return server;
}

struct server *registry_load(TALLOC_CTX *owner, const char *home, const char *name)
{
    if (!name_check("server", name) || !registry_has(home, name))
        return NULL;
    struct conf *conf = conf_read(owner, registry_path(owner, home, name));
    return conf != NULL ? server_from(owner, name, conf) : NULL;
}

bool server_has(const struct server *server, const char *port)
{
    for (char **gem = server->all_gems; *gem != NULL; gem++) {
        if (text_equal(*gem, port))
            return true;
    }
    const char *kind = server->has_ports ? "ports" : "resources";
    return FAIL("%s is not among the %s of %s, which are %s", port, kind, server->name,
                json_text(server->settings, kind));
}

bool registry_has_port(const char *home, int port)
{
    char *text = text_format(NULL, "%d", port);
    bool found = false;

    for (char **name = registry_names(text, home); !found && *name != NULL; name++) {
        const struct server *server = registry_load(text, home, *name);
        found = server != NULL && server_has(server, text);
    }
    talloc_free(text);
    return found;
}

/* The name that a file's migrations are recorded under, even if another of its settings is wrong. */
static const char *application_of(struct conf *conf)
{
    const char *application = conf_get(conf, "application");
    const char *app = conf_get(conf, "app");

    if (application != NULL && application[0] != '\0')
        return application;
    return app != NULL && app[0] != '\0' ? path_stem(conf, app) : NULL;
}

static const char *application_named(TALLOC_CTX *owner, const char *home, const char *name)
{
    struct conf *conf = conf_read(owner, registry_path(owner, home, name));

    return conf != NULL ? application_of(conf) : NULL;
}

char *registry_app(TALLOC_CTX *owner, const char *home, const char *name)
{
    const struct conf *conf = conf_read(owner, registry_path(owner, home, name));
    const char *app = conf != NULL ? conf_get(conf, "app") : NULL;

    return app != NULL ? path_absolute(owner, conf->folder, app) : NULL;
}

static const char *first_application(TALLOC_CTX *owner, const char *home, const char *app)
{
    for (char **name = registry_names(owner, home); *name != NULL; name++) {
        const char *other_app = registry_app(owner, home, *name);
        if (other_app != NULL && same_file(app, other_app))
            return application_named(owner, home, *name);
    }
    return path_stem(owner, app);
}

bool registry_check_namesakes(TALLOC_CTX *owner, const char *home, const char *name, const json_t *changes)
{
    const char *app = json_text(changes, "app");
    const char *folder = dirname(text_copy(owner, app));
    const char *application = application_named(owner, home, name);
    const char *namesake = NULL;

    if (json_text(changes, "application") != NULL)
        return true;
    if (application == NULL)
        application = first_application(owner, home, app);
    for (char **other = registry_names(owner, home); *other != NULL; other++) {
        const char *other_app = registry_app(owner, home, *other);
        /* A file that has gone has probably moved here. */
        if (!text_equal(application, application_named(owner, home, *other)) || other_app == NULL ||
            access(other_app, F_OK) != 0)
            continue;
        if (same_file(app, other_app) || same_file(folder, dirname(text_copy(owner, other_app))))
            return true;
        namesake = other_app;
    }
    return namesake == NULL ||
           FAIL("the application \"%s\" in %s is %s, and %s would take over its data. Give it a home of its "
                "own, with --home DIR; or, if they are the same application, add --set application=%s",
                application, home, namesake, app, application);
}

static bool uses_tcp(const struct server *server)
{
    return sockets_folder(json_text(server->settings, "bind")) == NULL;
}

static bool check_apart(TALLOC_CTX *owner, const struct server *server, const struct server *other)
{
    for (char **mine = server->all_gems; *mine != NULL; mine++) {
        if (names_a_port(*mine) && uses_tcp(server) && uses_tcp(other) && server_has(other, *mine))
            return FAIL("port %s already belongs to the server %s", *mine, other->name);
        /* The server a with the resource b-c, and a-b with c, would share a pid file and a log. */
        const char *label = text_format(owner, "%s-%s", server->name, *mine);
        const char *start = text_format(owner, "%s-", other->name);
        if (text_starts(label, start) && server_has(other, label + strlen(start)))
            return FAIL("the server %s already has a gem called %s", other->name, label);
    }
    return true;
}

static bool check_server(struct server *server, const char *home)
{
    const char *app = json_text(server->settings, "app");
    int fd = file_open(app);

    if (fd < 0)
        return FAIL("cannot read the application %s: %s", app, failure());
    close(fd);

    const char *group = json_text(server->settings, "socket-group");
    if (group[0] != '\0' && !group_find(group, &(gid_t){0}))
        return false;
    for (char **name = registry_names(server, home); *name != NULL; name++) {
        const struct server *other =
            text_equal(*name, server->name) ? NULL : registry_load(server, home, *name);
        if (other != NULL && !check_apart(server, server, other))
            return false;
    }
    return settings_read_app(server, server->conf) != NULL;
}

static struct server *update_locked(TALLOC_CTX *owner, const char *home, const char *name, json_t *changes)
{
    struct conf *conf = conf_read(owner, registry_path(owner, home, name));
    const char *key;
    json_t *value;

    if (conf == NULL)
        return NULL;
    /*
     * The application's name defaults to its file's. Record it before app changes, since under a new name
     * every migration would run again.
     */
    const char *application = application_of(conf);
    json_object_foreach (changes, key, value) {
        conf_set(conf, key, json_string_value(value));
    }
    const char *app = conf_get(conf, "app");
    const char *pinned = conf_get(conf, "application");
    if (application == NULL && app != NULL)
        application = first_application(conf, home, path_absolute(conf, conf->folder, app));
    if (pinned == NULL || pinned[0] == '\0')
        conf_set(conf, "application", application);

    struct server *server = server_from(owner, name, conf);
    return server != NULL && check_server(server, home) && conf_write(conf) ? server : NULL;
}

static void *lock_registry(const char *home)
{
    char *path = text_format(NULL, "%s/servers", home);
    void *lock = home_create(home) ? folder_lock(NULL, path) : NULL;

    talloc_free(path);
    return lock;
}

struct server *registry_update(TALLOC_CTX *owner, const char *home, const char *name, json_t *changes)
{
    void *lock = lock_registry(home);
    struct server *server = lock != NULL ? update_locked(owner, home, name, changes) : NULL;

    talloc_free(lock);
    return server;
}

bool registry_remove(const char *home, const char *name)
{
    void *lock = lock_registry(home);

    if (lock == NULL)
        return false;
    const char *path = registry_path(lock, home, name);
    bool removed = unlink(path) == 0 || FAIL("cannot remove %s: %s", path, strerror(errno));
    talloc_free(lock);
    return removed;
}

json_t *registry_stone(TALLOC_CTX *owner, const char *home)
{
    const struct conf *conf = conf_read(owner, text_format(owner, "%s/stone.conf", home));

    return conf != NULL ? settings_read(owner, conf, SCOPE_STONE) : NULL;
}

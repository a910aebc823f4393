/* Freezes a server's code and settings, and describes a gem's launch from them. */
#include "control/supervisor/deployment.h"

#include <errno.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/text.h"
#include "control/config/lua_files.h"
#include "control/config/settings.h"
#include "control/config/templates.h"
#include "db/cluster/config.h"
#include "db/core/log.h"

static int remove_copy(struct snapshot *snapshot)
{
    folder_remove(snapshot->folder);
    return 0;
}

struct snapshot *snapshot_take(TALLOC_CTX *owner, const char *home, const struct server *server,
                               const char *folder)
{
    struct snapshot *snapshot = must(talloc_zero(owner, struct snapshot));
    const char *source = json_text(server->settings, "app");
    const char *module = text_format(snapshot, "%s/%s", folder, path_base(source));
    json_t *app = settings_read_app(snapshot, server->conf);
    json_t *templates = app != NULL ? templates_read(snapshot, server->settings) : NULL;

    snapshot->name = text_copy(snapshot, server->name);
    snapshot->folder = text_copy(snapshot, folder);
    talloc_set_destructor(snapshot, remove_copy);
    folder_remove(folder);
    if (templates == NULL ||
        (snapshot->program = process_find(snapshot, is_script(source) ? "gempool-lua-gem" : "gempool-gem")) ==
            NULL ||
        !folder_make(folder, 0700) ||
        !(is_script(source) ? scripts_copy(source, folder) : file_copy(source, module))) {
        if (access(source, F_OK) != 0 && errno == ENOENT)
            failure_set("%s\nIf %s is no longer wanted, `gempool unregister %s` removes it.", failure(),
                        server->name, server->name);
        talloc_free(snapshot);
        return NULL;
    }
    snapshot->settings = server->settings;
    snapshot->launch =
        json_owned(snapshot, must(json_pack("{ss ss ss ss sO sO sO}", "home", home, "name", server->name,
                                            "module", module, "source", source, "settings", server->settings,
                                            "app", app, "templates", templates)));
    json_object_update_new(snapshot->launch,
                           must(json_pack("{sb sb}", "clustered", cluster_has(home, CLUSTER_KEY), "guest",
                                          text_equal(server->name, CONSOLE_SERVER))));
    return snapshot;
}

static int close_description(struct launch *launch)
{
    close(launch->fds[0]);
    return 0;
}

struct launch *snapshot_launch(TALLOC_CTX *owner, const struct snapshot *snapshot, const char *port,
                               int listener, int control)
{
    static const char *const options[PASSED_FD_LIMIT] = {"--launch-fd", "--listen-fd", "--control-fd"};
    struct launch *launch = must(talloc_zero(owner, struct launch));
    const char **argument = must(talloc_zero_array(launch, const char *, 2 * PASSED_FD_LIMIT + 2));
    /* In memory, because it holds the application's secrets: arguments and the environment show in ps. */
    const int fds[PASSED_FD_LIMIT] = {memfd_create("gempool-launch", MFD_CLOEXEC), listener, control};

    launch->arguments = argument;
    *argument++ = snapshot->program;
    for (int i = 0; i < PASSED_FD_LIMIT; i++) {
        if (fds[i] >= 0) {
            *argument++ = options[i];
            *argument++ = text_format(launch, "%d", FIRST_PASSED_FD + launch->fd_count);
            launch->fds[launch->fd_count++] = fds[i];
        }
    }
    json_object_set_new(snapshot->launch, "command", json_string(process_self()));
    json_object_set_new(snapshot->launch, "port", json_string(port));
    json_object_set_new(snapshot->launch, "supervised", json_boolean(control >= 0));
    const char *description = json_line(launch, snapshot->launch);
    if (fds[0] >= 0)
        talloc_set_destructor(launch, close_description);
    if (fds[0] < 0 || !write_all(fds[0], description, strlen(description))) {
        failure_set("cannot describe a gem's launch: %s", strerror(errno));
        TALLOC_FREE(launch);
    }
    return launch;
}

/* Copies a server's code and settings, and writes the description that a gem is started with. */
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

static int remove_copy(struct deployment *deployment)
{
    folder_remove(deployment->folder);
    return 0;
}

struct deployment *deployment_new(TALLOC_CTX *owner, const char *home, const struct server *server,
                                  const char *folder)
{
    struct deployment *deployment = must(talloc_zero(owner, struct deployment));
    const char *source = json_text(server->settings, "app");
    const char *module = text_format(deployment, "%s/%s", folder, path_base(source));
    json_t *app = settings_read_app(deployment, server->conf);
    json_t *templates = app != NULL ? templates_read(deployment, server->settings) : NULL;

    deployment->name = text_copy(deployment, server->name);
    deployment->folder = text_copy(deployment, folder);
    talloc_set_destructor(deployment, remove_copy);
    folder_remove(folder);
    if (templates == NULL ||
        (deployment->program =
             process_find(deployment, is_lua_file(source) ? "gempool-lua-gem" : "gempool-gem")) == NULL ||
        !folder_make(folder, 0700) ||
        !(is_lua_file(source) ? lua_files_copy(source, folder) : file_copy(source, module))) {
        if (access(source, F_OK) != 0 && errno == ENOENT)
            failure_set("%s\nIf %s is no longer wanted, `gempool unregister %s` removes it.", failure(),
                        server->name, server->name);
        talloc_free(deployment);
        return NULL;
    }
    deployment->settings = server->settings;
    deployment->launch =
        json_owned(deployment, must(json_pack("{ss ss ss ss sO sO sO}", "home", home, "name", server->name,
                                              "module", module, "source", source, "settings",
                                              server->settings, "app", app, "templates", templates)));
    json_object_update_new(deployment->launch,
                           must(json_pack("{sb sb}", "clustered", cluster_has(home, CLUSTER_KEY), "guest",
                                          text_equal(server->name, CONSOLE_SERVER))));
    return deployment;
}

static int close_description(struct launch *launch)
{
    close(launch->fds[0]);
    return 0;
}

struct launch *deployment_launch(TALLOC_CTX *owner, const struct deployment *deployment, const char *port,
                                 int listener, int control)
{
    static const char *const options[PASSED_FD_LIMIT] = {"--launch-fd", "--listen-fd", "--control-fd"};
    struct launch *launch = must(talloc_zero(owner, struct launch));
    const char **argument = must(talloc_zero_array(launch, const char *, 2 * PASSED_FD_LIMIT + 2));
    /* In memory, because it holds the application's secrets: arguments and the environment show in ps. */
    const int fds[PASSED_FD_LIMIT] = {memfd_create("gempool-launch", MFD_CLOEXEC), listener, control};

    launch->arguments = argument;
    *argument++ = deployment->program;
    for (int i = 0; i < PASSED_FD_LIMIT; i++) {
        if (fds[i] >= 0) {
            *argument++ = options[i];
            *argument++ = text_format(launch, "%d", FIRST_PASSED_FD + launch->fd_count);
            launch->fds[launch->fd_count++] = fds[i];
        }
    }
    json_object_set_new(deployment->launch, "command", json_string(process_self()));
    json_object_set_new(deployment->launch, "port", json_string(port));
    json_object_set_new(deployment->launch, "supervised", json_boolean(control >= 0));
    json_object_set_new(deployment->launch, "follows", json_boolean(deployment->has_served));
    const char *description = json_line(launch, deployment->launch);
    if (fds[0] >= 0)
        talloc_set_destructor(launch, close_description);
    if (fds[0] < 0 || !write_all(fds[0], description, strlen(description))) {
        failure_set("cannot describe a gem's launch: %s", strerror(errno));
        TALLOC_FREE(launch);
    }
    return launch;
}

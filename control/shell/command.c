/* The commands shell and test, which become gempool-shell and tell it what to do in JSON on a descriptor. */

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/process.h"
#include "control/base/text.h"
#include "control/config/lua_files.h"
#include "control/config/registry.h"
#include "control/config/settings.h"
#include "control/shell/commands.h"

static enum status become_shell(struct invocation *invocation, const json_t *instructions)
{
    const char *program = process_find(invocation, "gempool-shell");
    const char *text = json_line(invocation, instructions);

    if (program == NULL)
        return STATUS_FAILED;

    /*
     * In memory, because it holds the application's secrets. A file's name need not be UTF-8, as JSON must.
     */
    struct launch launch = {.arguments = (const char *[]){program, invocation->operands[0], NULL},
                            .fds = {memfd_create("gempool-shell", MFD_CLOEXEC)},
                            .fd_count = 1};
    if (launch.fds[0] < 0 || !write_all(launch.fds[0], text, strlen(text)))
        return status_of(FAIL("cannot start the shell: %s", strerror(errno)));
    setenv("GEMPOOL_COMMAND", process_self(), 1);
    process_become(&launch);
    return STATUS_FAILED;
}

static bool add_server(struct invocation *invocation, json_t *instructions, const char *name)
{
    const struct server *server =
        name_check("server", name) ? registry_load(invocation, invocation->home, name) : NULL;
    json_t *settings = server != NULL ? settings_read_app(invocation, server->conf) : NULL;

    if (settings == NULL)
        return false;
    json_object_set(instructions, "settings", settings);
    json_object_set(instructions, "application", json_object_get(server->settings, "application"));
    if (is_lua_file(json_text(server->settings, "app")))
        json_object_set(instructions, "app", json_object_get(server->settings, "app"));
    return true;
}

enum status command_shell(struct invocation *invocation)
{
    json_t *instructions = json_owned(
        invocation, json_pack("{ss ss*}", "home", invocation->home, "code", option(invocation, "eval")));

    if (invocation->operands[0] != NULL && option(invocation, "eval") != NULL) {
        failure_set("give a FILE or -e CODE, not both");
        return STATUS_USAGE;
    }
    if (option(invocation, "app") != NULL && !add_server(invocation, instructions, option(invocation, "app")))
        return STATUS_FAILED;
    setenv("GEMPOOL_HOME", invocation->home, 1);
    return become_shell(invocation, instructions);
}

enum status command_types(struct invocation *invocation)
{
    setenv("GEMPOOL_HOME", invocation->home, 1);
    return become_shell(invocation,
                        json_owned(invocation, json_pack("{ss ss}", "home", invocation->home, "code",
                                                         "io.write(gem.types()); return")));
}

enum status command_test(struct invocation *invocation)
{
    return become_shell(invocation, json_owned(invocation, json_object()));
}

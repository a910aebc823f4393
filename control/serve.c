/* The command serve: a server and a private nginx, for as long as the command runs. */
#include <ctype.h>
#include <string.h>

#include "control/command.h"
#include "control/failure.h"
#include "control/files.h"
#include "control/front.h"
#include "control/text.h"

enum {
    NAME_LIMIT = 64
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

enum status command_serve(struct invocation *invocation)
{
    const char *home = invocation->home;
    const char *name = name_for(invocation, invocation->operands[0]);
    json_t *changes = changes_asked(invocation, invocation->operands[0]);
    struct endpoint listen;
    bool active;

    if (changes == NULL || !endpoint_parse(invocation, option(invocation, "listen"), &listen))
        return STATUS_USAGE;
    if (!server_active(invocation, home, name, &active))
        return STATUS_FAILED;
    if (active)
        return status_of(FAIL("%s is already running in %s: first `gempool stop %s`", name, home, name));
    struct front *front = front_new(invocation, home, name, listen);
    if (front == NULL)
        return STATUS_FAILED;
    if (json_text(changes, "ports") == NULL && !registry_has(home, name))
        json_object_set_new(changes, "ports", json_string(front_gem_ports(front)));
    const struct server *server = registry_update(invocation, home, name, changes);
    if (server == NULL)
        return STATUS_FAILED;

    const char *greeting =
        text_format(invocation, "Serving %s at %s%s/\nData and logs are in %s. Ctrl-C stops it.", name,
                    front->url, json_text(server->settings, "prefix"), home);
    return status_of(front_serve(front, server, greeting));
}

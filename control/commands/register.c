/* The commands register, unregister and list. */
#include <stdio.h>
#include <string.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/text.h"
#include "control/commands/commands.h"
#include "control/config/registry.h"
#include "control/config/settings.h"
#include "control/supervisor/gems.h"

/*
 * Makes a path absolute. As typed it is relative to the current folder, but in the settings file it would be
 * relative to servers/.
 */
static const char *anchor(TALLOC_CTX *owner, const char *key, const char *value)
{
    if (setting_is_path(key) && value[0] != '\0')
        return path_absolute(owner, NULL, value);
    if (!text_starts(key, "app.") || value[0] != '@' || value[1] == '@')
        return value;
    const char *path = path_absolute(owner, NULL, value + 1);
    return path != NULL ? text_format(owner, "@%s", path) : NULL;
}

static bool add_change(TALLOC_CTX *owner, json_t *changes, const char *typed, const char *value)
{
    const char *key = conf_key(owner, typed);

    if (value != NULL && !text_starts(key, "app.") && !text_equal(key, "app"))
        value = text_trim(text_copy(owner, value));
    if ((value != NULL && (value = anchor(owner, key, value)) == NULL) || !setting_check(key, value))
        return false;
    json_t *change = json_owned(owner, value != NULL ? json_string(value) : json_null());
    const json_t *earlier = json_object_get(changes, key);
    if (earlier != NULL && !json_equal(earlier, change))
        return FAIL("%s is given two different values", key);
    json_object_set(changes, key, change);
    return true;
}

static bool add_settings(struct invocation *invocation, json_t *changes)
{
    size_t index;
    json_t *given;

    json_array_foreach (json_object_get(invocation->options, "set"), index, given) {
        char *key = text_format(invocation, "%s", json_string_value(given));
        char *equals = strchr(key, '=');
        if (equals == NULL)
            return FAIL("--set needs KEY=VALUE");
        *equals = '\0';
        if (!add_change(invocation, changes, key, equals + 1))
            return false;
    }
    json_array_foreach (json_object_get(invocation->options, "unset"), index, given) {
        if (!add_change(invocation, changes, json_string_value(given), NULL))
            return false;
    }
    return true;
}

json_t *changes_asked(struct invocation *invocation, const char *app)
{
    static const char *const kinds[] = {"ports", "resources"};
    json_t *changes = json_owned(invocation, json_object());

    if (app != NULL && !add_change(invocation, changes, "app", app))
        return NULL;
    for (size_t i = 0; i < COUNT_OF(kinds); i++) {
        const char *value = option(invocation, kinds[i]);
        if (value != NULL && !add_change(invocation, changes, kinds[i], value))
            return NULL;
    }
    if (!add_settings(invocation, changes))
        return NULL;
    if (json_text(changes, "ports") != NULL && json_text(changes, "resources") != NULL) {
        failure_set("a server has either ports or resources, not both");
        return NULL;
    }
    return changes;
}

/*
 * Refuses to turn a web server into a task server, or the reverse, without --unset. The user most likely
 * wants a second server, and not to close the first one's ports.
 */
static bool keeps_its_kind(struct invocation *invocation, const char *name, const json_t *changes)
{
    const struct server *server = registry_load(invocation, invocation->home, name);

    if (server == NULL)
        return true;
    const char *has = server->has_ports ? "ports" : "resources";
    const char *other = server->has_ports ? "resources" : "ports";
    if (json_text(changes, other) == NULL || json_object_get(changes, has) != NULL)
        return true;
    return FAIL("%s has %s, and a server cannot have both. Register another with the same --app for the %s, "
                "or add --unset %s to replace them",
                name, has, other, has);
}

enum status command_register(struct invocation *invocation)
{
    const char *name = invocation->operands[0];
    json_t *changes = changes_asked(invocation, option(invocation, "app"));

    if (changes == NULL)
        return STATUS_USAGE;
    if (!registry_has(invocation->home, name) &&
        (json_text(changes, "app") == NULL ||
         (json_text(changes, "ports") == NULL && json_text(changes, "resources") == NULL))) {
        failure_set("a new server needs --app, and --ports or --resources");
        return STATUS_USAGE;
    }
    if (!keeps_its_kind(invocation, name, changes) ||
        (!registry_has(invocation->home, name) &&
         !registry_check_namesakes(invocation, invocation->home, name, changes)))
        return STATUS_FAILED;
    const struct server *server = registry_update(invocation, invocation->home, name, changes);
    if (server == NULL)
        return STATUS_FAILED;
    printf("%s: %s in %s\n", name, server->conf->exists ? "updated" : "registered", server->conf->path);
    return STATUS_DONE;
}

enum status command_unregister(struct invocation *invocation)
{
    const char *name = invocation->operands[0];
    bool active;

    if (!registry_has(invocation->home, name) || !gems_active(invocation, invocation->home, name, &active))
        return STATUS_FAILED;
    if (active)
        return status_of(FAIL("%s is running: first `gempool stop %s`", name, name));
    if (!registry_remove(invocation->home, name))
        return STATUS_FAILED;
    printf("%s: unregistered\n", name);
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

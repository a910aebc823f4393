/* The commands load and csv, which check their arguments and become gempool-load. */
#include <stdlib.h>
#include <string.h>

#include "control/base/failure.h"
#include "control/base/process.h"
#include "control/base/text.h"
#include "control/config/registry.h"
#include "control/load/commands.h"

static enum status become_loader(struct invocation *invocation)
{
    if (registry_load(invocation, invocation->home, invocation->operands[0]) == NULL)
        return STATUS_FAILED;

    const char *program = process_find(invocation, "gempool-load");
    if (program == NULL)
        return STATUS_FAILED;
    setenv("GEMPOOL_COMMAND", process_self(), 1);
    process_become(&(struct launch){
        .arguments = (const char *[]){program, invocation->home, json_line(invocation, invocation->options),
                                      invocation->operands[0], invocation->operands[1],
                                      invocation->operands[2], NULL}});
    return STATUS_FAILED;
}

static bool check_choice(const struct invocation *invocation, const char *name, const char *one,
                         const char *other)
{
    const char *given = option(invocation, name);

    return given == NULL || text_equal(given, one) || text_equal(given, other) ||
           FAIL("--%s is %s or %s, and not \"%s\"", name, one, other, given);
}

static bool check_renames(const struct invocation *invocation)
{
    const json_t *each;
    size_t at;

    json_array_foreach (json_object_get(invocation->options, "rename"), at, each) {
        if (strchr(json_string_value(each), '=') == NULL)
            return FAIL("--rename takes COLUMN=FIELD, and not \"%s\"", json_string_value(each));
    }
    return true;
}

enum status command_load(struct invocation *invocation)
{
    if (!check_choice(invocation, "decimal", "point", "comma") ||
        !check_choice(invocation, "dates", "dmy", "mdy") || !check_renames(invocation))
        return STATUS_USAGE;
    return become_loader(invocation);
}

enum status command_csv(struct invocation *invocation)
{
    return become_loader(invocation);
}

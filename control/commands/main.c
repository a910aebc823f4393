/* The gempool command: parsing its subcommands, and their help. */
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/process.h"
#include "control/base/text.h"
#include "control/cluster/cluster.h"
#include "control/commands/account.h"
#include "control/commands/commands.h"
#include "control/commands/project.h"
#include "control/config/settings.h"
#include "control/data/commands.h"
#include "control/monitor/commands.h"
#include "db/core/log.h"
#include "db/core/spelling.h"
#include "db/core/value.h"

static command command_help;

static const struct command_entry own_commands[] = {
    {"help", command_help, .operands = {"TOPIC"}, .homeless = true,
     .summary = "Describe a command, or `settings`"},
    {0},
};

static const struct command_entry *const tables[] = {server_commands, monitor_commands, data_commands,
                                                     cluster_commands, own_commands};

static const struct option_entry common_options[] = {
    {"home", "DIR", "the home (else $GEMPOOL_HOME, the project's, or ~/.local/state/gempool)"},
    {"help", NULL, "print this help"},
    {"version", NULL, "print the version"},
};

/* Walks every table, from NULL to NULL. */
static const struct command_entry *next_command(const struct command_entry *entry, size_t *table)
{
    if (entry != NULL && entry[1].name != NULL)
        return entry + 1;
    *table = entry != NULL ? *table + 1 : 0;
    return *table < COUNT_OF(tables) ? tables[*table] : NULL;
}

static const struct command_entry *find_command(const char *name)
{
    const char *nearest = NULL;
    int best = 0;
    size_t table;

    for (const struct command_entry *each = NULL; (each = next_command(each, &table)) != NULL;) {
        if (text_equal(name, each->name))
            return each;
        if (!each->plumbing && spelling_nearer(name, each->name, &best))
            nearest = each->name;
    }
    if (nearest != NULL)
        failure_set("unknown command \"%s\": did you mean %s?", name, nearest);
    else
        failure_set("unknown command \"%s\"", name);
    return NULL;
}

static void print_options(const struct option_entry *options, size_t limit)
{
    for (size_t i = 0; i < limit && options[i].name != NULL; i++) {
        int width = printf("  --%s %s", options[i].name, options[i].value != NULL ? options[i].value : "");
        printf("%*s%s\n", width < 25 ? 25 - width : 1, "", options[i].help);
    }
}

static int print_synopsis(const struct command_entry *entry)
{
    int width = printf("%s", entry->name);
    int open = 0;

    for (int i = 0; i < OPERAND_LIMIT && entry->operands[i] != NULL; i++) {
        open += i >= entry->required;
        width += printf(i < entry->required ? " %s" : " [%s", entry->operands[i]);
    }
    return width + printf("%.*s", open, "]]");
}

static void print_help(const struct command_entry *entry)
{
    if (entry == NULL) {
        puts("Usage: gempool [--home DIR] COMMAND [ARGUMENT]...\n\nCommands:");
        size_t table;
        for (const struct command_entry *each = NULL; (each = next_command(each, &table)) != NULL;) {
            if (!each->plumbing) {
                fputs("  ", stdout);
                int width = print_synopsis(each);
                printf("%*s%s\n", width < 22 ? 23 - width : 2, "", each->summary);
            }
        }
        puts("\nOptions:");
    } else {
        fputs("Usage: gempool ", stdout);
        print_synopsis(entry);
        printf(" [OPTION]...\n\n%s.\n", entry->summary);
        if (entry->details != NULL)
            puts(entry->details);
        puts("\nOptions:");
        print_options(entry->options, OPTION_LIMIT);
    }
    print_options(common_options, COUNT_OF(common_options));
}

static enum status command_help(struct invocation *invocation)
{
    const char *topic = invocation->operands[0];
    const struct command_entry *entry = NULL;

    if (text_equal(topic, "settings"))
        settings_describe(stdout);
    else if (topic == NULL || (entry = find_command(topic)) != NULL)
        print_help(entry);
    else
        return STATUS_USAGE;
    return STATUS_DONE;
}

static const struct option_entry *find_option(const struct command_entry *entry, const char *name)
{
    for (size_t i = 0; i < COUNT_OF(common_options); i++) {
        if (text_equal(name, common_options[i].name))
            return &common_options[i];
    }
    for (size_t i = 0; entry != NULL && i < OPTION_LIMIT; i++) {
        if (text_equal(name, entry->options[i].name))
            return &entry->options[i];
    }
    return NULL;
}

static const char *long_form(const char *typed)
{
    return text_equal(typed, "-h") ? "--help" : text_equal(typed, "-e") ? "--eval" : typed;
}

/* Takes --name, --name VALUE or --name=VALUE from the front of *arguments. */
static bool take_option(struct invocation *invocation, const struct command_entry *entry, char ***arguments)
{
    char *typed = text_format(invocation, "%s", long_form(**arguments));
    char *value = strchr(typed, '=');

    if (value != NULL)
        *value++ = '\0';
    const struct option_entry *found = text_starts(typed, "--") ? find_option(entry, typed + 2) : NULL;
    if (found == NULL)
        return FAIL("unknown option %s", typed);
    if (found->value == NULL && value != NULL)
        return FAIL("%s takes no value", typed);
    if (found->value != NULL && value == NULL) {
        if ((*arguments)[1] == NULL || text_starts((*arguments)[1], "--"))
            return FAIL("%s needs a value: %s", typed, found->value);
        value = *++*arguments;
    }
    if (value != NULL && !utf8_valid(value, strlen(value)))
        return FAIL("the value of %s is not UTF-8 text", typed);

    json_t *values = json_object_get(invocation->options, found->name);
    if (values == NULL)
        json_object_set_new(invocation->options, found->name, values = json_array());
    else if (value != NULL && strstr(found->value, "...") == NULL)
        return FAIL("%s is given twice", typed);
    json_array_append_new(values, json_string(value != NULL ? value : ""));
    return true;
}

static bool parse(struct invocation *invocation, char **arguments, const struct command_entry **entry)
{
    bool options_ended = false;
    int count = 0;

    for (; *arguments != NULL; arguments++) {
        if (!options_ended && text_equal(*arguments, "--")) {
            options_ended = true;
        } else if (!options_ended && (*arguments)[0] == '-' && (*arguments)[1] != '\0') {
            if (!take_option(invocation, *entry, &arguments))
                return false;
        } else if (*entry == NULL) {
            if ((*entry = find_command(*arguments)) == NULL)
                return false;
        } else if (count < OPERAND_LIMIT && (*entry)->operands[count] != NULL) {
            invocation->operands[count++] = *arguments;
        } else {
            /* The argument is not shown, since `--set app.key secret` would put the secret in the message. */
            return FAIL("too many arguments");
        }
    }
    return true;
}

static bool check_operands(const struct invocation *invocation, const struct command_entry *entry)
{
    for (int i = 0; i < OPERAND_LIMIT; i++) {
        const char *given = invocation->operands[i];
        const char *kind = entry->operands[i];
        if (given == NULL)
            return i >= entry->required || FAIL("%s needs a %s", entry->name, kind);
        if ((text_equal(kind, "NAME") && !name_check("server", given)) ||
            (text_equal(kind, "PORT") && !name_check("port or resource", given)))
            return false;
    }
    return true;
}

static enum status dispatch(struct invocation *invocation, const struct command_entry *entry)
{
    if (option(invocation, "version") != NULL) {
        puts("gempool " PACKAGE_VERSION);
        return STATUS_DONE;
    }
    if (option(invocation, "help") != NULL) {
        print_help(entry);
        return STATUS_DONE;
    }
    if (entry == NULL) {
        failure_set("no command is given");
        return STATUS_USAGE;
    }
    if (!check_operands(invocation, entry))
        return STATUS_USAGE;
    if (!entry->homeless) {
        if (!project_choose_home(invocation, entry) || !account_assume(invocation, entry))
            return STATUS_FAILED;
        project_follow_move(invocation);
    }
    return entry->run(invocation);
}

/*
 * Repairs what the parent may have left: a closed standard descriptor, whose number the next file opened
 * would take, and an ignored SIGCHLD.
 */
static void tidy_inheritance(void)
{
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++) {
        if (fcntl(fd, F_GETFD) < 0 && open("/dev/null", O_RDWR) != fd)
            _exit(STATUS_FAILED);
    }
    signal(SIGCHLD, SIG_DFL);
}

int main(int count, char **arguments)
{
    struct invocation *invocation = must(talloc_zero(NULL, struct invocation));
    const struct command_entry *entry = NULL;

    tidy_inheritance();
    /* Read now: once the file has been replaced, /proc says "(deleted)". */
    process_self();
    setvbuf(stdout, NULL, _IOLBF, 0);
    invocation->options = json_owned(invocation, json_object());
    enum status status =
        count > 0 && parse(invocation, arguments + 1, &entry) ? dispatch(invocation, entry) : STATUS_USAGE;
    if ((fflush(stdout) != 0 || ferror(stdout)) && status == STATUS_DONE)
        status = status_of(FAIL("cannot write the output: %s", strerror(errno)));
    if (status == STATUS_FAILED || status == STATUS_USAGE)
        fprintf(stderr, "gempool: %s\n", failure());
    if (status == STATUS_USAGE)
        fprintf(stderr, "See `gempool %s%s--help`.\n", entry != NULL ? entry->name : "",
                entry != NULL ? " " : "");
    talloc_free(invocation);
    return (int)status;
}

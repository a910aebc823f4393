/* The gempool command: the table of subcommands, their parsing and their help. */
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "control/command.h"
#include "control/failure.h"
#include "control/process.h"
#include "control/settings.h"
#include "control/text.h"
#include "db/core/home.h"
#include "db/core/log.h"
#include "db/core/value.h"

enum {
    OPTION_LIMIT = 12,
    OPERAND_LIMIT = 2
};

struct option_entry {
    const char *name;
    const char *value; /* what it takes, NULL if nothing. One that ends in ... may be repeated. */
    const char *help;
};

struct command_entry {
    const char *name;
    command *run;
    const char *operands[OPERAND_LIMIT];
    int required;  /* of the operands */
    bool plumbing; /* run by gempool itself, and left out of the overview */
    const char *summary;
    const char *details;
    struct option_entry options[OPTION_LIMIT];
};

static command command_help;

static const struct command_entry commands[] = {
    {"serve", command_serve, .operands = {"FILE"}, .required = 1,
     .summary = "Serve an application behind a private nginx, until Ctrl-C",
     .details = "It registers a server named after the file, starts it, and prints the URL. The data stays "
                "in the home.",
     .options = {{"listen", "ADDR:PORT", "where nginx listens (127.0.0.1:8080); port 0 picks a free one"},
                 {"ports", "PORTS", "the gems' ports (those registered, else two free ones)"},
                 {"set", "KEY=VALUE...", "a setting"}}},
    {"register", command_register, .operands = {"NAME"}, .required = 1,
     .summary = "Register a server, or update one",
     .details = "A new server needs --app, and --ports or --resources. An update keeps the other settings, "
                "and reaches\n"
                "running gems at the next restart. `gempool help settings` lists the settings.",
     .options = {{"app", "FILE", "the application"},
                 {"ports", "PORTS", "a gem for each: 9001,9002 or 9001-9004"},
                 {"resources", "NAMES", "gems without a port: a,b"},
                 {"set", "KEY=VALUE...", "a setting"},
                 {"unset", "KEY...", "put a setting back to its default"}}},
    {"unregister", command_unregister, .operands = {"NAME"}, .required = 1,
     .summary = "Forget a stopped server", .details = "Its data stays."},
    {"list", command_list, .summary = "List the registered servers"},
    {"start", command_start, .operands = {"NAME", "PORT"}, .summary = "Start the gems that are not running",
     .details = "It returns when they answer. Without NAME, it starts every server.",
     .options = {{"foreground", NULL,
                  "be the supervisor until SIGTERM or SIGINT, for systemd and containers"}}},
    {"stop", command_stop, .operands = {"NAME", "PORT"},
     .summary = "Stop gems, letting their requests finish",
     .details = "It returns when they are gone. Without NAME, it stops every server."},
    {"restart", command_restart, .operands = {"NAME", "PORT"},
     .summary = "Load new code and settings, with no failed request",
     .details = "It returns when only new gems serve. If they cannot start, the old ones go on serving.\n"
                "Without NAME, it restarts every server."},
    {"run", command_run_gem, .operands = {"NAME", "PORT"}, .required = 2,
     .summary = "Run one gem in the foreground",
     .details = "For monit, daemontools or a debugger. Nothing replaces the gem if it dies.",
     .options = {{"interactive", NULL, "run under gdb, with no timeouts, and stop at each exception"},
                 {"mode", "MODE", "the transaction mode of a service loop: manual or automatic"}}},
    {"status", command_status, .operands = {"NAME"}, .summary = "Show the stone and the gems",
     .details = "The exit status is 3 if a registered gem, or the stone that a gem needs, is not running.",
     .options = {{"json", NULL, "print one JSON object"}}},
    {"log", command_log, .operands = {"ACTION", "ID"},
     .summary = "List, follow, show or prune the object log",
     .details = "`log` lists the entries that pass the filters, oldest first, and `log prune` removes them.\n"
                "`log show ID` prints one whole, with its stack, source lines, variables and request.\n"
                "A TIME is how long ago, such as 10m or 2d, or a time in UTC, such as 2026-01-31T23:59.",
     .options = {{"priority", "LEVEL",
                  "at least: trace, debug, transcript, info, interaction, warning, error, fatal"},
                 {"tag", "TAG", "yours, or exception, crash, stack, death, conflict or control"},
                 {"server", "NAME", "from a server, or one gem: NAME-PORT"},
                 {"pid", "PID", "from one process"},
                 {"text", "TEXT", "with this in the label, in either case"},
                 {"since", "TIME", "written then or later"},
                 {"until", "TIME", "written before then"},
                 {"last", "N", "only the newest N that pass"},
                 {"follow", NULL, "go on printing new entries, after the last 10"},
                 {"all", NULL, "prune every entry"},
                 {"json", NULL, "print a JSON object for each"}}},
    {"sessions", command_sessions, .summary = "List the stone's sessions",
     .details =
         "BEHIND counts the commits since a session's view, whose old versions the stone keeps for it.",
     .options = {{"json", NULL, "print a JSON object for each"}}},
    {"locks", command_locks, .summary = "List the locks that sessions hold or wait for",
     .options = {{"json", NULL, "print a JSON object for each"}}},
    {"collect", command_collect, .summary = "Delete the objects that nothing leads to",
     .details = "Servers go on working meanwhile, and interrupting it is harmless. The space is reused."},
    {"compact", command_compact, .summary = "Give the repository's unused space back to the filesystem",
     .details =
         "Servers go on working meanwhile, and interrupting it is harmless. Run `gempool collect` first."},
    {"verify", command_verify, .summary = "Check every page and log record on the disk",
     .details = "Servers go on working meanwhile. Each damaged place is printed."},
    {"backup", command_backup, .operands = {"DIR"}, .required = 1,
     .summary = "Copy the repository to a new or empty folder",
     .details = "Servers go on working meanwhile. The copy is consistent, and every page of it is checked."},
    {"restore", command_restore, .operands = {"DIR"}, .required = 1,
     .summary = "Make a backup the home's repository",
     .details = "Stop the servers first. Nothing is changed until a copy of the backup has been checked.",
     .options = {{"replace", NULL, "set aside the repository that is there"},
                 {"roll-forward", "ARCHIVE", "add the later commits in this log-archive folder"},
                 {"check", NULL, "only prove that it can be restored; servers may be running"}}},
    {"nginx-config", command_nginx_config, .operands = {"NAME"}, .required = 1,
     .summary = "Print the nginx configuration for a server",
     .details = "By default, an upstream and a server block, to include in nginx's http block.",
     .options = {{"listen", "ADDR:PORT", "where nginx listens (127.0.0.1:8080)"},
                 {"standalone", "DIR", "a whole nginx.conf, which writes only under DIR"},
                 {"upstream", NULL, "only the upstream block"},
                 {"location", NULL, "only the locations, for a server block of your own"},
                 {"upstream-host", "HOST", "where nginx finds the gems, if not at their bind address"}}},
    {"help", command_help, .operands = {"TOPIC"}, .summary = "Describe a command, or `settings`"},
    {"start-stone", command_start_stone, .summary = "Start the stone for a session that is about to log in",
     .plumbing = true},
    {"keep-log", command_keep_log, .summary = "Move the log's spooled entries into the repository",
     .plumbing = true},
    {"add-variables", command_add_variables, .summary = "Read a gem's snapshot with gdb, for the log",
     .plumbing = true},
    {"supervise", command_supervise, .summary = "Be the supervisor that another command has asked for",
     .plumbing = true},
};

static const struct option_entry common_options[] = {
    {"home", "DIR", "the home (else $GEMPOOL_HOME, else ~/.local/state/gempool)"},
    {"help", NULL, "print this help"},
    {"version", NULL, "print the version"},
};

const char *option(const struct invocation *invocation, const char *name)
{
    return json_string_value(json_array_get(json_object_get(invocation->options, name), 0));
}

static const struct command_entry *find_command(const char *name)
{
    const char *nearest = NULL;
    int best = 0;

    for (size_t i = 0; i < COUNT_OF(commands); i++) {
        if (text_equal(name, commands[i].name))
            return &commands[i];
        if (!commands[i].plumbing && text_nearer(name, commands[i].name, &best))
            nearest = commands[i].name;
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
        for (size_t i = 0; i < COUNT_OF(commands); i++) {
            if (!commands[i].plumbing) {
                fputs("  ", stdout);
                int width = print_synopsis(&commands[i]);
                printf("%*s%s\n", 23 - width, "", commands[i].summary);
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

/* Takes --name, --name VALUE or --name=VALUE from the front of *arguments. */
static bool take_option(struct invocation *invocation, const struct command_entry *entry, char ***arguments)
{
    char *typed = text_format(invocation, "%s", text_equal(**arguments, "-h") ? "--help" : **arguments);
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
        } else if (!options_ended && (*arguments)[0] == '-') {
            if (!take_option(invocation, *entry, &arguments))
                return false;
        } else if (*entry == NULL) {
            if ((*entry = find_command(*arguments)) == NULL)
                return false;
        } else if (count < OPERAND_LIMIT && (*entry)->operands[count] != NULL) {
            invocation->operands[count++] = *arguments;
        } else {
            /* Not quoted, since `--set app.key secret` ends up here. */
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
    char *error = NULL;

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
    if (entry->run != command_help) {
        invocation->home = home_locate(invocation, option(invocation, "home"), &error);
        if (invocation->home == NULL)
            return status_of(FAIL("%s", error));
        if (!utf8_valid(invocation->home, strlen(invocation->home)))
            return status_of(FAIL("the home's path is not UTF-8 text: %s", invocation->home));
    }
    return entry->run(invocation);
}

/* What a careless parent may have left: a file opened as descriptor 1 would get the output. */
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

/* The table of the commands that run servers. */
#include "control/commands/commands.h"
#include "control/log/commands.h"
#include "control/shell/commands.h"

const struct command_entry server_commands[] = {
    {"serve", command_serve, .operands = {"FILE"}, .required = 1,
     .summary = "Serve an application behind a private nginx, until Ctrl-C",
     .details =
         "It registers a server named after the file, starts it, and prints the URL.\n"
         "Unless a home is named, the file's folder gets one of its own, which commands run there will use.\n"
         "Tasks run in a second server, NAME-tasks. An application in Lua is reloaded when it is saved.",
     .options = {{"listen", "ADDR:PORT", "where nginx listens (127.0.0.1:8080); port 0 picks a free one"},
                 {"ports", "PORTS", "the gems' ports (those registered, else two free ones)"},
                 {"set", "KEY=VALUE...", "a setting"}}},
    {"shell", command_shell, .operands = {"FILE"}, .summary = "Explore and change the repository, in Lua",
     .details =
         "It runs FILE or CODE, and otherwise reads from the terminal: type help there. Nothing is kept "
         "until\n"
         "gem.commit(). The exit status is 1 after an error.",
     .options = {{"eval", "CODE", "run this, and print what it returns; also -e CODE"},
                 {"app", "NAME", "load a registered server's classes, settings and tasks"}}},
    {"test", command_test, .operands = {"FILE"}, .required = 1, .homeless = true,
     .summary = "Run an application's tests, written in Lua",
     .details =
         "The file requires gempool.test, which starts applications on throwaway repositories. The exit "
         "status\n"
         "is 1 if a case fails."},
    {"types", command_types, .summary = "Print types for the Lua language server",
     .details = "They cover the module gempool, and the collections that are declared in the home."},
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
    {"reopen-logs", command_reopen_logs, .summary = "Have every process open its log file again",
     .details = "For after the files have been renamed. SIGUSR2 to the supervisor does the same."},
    {"nginx-config", command_nginx_config, .operands = {"NAME"}, .required = 1,
     .summary = "Print the nginx configuration for a server",
     .details = "By default, an upstream and a server block, to include in nginx's http block.",
     .options = {{"listen", "ADDR:PORT", "where nginx listens (127.0.0.1:8080)"},
                 {"standalone", "DIR", "a whole nginx.conf, which writes only under DIR"},
                 {"upstream", NULL, "only the upstream block"},
                 {"location", NULL, "only the locations, for a server block of your own"},
                 {"upstream-host", "HOST...", "each host that runs the gems, if not their bind address"}}},
    {"start-stone", command_start_stone, .summary = "Start the stone for a session that is about to log in",
     .plumbing = true},
    {"keep-log", command_keep_log, .summary = "Move the log's spooled entries into the repository",
     .plumbing = true},
    {"add-variables", command_add_variables, .summary = "Read a gem's snapshot with gdb, for the log",
     .plumbing = true},
    {"supervise", command_supervise, .summary = "Be the supervisor that another command has asked for",
     .plumbing = true},
    {0},
};

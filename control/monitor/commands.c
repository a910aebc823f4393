/* The table of the commands that show what is going on. */
#include "control/monitor/commands.h"
#include "control/log/commands.h"

const struct command_entry monitor_commands[] = {
    {"status", command_status, .operands = {"NAME"},
     .summary = "Show the stone and the gems, with their figures",
     .details = "The exit status is 3 if a registered gem, or the stone that a gem needs, is not running.",
     .options = {{"json", NULL, "print one JSON object"}}},
    {"health", command_health, .operands = {"NAME"}, .summary = "Print ok, or what is wrong",
     .details =
         "The exit status is 3 if the stone or a registered gem is not running or is stuck, or if writes\n"
         "are being refused."},
    {"metrics", command_metrics, .summary = "Print the figures for Prometheus, or serve them",
     .options = {{"listen", "ADDR:PORT", "answer GET /metrics and GET /health there, until Ctrl-C"}}},
    {"conflicts", command_conflicts, .operands = {"NAME"},
     .summary = "List the objects that cause the most reruns, by route",
     .details = "A TIME is how long ago, such as 10m or 2d, or a time in UTC, such as 2026-01-31T23:59.",
     .options = {{"since", "TIME", "count from then (1h)"},
                 {"top", "N", "how many to list (20)"},
                 {"json", NULL, "print a JSON object for each"}}},
    {"console", command_console, .summary = "Open a read-only web console, until Ctrl-C",
     .details = "It prints an address on loopback, with a token that opens all of the data. It needs nginx.",
     .options = {{"listen", "ADDR:PORT", "a loopback address, or a port (any that is free)"}}},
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
    {0},
};

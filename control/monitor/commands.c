/* The table of the commands that show what is going on. */
#include "control/command.h"

const struct command_entry monitor_commands[] = {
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
    {0},
};

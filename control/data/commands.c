/* The table of the commands that look after the data. */
#include "control/data/commands.h"

const struct command_entry data_commands[] = {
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
    {0},
};

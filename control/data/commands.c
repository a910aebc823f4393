/* The table of the commands that look after the data. */
#include "control/data/commands.h"
#include "control/backup/commands.h"
#include "control/load/commands.h"

const struct command_entry data_commands[] = {
    {"collect", command_collect, .summary = "Delete the objects that nothing leads to",
     .details = "Servers go on working meanwhile, and interrupting it is harmless. The space is reused."},
    {"compact", command_compact, .summary = "Give the repository's unused space back to the filesystem",
     .details =
         "Servers go on working meanwhile, and interrupting it is harmless. Run `gempool collect` first."},
    {"space", command_space, .summary = "Show the room that each class takes, and the largest objects",
     .details = "It reads the whole repository, in one view. Servers go on working meanwhile.",
     .options = {{"json", NULL, "print one JSON object"}}},
    {"path", command_show_path, .operands = {"ID"}, .required = 1,
     .summary = "Show what keeps an object: a shortest path to it from the root",
     .details = "It fails if nothing leads to the object. Servers go on working meanwhile."},
    {"verify", command_verify, .summary = "Check pages, the log, references, sizes and indexes",
     .details = "Servers go on working meanwhile. Each damaged place is printed."},
    {"backup", command_backup, .operands = {"DIR"}, .required = 1,
     .summary = "Copy the repository to a new or empty folder",
     .details = "Servers go on working meanwhile. The copy is consistent, and every page of it is checked."},
    {"restore", command_restore, .operands = {"DIR"}, .required = 1,
     .summary = "Make a backup the home's repository",
     .details = "Stop the servers first. Nothing is changed until a copy of the backup has been checked.",
     .options = {{"replace", NULL, "set aside the repository that is there"},
                 {"roll-forward", "ARCHIVE", "add the later commits in this log-archive folder"},
                 {"accept-loss", NULL, "if that archive is damaged or cut short, take what is there"},
                 {"check", NULL, "only prove that it can be restored; servers may be running"}}},
    {"export", command_export, .summary = "Write every object to standard output, as JSON Lines",
     .details = "Servers go on working meanwhile. It shows one view, without garbage or open continuations."},
    {"import", command_import, .operands = {"FILE"}, .required = 1,
     .summary = "Make an export the home's repository",
     .details = "Stop the servers first. Nothing is changed until all of it is in. FILE may be - for a pipe.",
     .options = {{"replace", NULL, "set aside the repository that is there"}}},
    {"load", command_load, .operands = {"NAME", "COLLECTION", "FILE"}, .required = 3,
     .summary = "Add the rows of a CSV, JSON, JSON Lines or SQLite file",
     .details =
         "The collection is one that the server NAME declares, and has stored by starting. Servers go on "
         "working\n"
         "meanwhile. The rows appear all at once, or after any failure not at all. FILE may be - for a pipe.",
     .options = {{"table", "TABLE", "of SQLite, if it has several and none is named as the collection"},
                 {"rename", "OLD=NEW...", "read the column OLD into the field NEW"},
                 {"skip", "COLUMN...", "leave a column out"},
                 {"decimal", "MARK", "point or comma: what 1,234 and 1.234 mean"},
                 {"dates", "ORDER", "dmy or mdy: what 03/04/2025 means"},
                 {"encoding", "NAME", "of a file that is not UTF-8, such as windows-1252 or UTF-16"},
                 {"hashed", NULL, "the file's passwords are Argon2 hashes already"}}},
    {"csv", command_csv, .operands = {"NAME", "COLLECTION"}, .required = 2,
     .summary = "Write a collection to standard output, as CSV",
     .details = "Servers go on working meanwhile. It shows one view, without private fields, and `gempool "
                "load` reads it."},
    {0},
};

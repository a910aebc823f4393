/* The commands that look after the data. Each is in the file of the name that users type. */
#ifndef CONTROL_DATA_COMMANDS_H
#define CONTROL_DATA_COMMANDS_H

#include "control/base/command.h"

extern const struct command_entry data_commands[];

command command_collect, command_compact, command_verify, command_export, command_import, command_space,
    command_show_path;

#endif

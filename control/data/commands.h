/* The commands that look after the data. Each is in the file of the name that users type. */
#ifndef CONTROL_DATA_COMMANDS_H
#define CONTROL_DATA_COMMANDS_H

#include "control/command.h"

command command_backup, command_restore, command_compact, command_verify, command_export, command_import,
    command_space, command_show_path;

#endif

/* The commands that show what is going on. */
#ifndef CONTROL_MONITOR_COMMANDS_H
#define CONTROL_MONITOR_COMMANDS_H

#include "control/base/command.h"

extern const struct command_entry monitor_commands[];

command command_status, command_conflicts, command_console, command_health, command_metrics, command_locks,
    command_sessions;

#endif

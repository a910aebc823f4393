/* The commands that show what is going on, besides those in command.h. */
#ifndef CONTROL_MONITOR_COMMANDS_H
#define CONTROL_MONITOR_COMMANDS_H

#include "control/command.h"

command command_conflicts, command_console, command_health, command_metrics;

#endif

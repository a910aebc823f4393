/* The command `gempool log`, and the two that gempool runs by itself for the object log. */
#ifndef CONTROL_LOG_COMMANDS_H
#define CONTROL_LOG_COMMANDS_H

#include "control/base/command.h"

command command_log, command_keep_log, command_add_variables;

#endif

/* The commands that become gempool-shell. */
#ifndef CONTROL_SHELL_COMMANDS_H
#define CONTROL_SHELL_COMMANDS_H

#include "control/base/command.h"

command command_shell, command_test, command_types;

#endif

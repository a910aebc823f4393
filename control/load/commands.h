/* The commands that become gempool-load. */
#ifndef CONTROL_LOAD_COMMANDS_H
#define CONTROL_LOAD_COMMANDS_H

#include "control/base/command.h"

command command_load, command_csv;

#endif

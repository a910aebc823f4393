/* The commands that make a backup and restore one. */
#ifndef CONTROL_BACKUP_COMMANDS_H
#define CONTROL_BACKUP_COMMANDS_H

#include "control/base/command.h"

command command_backup, command_restore;

#endif

/*
 * The user that a home runs as. The command changes user before it does anything else, so every process that
 * it starts, and every file that it makes, is that user's.
 */
#ifndef CONTROL_COMMANDS_ACCOUNT_H
#define CONTROL_COMMANDS_ACCOUNT_H

#include "control/base/command.h"

/*
 * Run as root, this becomes the home's owner. If root owns the home and the setting user names someone else,
 * the home is first given to that user. Any --set user=NAME is removed from the options and written to
 * stone.conf. False, with a failure(), if the command must not go on.
 */
bool account_assume(struct invocation *invocation, const struct command_entry *entry);

#endif

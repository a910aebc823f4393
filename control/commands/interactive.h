/* Puts `gempool run --interactive` under a debugger. */
#ifndef CONTROL_COMMANDS_INTERACTIVE_H
#define CONTROL_COMMANDS_INTERACTIVE_H

#include "control/base/command.h"

/*
 * Becomes gdb, running this same command. Returns true if a debugger is attached already, and false with a
 * failure() if gdb cannot be run.
 */
bool interactive_attach(struct invocation *invocation);

#endif

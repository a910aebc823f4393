/* Which home a command works in when none is named, and giving a project one of its own. */
#ifndef CONTROL_COMMANDS_PROJECT_H
#define CONTROL_COMMANDS_PROJECT_H

#include "control/base/command.h"

/*
 * Sets the invocation's home, and its project if the home belongs to one. It changes no file. False with a
 * failure().
 */
bool project_choose_home(struct invocation *invocation, const struct command_entry *entry);

/* If the project's folder has moved, points its servers' settings at the new place. */
void project_follow_move(struct invocation *invocation);

/* For serve: links the folder and the home, and says where any data is that the user may have expected. */
void project_record(struct invocation *invocation, const char *server);

/*
 * Whether the project has a home of its own. A project that was first served from the default home goes on
 * using that.
 */
bool project_has_own_home(const struct project *project);

#endif

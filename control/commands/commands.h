/* The commands that register and run servers. */
#ifndef CONTROL_COMMANDS_COMMANDS_H
#define CONTROL_COMMANDS_COMMANDS_H

#include "control/base/command.h"

extern const struct command_entry server_commands[];

/* register.c */
command command_register, command_unregister, command_list;

/* The checked changes that --ports, --resources, --set and --unset ask for, with app if not NULL. */
json_t *changes_asked(struct invocation *invocation, const char *app);

/* lifecycle.c */
command command_start, command_stop, command_restart, command_run_gem, command_start_stone, command_supervise;
command command_reopen_logs;

/* nginx_config.c and serve.c */
command command_nginx_config, command_serve;

#endif

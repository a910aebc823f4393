/* The gempool command's subcommands, and what main.c has parsed for them. */
#ifndef CONTROL_COMMAND_H
#define CONTROL_COMMAND_H

#include "control/registry.h"
#include "db/core/home.h"

enum status {
    STATUS_DONE = 0,
    STATUS_FAILED = 1,
    STATUS_USAGE = 2,
    STATUS_NOT_RUNNING = 3
};

struct invocation {
    const char *home;
    struct project *project; /* NULL unless the home was found as a project's */
    const char *operands[2]; /* NULL where left out. A NAME or PORT has been checked as a name. */
    json_t *options;         /* each option that was given, with the array of its values */
};

/* Memory hangs from the invocation. main() prints failure() after STATUS_FAILED and STATUS_USAGE. */
typedef enum status command(struct invocation *invocation);

enum {
    OPTION_LIMIT = 12,
    OPERAND_LIMIT = 2
};

struct option_entry {
    const char *name;
    const char *value; /* what it takes, NULL if nothing. One that ends in ... may be repeated. */
    const char *help;
};

struct command_entry {
    const char *name;
    command *run;
    const char *operands[OPERAND_LIMIT];
    int required;  /* of the operands */
    bool plumbing; /* run by gempool itself, and left out of the overview */
    bool homeless; /* it uses no home, so root stays root */
    const char *summary;
    const char *details;
    struct option_entry options[OPTION_LIMIT];
};

/* Each ends with an entry that has no name. */
extern const struct command_entry server_commands[], monitor_commands[], data_commands[], cluster_commands[];

/* The value of an option, "" for one that takes none, or NULL if it was not given. */
const char *option(const struct invocation *invocation, const char *name);

static inline enum status status_of(bool done)
{
    return done ? STATUS_DONE : STATUS_FAILED;
}

/* register.c */
command command_register, command_unregister;

/* The checked changes that --ports, --resources, --set and --unset ask for, with app if not NULL. */
json_t *changes_asked(struct invocation *invocation, const char *app);

/* lifecycle.c */
command command_start, command_stop, command_restart, command_run_gem, command_start_stone, command_supervise;
command command_reopen_logs;

/* Stops a port, a server or (both NULL) everything, and counts the gems that were running. */
bool stop_gems(TALLOC_CTX *owner, const char *home, const char *name, const char *port, int *stopped);

/* status.c */
command command_list, command_status;

/* Sets whether any gem of the server is starting, running or stopping. */
bool server_active(TALLOC_CTX *owner, const char *home, const char *name, bool *active);

/* collect.c */
command command_collect;

/* log/ */
command command_log, command_keep_log, command_add_variables;

/* inquiries.c */
command command_locks, command_sessions;

/* shell/command.c */
command command_shell, command_test;

/* nginx.c and serve.c */
command command_nginx_config, command_serve;

#endif

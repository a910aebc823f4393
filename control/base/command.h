/* What a subcommand of gempool is, and what commands/main.c has parsed for it. */
#ifndef CONTROL_BASE_COMMAND_H
#define CONTROL_BASE_COMMAND_H

#include <jansson.h>
#include <stdbool.h>

#include "db/core/home.h"

enum status {
    STATUS_DONE = 0,
    STATUS_FAILED = 1,
    STATUS_USAGE = 2,
    STATUS_NOT_RUNNING = 3
};

enum {
    OPTION_LIMIT = 12,
    OPERAND_LIMIT = 3
};

struct invocation {
    const char *home;
    struct project *project;             /* NULL unless the home was found as a project's */
    const char *operands[OPERAND_LIMIT]; /* NULL where left out. A NAME or PORT has been checked as a name. */
    json_t *options;                     /* each option that was given, with the array of its values */
};

/* Memory hangs from the invocation. main() prints failure() after STATUS_FAILED and STATUS_USAGE. */
typedef enum status command(struct invocation *invocation);

struct option_entry {
    const char *name;
    const char *value; /* what it takes, NULL if nothing. One that ends in ... may be repeated. */
    const char *help;
};

/* A table of these ends with an entry that has no name. */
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

/* The value of an option, "" for one that takes none, or NULL if it was not given. */
static inline const char *option(const struct invocation *invocation, const char *name)
{
    return json_string_value(json_array_get(json_object_get(invocation->options, name), 0));
}

static inline enum status status_of(bool done)
{
    return done ? STATUS_DONE : STATUS_FAILED;
}

#endif

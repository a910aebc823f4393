/* Which entries `gempool log` was asked for. */
#ifndef CONTROL_LOG_FILTER_H
#define CONTROL_LOG_FILTER_H

#include <gempool/log.h>

#include "control/base/command.h"

struct filter {
    bool any; /* some filter was given */
    gem_priority least;
    const char *tag;
    const char *server;
    const char *text;
    int64_t pid;
    int64_t since;
    int64_t until;
};

/* False with a failure(). */
bool filter_read(const struct invocation *invocation, struct filter *filter);

/* A whole number from 1 up. False with a failure() that names what. */
bool filter_read_number(const char *what, const char *text, int64_t *number);

bool filter_passes(const struct filter *filter, const gem_log_entry *entry);

#endif

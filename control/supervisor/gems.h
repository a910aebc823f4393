/*
 * A home's gems as a command sees them, supervised or not. A function that returns false has recorded a
 * failure().
 */
#ifndef CONTROL_SUPERVISOR_GEMS_H
#define CONTROL_SUPERVISOR_GEMS_H

#include <jansson.h>
#include <stdbool.h>
#include <talloc.h>

/*
 * An array of the gems that exist or that the supervisor means to start: its own, then the others. answer is
 * the supervisor's answer to "status". If that is NULL, only the pid files are used.
 */
json_t *gems_find(TALLOC_CTX *owner, const char *home, const json_t *answer);

/* Sets whether any gem of the server is starting, running or stopping. */
bool gems_active(TALLOC_CTX *owner, const char *home, const char *name, bool *active);

/* Stops a port, a server or (both NULL) everything, and counts the gems that were running. */
bool gems_stop(TALLOC_CTX *owner, const char *home, const char *name, const char *port, int *stopped);

/* The folder in which a gem of `gempool run` has its copy of the application. */
char *gems_private_code(TALLOC_CTX *owner, const char *home, const char *label);

#endif

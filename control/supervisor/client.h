/* How a command sends a request to the supervisor. A function that fails has recorded a failure(). */
#ifndef CONTROL_SUPERVISOR_CLIENT_H
#define CONTROL_SUPERVISOR_CLIENT_H

#include <jansson.h>
#include <stdbool.h>
#include <talloc.h>

struct request {
    const char *command;
    const char *name; /* these two may be NULL */
    const char *port;
    bool starts_supervisor; /* start a supervisor if there is none */
    bool tie;               /* stop the server when the answer's owner is freed, or this process dies */
    int patience_ms;        /* for a supervisor to take it up; 0 for the usual */
};

/*
 * Returns the supervisor's answer, or NULL if that is an error. If no supervisor runs, and starts_supervisor
 * is not set, the answer is an empty object.
 */
json_t *client_ask(TALLOC_CTX *owner, const char *home, const struct request *request);

/* Returns once the home, created if need be, has a stone that answers. */
bool client_get_stone(const char *home);

#endif

/* Keeps the home's stone running while anything needs it, and lets it go afterwards. */
#ifndef CONTROL_SUPERVISOR_STONE_H
#define CONTROL_SUPERVISOR_STONE_H

#include "control/supervisor/child.h"

enum {
    STONE_LINGER_MS = 3000
};

struct stone {
    struct supervisor *supervisor;
    struct child *child;
    json_t *configuration; /* its settings and its program, as of the last stone_configure() */
    json_t *started_with;
    struct backoff backoff;
    bool announced;     /* its pid file is written */
    bool released;      /* it has been told to exit when it has no sessions */
    bool stays;         /* it is a member of a cluster, and so runs until everything is stopped */
    bool crashed;       /* so it is replaced even with no server running: it may have had sessions */
    int64_t held_until; /* a session that asked for a stone has until then to log in */
    unsigned failures;  /* starts that failed, the last for this cause: */
    char *cause;
};

struct stone *stone_new(struct supervisor *supervisor);

/* Reads stone.conf and finds the program, for the next stone that starts. */
bool stone_configure(struct stone *stone);

/* Ends a stone that was started with another configuration. stone_advance() then replaces it. */
void stone_renew(struct stone *stone);

/* Tells the stone to exit once it has no sessions. It answers "busy" if it has some now. */
void stone_release(struct stone *stone);

bool stone_ready(const struct stone *stone);
bool stone_gone(const struct stone *stone);

void stone_advance(struct stone *stone, bool needed);

#endif

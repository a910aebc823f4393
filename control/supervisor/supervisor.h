/*
 * The supervisor of a home. Events only record what happened. After each, the loop advances the jobs, the
 * posts and the stone, each of which compares what is with what should be and takes the next step.
 *
 * A command sends one line of JSON to run/control.sock: {"command", "name", "port"}. The supervisor answers
 * with an empty line when it has taken the request, and with a line of JSON when it is done. So a command
 * whose connection closes before the empty line has met an exiting supervisor, and may safely ask again.
 */
#ifndef CONTROL_SUPERVISOR_SUPERVISOR_H
#define CONTROL_SUPERVISOR_SUPERVISOR_H

#include <bsd/sys/queue.h>
#include <jansson.h>

#include "db/core/loop.h"

/* The state of journal.c. */
struct journal {
    pid_t keeper; /* while it runs */
    bool failed;
    int64_t look_at;
    int64_t kept_at;
    int64_t renewals_quiet_until;
};

struct supervisor {
    const char *home;
    struct loop *loop;
    struct stone *stone;
    struct journal journal;
    struct relay *relay; /* only in the foreground */
    TAILQ_HEAD(post_list, post) posts;
    TAILQ_HEAD(job_list, job) jobs;
    LIST_HEAD(child_list, child) children;
    LIST_HEAD(caller_list, caller) callers;
    int64_t now;           /* the time of this turn */
    int64_t wake;          /* when the next turn is due, if no event comes first */
    int64_t orphans_until; /* until then, a killed predecessor's gems may be holding ports */
    uint64_t snapshot_count;
    bool closing; /* it was told to stop everything and exit */
    bool failed;  /* the foreground start failed */
};

/* Whether a time has come. If not, a turn is arranged for then. */
static inline bool supervisor_due(struct supervisor *supervisor, int64_t when)
{
    if (when > supervisor->now && when < supervisor->wake)
        supervisor->wake = when;
    return when <= supervisor->now;
}

/* Arranges another turn at once, after a step that something else may be waiting for. */
static inline void supervisor_again(struct supervisor *supervisor)
{
    supervisor->wake = supervisor->now;
}

/* The lock that makes a process the home's supervisor, and the socket that goes with it. */
struct office {
    int lock;
    int listener;
};

enum claim {
    CLAIM_WON,
    CLAIM_TAKEN,
    CLAIM_FAILED
};

enum claim supervisor_claim(const char *home, struct office *office);

/*
 * Supervises until nothing is left to run, and returns the exit status. In the foreground it is given the
 * servers to start (then NULL) and perhaps one port, and copies the logs to its standard error.
 */
int supervisor_run(const char *home, struct office office, char *const *names, const char *port);

#endif

/*
 * The supervisor of a home. Events only record what happened. After each, the loop advances the jobs, the
 * slots and the stone, each of which compares what is with what should be and takes the next step.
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

/* When the log loader (control/log/loader.c) last ran, and is next due. log_entries.c keeps it. */
struct log_loader_state {
    pid_t pid; /* while it runs */
    bool failed;
    int64_t look_at;
    int64_t loaded_at;
    int64_t recycling_quiet_until;
};

struct supervisor {
    const char *home;
    struct loop *loop;
    struct stone *stone;
    struct log_loader_state loader;
    struct log_tail *log_tail; /* only in the foreground */
    TAILQ_HEAD(slot_list, gem_slot) slots;
    TAILQ_HEAD(job_list, job) jobs;
    LIST_HEAD(child_list, child) children;
    LIST_HEAD(connection_list, connection) connections;
    int64_t now;           /* the time of this turn */
    int64_t wake;          /* when the next turn is due, if no event comes first */
    int64_t orphans_until; /* the gems of a supervisor that was killed may hold ports until then */
    uint64_t deployment_count;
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

/* Whoever holds this flock is the home's supervisor, and accepts commands on the listener. */
struct supervisor_lock {
    int fd;
    int listener;
};

enum claim {
    CLAIM_WON,
    CLAIM_TAKEN,
    CLAIM_FAILED
};

enum claim supervisor_claim(const char *home, struct supervisor_lock *lock);

/*
 * Supervises until nothing is left to run, and returns the exit status. In the foreground it is given the
 * servers to start (then NULL) and perhaps one port, and copies the logs to its standard error.
 */
int supervisor_run(const char *home, struct supervisor_lock lock, char *const *names, const char *port);

#endif

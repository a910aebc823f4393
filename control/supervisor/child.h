/* A stone or gem that the supervisor started, and the lines that pass between them. */
#ifndef CONTROL_SUPERVISOR_CHILD_H
#define CONTROL_SUPERVISOR_CHILD_H

#include "control/base/process.h"
#include "control/supervisor/supervisor.h"

enum {
    CHILD_LINE_LIMIT = 4096
};

struct child {
    LIST_ENTRY(child) link;
    struct supervisor *supervisor;
    const char *log;
    pid_t pid;
    int control;
    int process_end; /* the other end of control, which is passed to the process */
    struct watch *watch;
    char line[CHILD_LINE_LIMIT];
    size_t line_size;
    int64_t started_at;
    int64_t kill_at; /* when to send SIGKILL; 0 until it is asked to stop, INT64_MAX once sent */
    bool ready;
    bool retiring; /* a gem has asked to be drained and replaced */
    bool outdated; /* a gem's code lacks a migration that the data has had */
    /* The time of the last migration that stops old code, as the gem found it at its start. */
    int64_t migrated_at;
    int busy_count;    /* how many times the stone has answered "busy" */
    const char *error; /* what it said before it gave up, or why it was killed */
    bool owes_reopen;  /* its log was rotated before it was ready for the signal */
    bool ended;
    int status;
};

/* The pause before a process is replaced. */
struct backoff {
    int64_t pause;
    int64_t until;
};

/* A child that is yet to start, with its log in log/LABEL.log. NULL on failure. */
struct child *child_new(TALLOC_CTX *owner, struct supervisor *supervisor, const char *label);

bool child_start(struct child *child, struct launch *launch);

void child_tell(struct child *child, const char *line);

/* Sends a signal, unless the child has ended. */
void child_signal(const struct child *child, int number);

/* Kills a child that has missed its time to be ready, or its kill_at. */
void child_enforce(struct child *child, int64_t start_timeout);

/* Why a child ended: the error that it reported, or else how it died and where its log is. */
char *child_cause(TALLOC_CTX *owner, const struct child *child);

/* Reopens the supervisor's log, and has each child reopen its own. */
void logs_reopen(struct supervisor *supervisor);

void children_reap(struct supervisor *supervisor);

/* Counts a death, or with NULL a failure to start at all. The first replacement is immediate. */
void backoff_count(struct backoff *backoff, const struct child *child, int64_t now);

#endif

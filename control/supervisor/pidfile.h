/*
 * Pid files. run/LABEL.pid holds the bare number, for other tools, and gempool never trusts it. run/LABEL.id
 * adds the boot and the process's start time, which no later process with that pid can match.
 */
#ifndef CONTROL_SUPERVISOR_PIDFILE_H
#define CONTROL_SUPERVISOR_PIDFILE_H

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>
#include <talloc.h>

enum supervision {
    SUPERVISED,  /* it is the child of a supervisor that lives */
    ORPHANED,    /* its supervisor was killed, so it is on its way out */
    UNSUPERVISED /* it was started by `gempool run`, or is the supervisor */
};

/* A live process that a pid file names. */
struct running {
    const char *label;
    const char *name; /* of its server; NULL unless it is a gem */
    const char *port;
    pid_t pid;
    int64_t started;
    int64_t stop_timeout;
    enum supervision supervision;
};

/* Writes both files for this process or a child of it, from the label, name, port, pid and stop_timeout. */
bool pidfile_write(const char *home, const struct running *process);

/* Removes both files, unless they name a live process other than pid. */
void pidfile_remove(const char *home, const char *label, pid_t pid);

/* NULL when the file is missing or stale. */
struct running *pidfile_read(TALLOC_CTX *owner, const char *home, const char *label);

/* The live gems of a server (NULL: of all), then NULL. */
struct running **pidfile_gems(TALLOC_CTX *owner, const char *home, const char *name);

/* Signals the process if it is still the same one. */
void running_signal(const struct running *process, int number);

#endif

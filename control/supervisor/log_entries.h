/* The supervisor's part in the object log: its own entries, and running the keeper when there is work. */
#ifndef CONTROL_SUPERVISOR_LOG_ENTRIES_H
#define CONTROL_SUPERVISOR_LOG_ENTRIES_H

#include "control/supervisor/child.h"
#include "control/supervisor/job.h"

/* Records an end that nobody asked for, or that had to be forced. origin is NAME-PORT, or "stone". */
void journal_death(const struct child *child, const char *origin);

/* Records a start, stop or restart that changed something, or failed. */
void journal_job(const struct job *job);

/* Records a gem's being replaced at its own wish, at most once a minute. */
void journal_renewal(const struct child *child, const char *origin);

void journal_advance(struct supervisor *supervisor);

/* Takes note of a process that has been reaped, in case it is the keeper. */
void journal_reaped(struct supervisor *supervisor, pid_t pid, int status);

#endif

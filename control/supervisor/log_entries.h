/* The supervisor's part in the object log: its own entries, and running the log loader when there is work. */
#ifndef CONTROL_SUPERVISOR_LOG_ENTRIES_H
#define CONTROL_SUPERVISOR_LOG_ENTRIES_H

#include "control/supervisor/child.h"
#include "control/supervisor/job.h"

/* Records an end that nobody asked for, or that had to be forced. origin is NAME-PORT, or "stone". */
void log_entries_add_death(const struct child *child, const char *origin);

/* Records a start, stop or restart that changed something, or failed. */
void log_entries_add_job(const struct job *job);

/* Records that a gem was recycled, at most once a minute. */
void log_entries_add_recycling(const struct child *child, const char *origin);

void log_loader_advance(struct supervisor *supervisor);

/* Takes note of a process that has been reaped, in case it is the loader. */
void log_loader_reaped(struct supervisor *supervisor, pid_t pid, int status);

#endif

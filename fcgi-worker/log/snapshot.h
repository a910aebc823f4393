/* Snapshots: forked copies of a gem, from which gdb reads arguments and locals while the gem goes on. */
#ifndef FCGI_WORKER_LOG_SNAPSHOT_H
#define FCGI_WORKER_LOG_SNAPSHOT_H

#include "db/log/draft.h"
#include "fcgi-worker/app/launch.h"

void snapshots_start(const struct launch *launch);

/* Ends those that are still being read. */
void snapshots_stop(void);

/*
 * Has the variables of this thread's stack added to an entry that has been spooled, unless that is turned
 * off or has been done too often lately. Async-signal-safe.
 */
void snapshot_for(const struct draft *draft);

#endif

/* In the foreground, copies what the children log to the supervisor's own output, for systemd and Docker. */
#ifndef CONTROL_SUPERVISOR_LOG_TAIL_H
#define CONTROL_SUPERVISOR_LOG_TAIL_H

#include "control/supervisor/supervisor.h"

struct log_tail *log_tail_new(struct supervisor *supervisor);

/* Follows a log from its present end, unless it is followed already. */
void log_tail_follow(struct log_tail *log_tail, const char *path);

void log_tail_advance(struct log_tail *log_tail);

#endif

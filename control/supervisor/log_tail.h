/* In the foreground, copies what the children log to the supervisor's own output, for systemd and Docker. */
#ifndef CONTROL_SUPERVISOR_LOG_TAIL_H
#define CONTROL_SUPERVISOR_LOG_TAIL_H

#include "control/supervisor/supervisor.h"

struct relay *relay_new(struct supervisor *supervisor);

/* Follows a log from its present end, unless it is followed already. */
void relay_follow(struct relay *relay, const char *path);

void relay_advance(struct relay *relay);

#endif

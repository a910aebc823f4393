/* The commands that are connected to the supervisor. */
#ifndef CONTROL_SUPERVISOR_CONNECTION_H
#define CONTROL_SUPERVISOR_CONNECTION_H

#include "control/supervisor/supervisor.h"

struct caller;

void callers_listen(struct supervisor *supervisor, int listener);

/* Sends the answer, taking its reference. The caller is no longer the job's after this. */
void caller_answer(struct caller *caller, json_t *answer);

/* Whether one has connected and is yet to say what it wants. */
bool callers_pending(const struct supervisor *supervisor);

void callers_advance(struct supervisor *supervisor);

#endif

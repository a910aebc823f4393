/* The supervisor's end of the connections from commands. client.h is the other end. */
#ifndef CONTROL_SUPERVISOR_CONNECTION_H
#define CONTROL_SUPERVISOR_CONNECTION_H

#include "control/supervisor/supervisor.h"

struct connection;

void connections_listen(struct supervisor *supervisor, int listener);

/* Sends the answer, taking its reference. The job must not use the connection after this. */
void connection_answer(struct connection *connection, json_t *answer);

/* Whether a command has connected, and has not yet sent its request. */
bool connections_pending(const struct supervisor *supervisor);

void connections_advance(struct supervisor *supervisor);

#endif

/* Tells a service manager that the servers have started, by systemd's protocol for Type=notify. */
#ifndef CONTROL_SUPERVISOR_READINESS_H
#define CONTROL_SUPERVISOR_READINESS_H

#include <talloc.h>

/* The manager's socket, or NULL. It is taken out of the environment, which the gems inherit. */
char *readiness_socket(TALLOC_CTX *owner);

void readiness_announce(const char *socket_name);

#endif

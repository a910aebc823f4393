/* The sockets that gems listen on. */
#ifndef CONTROL_CONFIG_LISTENER_H
#define CONTROL_CONFIG_LISTENER_H

#include "control/config/registry.h"

/*
 * A non-blocking listener on a numeric address, or -1 with errno and a failure(). beside is -1, or a listener
 * of the caller's on the same port and another address, which this one is to replace.
 */
int listener_open(const char *address, const char *port, int beside);

/* The same for one of a server's gems, be it on a port or a unix socket. */
int listener_of_gem(const struct server *server, const char *port, int beside);

/*
 * The listener for a gem that replaces another, whose listener is old and whose setting bind was old_bind. If
 * possible it is the same socket, so that no connection is lost.
 */
int listener_inherit(const struct server *server, const char *port, int old, const char *old_bind);

/* A loopback port that is free now, at or after from; 0 if there is none. */
int listener_free_port(int from);

/* Where to connect to reach a listener on this address: loopback, if it is a wildcard. */
const char *listener_reachable(const char *address);

#endif

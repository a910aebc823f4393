/* Starting, stopping and restarting servers from a program. */
#ifndef GEMPOOL_SERVER_H
#define GEMPOOL_SERVER_H

/*
 * Each does what the gempool command of that name does, and returns when it would. A NULL home is the gem's
 * own, else as for gem_login. A NULL name is every server, and a NULL port (or resource name) every gem
 * of the server. They raise Error with the command's complaint. A gem cannot wait for its own end, so there
 * stopping or restarting itself raises UsageError.
 */
void gem_start_server(const char *home, const char *name, const char *port);
void gem_stop_server(const char *home, const char *name, const char *port);
void gem_restart_server(const char *home, const char *name, const char *port);

#endif

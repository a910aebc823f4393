/* Unix sockets in place of ports: with `bind = unix:FOLDER`, a gem listens on FOLDER/NAME-PORT.sock. */
#ifndef CONTROL_CONFIG_SOCKETS_H
#define CONTROL_CONFIG_SOCKETS_H

#include "control/config/registry.h"

/* The folder in a value of the setting bind, or NULL if it is an IP address or NULL. */
const char *sockets_folder(const char *bind);

/* The path of a gem's socket, or NULL if the server uses TCP. */
char *socket_path(TALLOC_CTX *owner, const struct server *server, const char *port);

/* Checks that each path fits the name of a socket. */
bool sockets_check(struct server *server);

/* The id of a group, by name or number. False with a failure(). */
bool group_find(const char *name, gid_t *group);

/* A non-blocking listener, or -1 with errno and a failure(). It replaces a socket that nothing listens on. */
int socket_open(const struct server *server, const char *port);

/* Whether the path is a socket of this user's, and no link or other file that has taken its place. */
bool socket_is_ours(const char *path);

/* Gives a socket that is open the access that the setting socket-group asks for. */
bool socket_permit(const struct server *server, const char *path);

#endif

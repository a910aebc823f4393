/* Where a home is, and the sockets in it. */
#ifndef DB_CORE_HOME_H
#define DB_CORE_HOME_H

#include <stdbool.h>
#include <talloc.h>

#define HOME_STONE_SOCKET "run/stone.sock"
#define HOME_SUPERVISOR_SOCKET "run/control.sock"

/*
 * The absolute path of the home: given, else $GEMPOOL_HOME, else gempool in the XDG state directory. It
 * creates nothing. Returns NULL, with a message in *error, when there is no default or the path is too long
 * for the names of the sockets. Both strings hang from owner.
 */
char *home_locate(TALLOC_CTX *owner, const char *given, char **error);

/* Whether two paths lead to one file or folder, which exists. */
bool same_file(const char *left, const char *right);

/*
 * Connects to a socket of a located home, without waiting. Returns a blocking descriptor, or -1 with errno.
 */
int home_connect(const char *home, const char *socket_name);

/*
 * Listens on a socket of a located home, replacing a leftover: the caller holds the lock that makes the name
 * its own. Returns a non-blocking descriptor, or -1 with errno.
 */
int home_listen(const char *home, const char *socket_name);

#endif

/* Where a home is, and the sockets in it. */
#ifndef DB_CORE_HOME_H
#define DB_CORE_HOME_H

#include <stdbool.h>
#include <talloc.h>

#define HOME_STONE_SOCKET "run/stone.sock"
#define HOME_SUPERVISOR_SOCKET "run/control.sock"

/*
 * A project is a folder that `gempool serve` has given a home. That is kept beside the default home, where
 * its path is short and a copy of the folder does not copy it:
 *
 *   DEFAULT-homes/ID           the home, or a symbolic link to the default home
 *   DEFAULT-homes/ID.project   a symbolic link to the folder, which tells a copy from a move
 *   FOLDER/.gempool/home       the marker, which holds the ID
 */
#define PROJECT_LINK ".project"
#define PROJECT_MARKER ".gempool/home"

struct project {
    const char *folder;
    const char *homes; /* DEFAULT-homes */
    char id[sizeof "0123abcd"];
    const char *home;     /* NULL if it has none yet */
    const char *recorded; /* with a home: where the folder was last seen */
    const char *original; /* without one: the project that this is a copy of, or NULL */
    bool marked;          /* its marker has its id */
    bool id_taken;        /* by another folder, so a new home needs another */
};

/* What is known of one folder, given by its absolute path. There must be a default home. */
struct project *project_at(TALLOC_CTX *owner, const char *folder);

/* The nearest project, or copy of one, at or above the current folder; or NULL. */
struct project *project_here(TALLOC_CTX *owner);

/* gempool in the XDG state directory, or NULL if the environment names none. */
char *home_default(TALLOC_CTX *owner);

/* Whether one is given, or $GEMPOOL_HOME is set. */
bool home_is_named(const char *given);

/* Whether the path leaves room for the names of the sockets. */
bool home_path_fits(const char *path);

/*
 * The absolute path of the home: given, else $GEMPOOL_HOME, else the project's here, else the default. It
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

/*
 * Sessions: a program's connection to a repository, and its transactions. A request handler needs none of
 * this: its gem logs in, commits and aborts for it.
 *
 * Each thread has one current session, which every other function works in. A session may move between
 * threads, but only one may use it at a time, and a forked child must log in for itself.
 */
#ifndef GEMPOOL_SESSION_H
#define GEMPOOL_SESSION_H

#include <stdbool.h>
#include <stdint.h>

typedef struct gem_session gem_session;

typedef enum gem_isolation {
    GEM_SNAPSHOT,    /* a commit fails if another wrote what it writes */
    GEM_SERIALIZABLE /* and also if another wrote what it read */
} gem_isolation;

/*
 * Logs in to the repository of a home, starting its stone if need be, and makes the session current and
 * begins a transaction. A NULL home means $GEMPOOL_HOME, else the default home. Raises RepositoryError if it
 * cannot.
 */
gem_session *gem_login(const char *home);

/* Discards what is uncommitted and frees the session. */
void gem_logout(gem_session *session);

/* Makes a session current in this thread, and returns the one that was. Either may be NULL. */
gem_session *gem_use(gem_session *session);

typedef enum gem_option {
    GEM_OPTION_ISOLATION,       /* a gem_isolation; GEM_SNAPSHOT. Set it before the transaction reads */
    GEM_OPTION_CACHE_SIZE,      /* bytes of records kept between transactions; 64 MB */
    GEM_OPTION_SPACE_SIZE,      /* bytes of temporary object space; 50 MB */
    GEM_OPTION_SPACE_THRESHOLD, /* the percentage of it that signals AlmostOutOfMemory; 75 */
    GEM_OPTION_SHARED_MEMORY    /* 0 learns of commits through the socket alone; 1 */
} gem_option;

/* Sets an option of the current session. Raises RangeError for a value that it cannot take. */
void gem_set_option(gem_option option, int64_t value);

/* Discards what is uncommitted, and begins a transaction on a view of every commit acknowledged so far. */
void gem_begin(void);

/*
 * Commits, and begins the next transaction. True means that the changes are on disk. False means a conflict:
 * the view and the writes stay readable, and only gem_abort goes on from there. If the stone is lost
 * meanwhile, it finds out from the next stone whether the commit landed, and raises RepositoryViewLost if it
 * did not.
 */
bool gem_commit(void);

/* Discards the transaction's changes, and begins the next on a new view. */
void gem_abort(void);

#endif

/*
 * Sessions: a program's connection to a repository, and its transactions. A request handler needs little of
 * this: its gem logs in, commits and aborts for it. It may nest transactions and read strongly.
 *
 * Each thread has one current session, which every other function works in. A session may move between
 * threads, but only one may use it at a time, and a forked child must log in for itself.
 */
#ifndef GEMPOOL_SESSION_H
#define GEMPOOL_SESSION_H

#include <gempool/value.h>

typedef struct gem_session gem_session;

typedef enum gem_isolation {
    GEM_SNAPSHOT,    /* a commit fails if another wrote what it writes */
    GEM_SERIALIZABLE /* and also if another wrote what it read */
} gem_isolation;

/*
 * Logs in to the repository of a home, starting its stone if need be, and makes the session current, in
 * automatic mode. A NULL home means $GEMPOOL_HOME, else the default home. Raises RepositoryError if it
 * cannot.
 */
gem_session *gem_login(const char *home);

/* Discards what is uncommitted, releases the locks and frees the session. */
void gem_logout(gem_session *session);

/* Makes a session current in this thread, and returns the one that was. Either may be NULL. */
gem_session *gem_use(gem_session *session);

typedef enum gem_option {
    GEM_OPTION_ISOLATION,       /* a gem_isolation; GEM_SNAPSHOT. Set it before the transaction reads */
    GEM_OPTION_CACHE_SIZE,      /* bytes kept of records too large for the page cache; 64 MB */
    GEM_OPTION_SPACE_SIZE,      /* bytes of temporary object space; 50 MB */
    GEM_OPTION_SPACE_THRESHOLD, /* the percentage of it that signals AlmostOutOfMemory; 75 */
    GEM_OPTION_SHARED_MEMORY,   /* 0 learns of commits through the socket alone; 1 */
    GEM_OPTION_BACKLOG_OUTSIDE, /* 1 is signalled TransactionBacklog outside a transaction; 0 */
    GEM_OPTION_BACKLOG_INSIDE   /* 1 is signalled it inside one; 0 */
} gem_option;

/* An option of the current session. Setting raises RangeError for a value that it cannot take. */
void gem_set_option(gem_option option, int64_t value);
int64_t gem_get_option(gem_option option);

typedef enum gem_mode {
    GEM_AUTOMATIC,      /* always in a transaction: each commit or abort begins the next */
    GEM_MANUAL,         /* in one only from gem_begin to the commit or abort */
    GEM_TRANSACTIONLESS /* as manual, but outside one it holds no view: each call sees the newest commit */
} gem_mode;

/* Aborts every level, and changes the mode. */
void gem_set_mode(gem_mode mode);
gem_mode gem_get_mode(void);

/* From 1 up in a transaction, 0 outside one, and -1 outside one in transactionless mode. */
int gem_transaction_level(void);

/*
 * Begins a transaction on a view of every commit acknowledged so far. From inside one, it aborts that first.
 * From outside, it drops changes to persistent objects, but objects made since the last commit or abort carry
 * over.
 */
void gem_begin(void);

#define GEM_LEVEL_LIMIT 16

/* Begins a level that can be aborted alone. Raises LimitError past the limit, counting the outermost. */
void gem_begin_nested(void);

/*
 * Commits. True means that the changes are on disk. False means a veto, after which the transaction goes on;
 * or a conflict, after which the view and the writes stay readable, and only an abort goes on. Outside a
 * transaction it raises UsageError. If the stone is lost meanwhile, it finds out from the next stone whether
 * the commit landed, and raises RepositoryViewLost if it did not.
 *
 * At a nested level, it only hands that level's changes to the one above.
 */
bool gem_commit(void);

/* Discards the transaction's changes and takes a new view. At a nested level, it only discards its own. */
void gem_abort(void);

/* The same two for every level at once. */
bool gem_commit_all(void);
void gem_abort_all(void);

/*
 * Takes a new view and keeps the changes, and says whether a commit would succeed now. If not for a lock or a
 * counter's floor, it may later; for any other conflict, only an abort goes on. It cannot be used at a nested
 * level.
 */
bool gem_continue(void);

/* Makes this transaction's commit fail if another has changed the object, under either isolation. */
void gem_read_strongly(gem_object *object);

/*
 * Adds or removes a hook that runs before each outermost commit that has changes. It may read and write;
 * returning false vetoes the commit. An application adds them in gem_app_init, and a veto answers 500.
 */
typedef bool gem_commit_hook(void *data);
void gem_add_commit_hook(gem_commit_hook *hook, void *data);
void gem_remove_commit_hook(gem_commit_hook *hook, void *data);

#endif

/*
 * The spool: the file that every process appends its entries to, and that the keeper (control/log/writer.c)
 * moves into the repository. An entry that is in it outlives its process, and needs no stone.
 *
 * A writer holds a shared flock while it appends. The keeper renames the file and then locks it exclusively,
 * so a writer that is refused the lock, or gets it on a removed file, only has to open the name again.
 */
#ifndef DB_LOG_SPOOL_H
#define DB_LOG_SPOOL_H

#include <limits.h>

#include "db/log/draft.h"

#define SPOOL_FOLDER "log/spool"
#define SPOOL_NEW "new"
#define SPOOL_TAKEN ".taken" /* after a number that no other has had */
#define SPOOL_CODE ".code"   /* a link to a module, for a stack whose lines are still to be found */

/* Past this, entries are dropped and counted. Fatal ones have as much again. */
#define SPOOL_LIMIT ((off_t)64 << 20)

/* Both are async-signal-safe. The second makes the folder if it is missing, and returns -1 with errno. */
void spool_path(char path[PATH_MAX], const char *home, const char *name);
int spool_open(const char *home, const char *name, int flags);

/* Finishes the draft and appends it, with no flush. A failure is told in the text log. Async-signal-safe. */
void spool_write(const char *home, struct draft *draft);

/* Who this process is, if it is a gem. */
struct scribe {
    const char *home;
    const char *origin;
    void (*add_secrets)(struct secrets *secrets); /* those that the calling thread knows of */
};

/* Sets it, or with NULL forgets it, while there are no other threads. */
void scribe_set(const struct scribe *scribe);
const struct scribe *scribe_get(void);

/* A draft with its secrets known and its head written, or NULL. A gem's label goes to its text log first. */
struct draft *scribe_begin(gem_priority priority, const char *tag, const char *label);

#endif

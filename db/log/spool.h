/*
 * The spool: the file that every process appends its entries to, and that the log loader
 * (control/log/loader.c) moves into the repository. An entry that is in it outlives its process, and needs no
 * stone.
 *
 * A writer holds a shared flock while it appends. The loader renames the file and then locks it exclusively,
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

/* Past this size, entries are dropped and counted. Fatal entries are kept up to twice this size. */
#define SPOOL_LIMIT ((off_t)64 << 20)

/* Both are async-signal-safe. The second makes the folder if it is missing, and returns -1 with errno. */
void spool_path(char path[PATH_MAX], const char *home, const char *name);
int spool_open(const char *home, const char *name, int flags);

/* Finishes the draft and appends it, with no flush. A failure is told in the text log. Async-signal-safe. */
void spool_write(const char *home, struct draft *draft);

/* How a gem identifies itself in its entries. Other processes have none. */
struct log_source {
    const char *home;
    const char *origin;
    void (*add_secrets)(struct secrets *secrets); /* those that the calling thread knows of */
};

/* Sets it, or with NULL forgets it, while there are no other threads. */
void log_source_set(const struct log_source *log_source);
const struct log_source *log_source_get(void);

/*
 * Begins an entry: collects the secrets to mask, and writes the members that every entry has. A gem also
 * writes the label to its text log. NULL if memory has run out.
 */
struct draft *log_source_begin(gem_priority priority, const char *tag, const char *label);

#endif

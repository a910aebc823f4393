/* Reads a repository's files from the disk, checking each page and log record. A stone may be running. */
#ifndef CONTROL_DISK_INSPECTION_H
#define CONTROL_DISK_INSPECTION_H

#include "control/disk/blank_pages.h"
#include "db/store/disk.h"
#include "db/wire/shared.h"

/* Is given one sentence for each damaged place. */
typedef void damage_report(void *data, const char *problem);

/*
 * Checks the home's repository, if it has one. Returns how many pages it read, or -1 with a failure(). It
 * sets *blanks, which hangs from owner, to the blank pages that it found.
 */
int64_t check_files(TALLOC_CTX *owner, const char *home, damage_report *report, void *data,
                    struct blank_pages **blanks);

struct inspection {
    const char *path;
    const char *doing;     /* for the progress line */
    damage_report *report; /* if NULL, the first damage is a failure */
    /* If set, it is given the files in pieces, in an order that makes the copies a backup. */
    bool (*copy)(void *data, const char *name, struct slice bytes);
    void *data;
    /* If set, the log is replayed in a folder inside this one, to see that it reaches the last commit. */
    const char *scratch;
    const struct blank_pages *only; /* if set, only the parts of the trees with these blank pages are read */
    TALLOC_CTX *owner;              /* if set, blanks is kept, and hangs from it */

    struct blank_pages *blanks;
    int64_t pages;
    uint64_t commit; /* the log holds the commits up to this one, at least */
};

/* False with a failure(). */
bool inspect(struct inspection *inspection);

/* A folder's seal; zeros without one. */
struct seal seal_read(int folder);

/* Whether a folder has any of a repository's data. */
bool holds_repository(int folder);

#endif

/*
 * A repository that a restore or an import makes in a folder of its own, and that becomes the home's only
 * once it is whole. A function that returns false has recorded a failure().
 */
#ifndef CONTROL_DISK_STAGING_H
#define CONTROL_DISK_STAGING_H

#include <stdbool.h>

#include "db/core/buffer.h"

struct staging {
    const char *home;
    const char *path;
    int folder; /* the caller opens it, once it is there */
    const char *data_path;
    int data;             /* -1 until it is claimed */
    const char *replaced; /* the folder that the old files went to, if there were any */
};

/* The path is relative to the home. Nothing is created yet. */
struct staging *staging_new(TALLOC_CTX *owner, const char *home, const char *path);

/* An exclusive flock. False, without a failure, if someone else keeps it for too long. */
bool staging_lock(int fd);

/*
 * Locks stones out of the home's data until this is freed. Unless replace is set, it fails if the home has a
 * repository.
 */
bool staging_claim(struct staging *staging, bool replace);

bool staging_write(struct staging *staging, const char *name, struct slice bytes);

/* Runs `gempool-stone MODE FOLDER ARGUMENT` to its end. The argument may be NULL. */
bool staging_run_stone(struct staging *staging, const char *mode, const char *argument);

/*
 * Replays the staged repository's log, which must reach the commit. Then it skips the ids that the original
 * may have given out in age_ms, and checks every page.
 */
bool staging_recover(struct staging *staging, uint64_t commit, int64_t age_ms);

bool staging_swap_in(struct staging *staging);

#endif

/*
 * Finds the last commit that a repository's log can bring back. No checksum tells of records that are lost
 * from the log's end, so a stone replays a copy of it. Only meta.db, which counts the commits, is copied with
 * it, so this needs little room however large the repository is. False or NULL comes with a failure().
 */
#ifndef CONTROL_DISK_LOG_REPLAY_H
#define CONTROL_DISK_LOG_REPLAY_H

#include <stdbool.h>

#include "db/core/buffer.h"

struct log_replay;

/* It works in a new folder inside this one, which freeing it removes. */
struct log_replay *log_replay_new(TALLOC_CTX *owner, const char *folder);

/* Appends to its copy of a file: format, meta.db, or a log file from the last checkpoint on. */
bool log_replay_add(struct log_replay *replay, const char *name, struct slice bytes);

bool log_replay_run(struct log_replay *replay, uint64_t *commit);

#endif

/* A model of a filesystem, which replays a trace to tell what a power cut would have left. */
#ifndef TESTS_TORTURE_DISK_DRIVE_H
#define TESTS_TORTURE_DISK_DRIVE_H

#include "db/core/buffer.h"
#include "tests/torture/disk/trace.h"

/* Starts a trace with a folder's contents, as if all were on the disk, or all but the names in it. */
void trace_begin(const char *path, const char *root, bool names_are_flushed);

struct trace {
    struct buffer bytes;
    size_t count;
    size_t *offsets; /* of the events */
    size_t first;    /* how many only describe the folder */
};

struct trace *trace_read(TALLOC_CTX *owner, const char *path);

/* The last step that was acknowledged within so many events; 0 for none. */
int trace_acknowledged(const struct trace *trace, size_t count);

/* Of the changes that were never flushed, those that reach the disk all the same. */
enum leak {
    LEAK_NONE,
    LEAK_SOME, /* at random, so a later block may be there without an earlier one */
    LEAK_ALL,
    LEAK_COUNT
};

extern const char *const leak_names[LEAK_COUNT];

/* Fills an empty folder with what is on the disk after so many events. */
void drive_cut(const struct trace *trace, size_t count, enum leak leak, uint64_t seed, const char *folder);

/* Fails unless the whole trace accounts for every byte of the real folder. */
void drive_check(const struct trace *trace, const char *root);

/* Gives one real file what a reader would find in it at the end of the trace. */
void drive_evict(const struct trace *trace, const char *path);

#endif

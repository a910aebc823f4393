/* The object log's records, under ID_LOG. docs/storage.md has their layout. */
#ifndef DB_LOG_ENTRIES_H
#define DB_LOG_ENTRIES_H

#include <gempool/log.h>

struct gem_log_entry {
    int64_t id;
    int64_t time;
    int pid;
    gem_priority priority;
    const char *origin;
    const char *tag;
    const char *label;
    gem_object *attached;
    const char *details; /* a JSON object */
};

/*
 * How much of a spool file a log loader has stored. It is committed with each batch of entries, so none is
 * stored twice. In a cluster every home has a loader, and the record holds the positions of the few dozen
 * that ran last.
 */
struct log_progress {
    int64_t last_id;
    int64_t file; /* the number of a taken spool */
    int64_t offset;
    int64_t loader; /* any number that tells this loader from the others */
};

/* These work in the current transaction. */
void entries_put(const gem_log_entry *entry);
struct log_progress entries_progress(int64_t file);
void entries_set_progress(struct log_progress progress);

#endif

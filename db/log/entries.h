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

/* How far the keeper has come. Each batch of entries is committed with it, so none is stored twice. */
struct log_progress {
    int64_t last_id;
    int64_t file; /* the number of a taken spool */
    int64_t offset;
};

/* These work in the current transaction. */
void entries_put(const gem_log_entry *entry);
struct log_progress entries_progress(void);
void entries_set_progress(struct log_progress progress);

#endif

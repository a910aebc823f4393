/*
 * Berkeley DB's files as plain bytes, for code that checks or copies them while a stone may be writing.
 * Nothing here needs Berkeley DB, whose own verifier sees a cached page in place of the one on disk.
 */
#ifndef DB_STORE_DISK_H
#define DB_STORE_DISK_H

#include <stdbool.h>

#include "db/core/buffer.h"

enum {
    DISK_PAGE_SIZE = 4096,
    LOG_FILE_SIZE = 8 << 20,
    LOG_NAME_SIZE = 16,
    LINEAGE_SIZE = 33 /* as text, with its NUL */
};

#define TREE_FILES "records.db", "history.db", "meta.db"

/* While a shared flock is held on it, the stone neither removes a log file nor compacts. */
#define FILE_HELD "records.db"

#define FORMAT_PREFIX "gempool repository format "

#define FILE_BALLAST "ballast"
#define FILE_DAMAGED "damaged"
#define FILE_FLUSHED "flushed"
#define FILE_LINEAGE "lineage"
#define FILE_SWAPPING "swapping"

/* In a cluster: the mark of a member's copy; what its master writes when idle; and the list of members. */
#define FILE_MEMBER "member"
#define FILE_LEASE "lease.db"
#define FILE_GROUP "__db.rep.system"
#define FILE_COPYING "__db.rep.init" /* there while the repository is being copied from the master */

/* In a lineage's folder in the log archive: how far the log files there go. */
#define FILE_ARCHIVE_END "end"

#define DAMAGE_ADVICE "Run `gempool verify`, and restore a backup with `gempool restore`"

enum page_state {
    PAGE_SOUND,
    PAGE_BLANK, /* all zeros, as a page is until it is first written */
    PAGE_DAMAGED
};

enum page_state page_examine(const uint8_t *page, uint64_t number);

/* The log_place of the record that last changed a sound page. */
uint64_t page_log_place(const uint8_t *page);

/* How many pages a tree has, according to its first. */
uint64_t page_count(const uint8_t *first);

const char *log_name(char name[LOG_NAME_SIZE], uint32_t number);

/* The numbers of a folder's first and last log files; 0 for none. False with errno. */
bool log_span(int folder, uint32_t *first, uint32_t *last);

struct log_piece {
    struct buffer bytes; /* whole records, with valid checksums */
    uint32_t follows;    /* where the record before the first began; for a file's first, in the file before */
    uint32_t last;       /* where the last began */
    bool broken;         /* they end at an invalid record, and a valid one comes later */
};

/* Reads a log file from the record at an offset, up to the first invalid record. False with errno. */
bool log_read(int folder, uint32_t number, size_t offset, struct log_piece *piece);

/* A record's place in the whole log. Places sort as the records do. */
static inline uint64_t log_place(uint32_t number, size_t offset)
{
    return (uint64_t)number << 32 | offset;
}

enum log_record_kind {
    LOG_OTHER,
    LOG_CHECKPOINT, /* every change before the log place in subject has reached the trees' files */
    LOG_OPENING,    /* from here on, file is the tree whose index in TREE_FILES is subject, if there is one */
    LOG_PAGE,       /* file allocated or freed the page whose number is subject */
    LOG_SHRINKING   /* compaction truncated file */
};

struct log_record {
    enum log_record_kind kind;
    uint32_t file; /* the number that the log knows an open file by */
    uint64_t subject;
};

/* What the record at *at of a log_piece's bytes tells. It moves *at to the next. */
struct log_record log_step(struct slice bytes, size_t *at);

enum archive_end {
    ARCHIVE_END_SOUND,
    ARCHIVE_END_MISSING,
    ARCHIVE_END_DAMAGED
};

/* The log_place up to which a lineage's folder was archived; 0 unless it is sound. */
enum archive_end archive_end_read(int folder, uint64_t *place);

/* Returns once it is on disk. False with errno. */
bool archive_end_write(int folder, uint64_t place);

/* The name of the folder in which a repository's log is archived. False if it has none. */
bool lineage_read(int folder, char lineage[LINEAGE_SIZE]);

/* Both go on after a short transfer. Reading stops at the end of the file. -1 or false with errno. */
ssize_t disk_read(int fd, void *bytes, size_t size, size_t offset);
bool disk_write(int fd, struct slice bytes, size_t offset);

/* The bytes that the folder's filesystem has free for ordinary users. */
uint64_t disk_free(int folder);

#endif

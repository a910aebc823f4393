/*
 * A backup's folder. A function that returns false or NULL has recorded a failure().
 *
 *   *.db, log.*   the repository's files, which only recovery makes consistent
 *   backup.json   see struct backup_facts
 *   B2SUMS        a digest of each of those, as b2sum prints them, backup.json last.
 *                 It makes a backup complete
 *
 * There is no file named format, so that a stone refuses a backup that has merely been copied into place.
 */
#ifndef CONTROL_BACKUP_FOLDER_H
#define CONTROL_BACKUP_FOLDER_H

#include "db/store/disk.h"

struct backup_facts {
    const char *format;         /* the text of the repository's file of that name */
    uint64_t commit;            /* it holds the commits up to this one, at least */
    int64_t taken_ms;           /* since 1970 */
    char lineage[LINEAGE_SIZE]; /* "" if the log has never been archived */
    bool archive_has_end;       /* false if it was taken by a gempool that wrote no FILE_ARCHIVE_END */
};

struct backup_folder;

/* Starts one in a folder that is empty or not there. Freeing it unfinished removes what it wrote. */
struct backup_folder *backup_folder_create(TALLOC_CTX *owner, const char *path);

/* Adds to the file of that name. Another name begins the next file. */
bool backup_folder_add(struct backup_folder *backup, const char *name, struct slice bytes);

/* Returns once it is complete and on disk. */
bool backup_folder_finish(struct backup_folder *backup, const struct backup_facts *facts);

uint64_t backup_folder_size(const struct backup_folder *backup);

/* Copies a backup's files to a folder, checking each against its digest. */
bool backup_folder_unpack(TALLOC_CTX *owner, const char *path, const char *to, struct backup_facts *facts);

#endif

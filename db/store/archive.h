/*
 * Log archiving: a thread copies the write-ahead log, as it grows, to ARCHIVE/LINEAGE/. A restored repository
 * goes on to write different records at the same places in its log, so it gets a new lineage. The file
 * FILE_ARCHIVE_END there says how far the copy goes, so that a restore can tell if it has been cut short.
 */
#ifndef DB_STORE_ARCHIVE_H
#define DB_STORE_ARCHIVE_H

#include "db/store/store.h"

struct archive;

/* It belongs to the store. A failure is logged, and tried again each second. Freeing it copies what is left.
 */
struct archive *archive_new(struct store *store, int folder, const char *path);

/* The number of the first log file that is not wholly in the archive. */
uint32_t archive_needs(const struct archive *archive);

#endif

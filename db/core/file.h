/* Writing to files. A function that returns false has set errno. */
#ifndef DB_CORE_FILE_H
#define DB_CORE_FILE_H

#include <stdbool.h>
#include <stddef.h>

bool write_all(int fd, const void *data, size_t size);

/*
 * Creates or replaces a file, for its owner alone, by renaming a new one over it: a reader sees the old text
 * or the new, and never a part. If durable, so does a reader after a power cut, and once this has returned
 * true it sees the new. Several processes may replace one file at once.
 */
bool file_replace(const char *path, const char *text, bool durable);

/* Removes a file, if it is there, so that a power cut does not bring it back. */
bool file_remove_durably(const char *path);

#endif

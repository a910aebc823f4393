/* Files and folders. A function that returns false, NULL or -1 has recorded a failure(). */
#ifndef CONTROL_BASE_FILES_H
#define CONTROL_BASE_FILES_H

#include <stdbool.h>
#include <sys/types.h>
#include <talloc.h>

#include "db/core/file.h"

/* A path made absolute against a folder (NULL: the current one). Symbolic links stay as they are. */
char *path_absolute(TALLOC_CTX *owner, const char *folder, const char *path);

const char *path_base(const char *path);

/* The base name without its extension. */
char *path_stem(TALLOC_CTX *owner, const char *path);

/* Opens a regular file to read. Here and in file_read(), the failure is the bare reason, without the path. */
int file_open(const char *path);

/* The file's bytes, with a NUL after them. */
char *file_read(TALLOC_CTX *owner, const char *path, size_t limit, size_t *size);

/* Refuses a file's bytes, naming the file and the line, unless they are UTF-8 text. */
bool file_check_utf8(const char *path, const char *text, size_t size);

/* Opens a folder until owner is freed; -1 with a failure(). */
int folder_open(TALLOC_CTX *owner, const char *path);

/* The same for a file in a folder, with errno and no failure(). */
int file_open_at(TALLOC_CTX *owner, int folder, const char *name, int flags);

/* file_replace(), with a failure() that names the file. */
bool file_write(const char *path, const char *text, bool durable);

bool file_copy(const char *from, const char *to);

/* Creates a folder and its parents. */
bool folder_make(const char *path, mode_t mode);

/* Removes a folder with all that is in it. */
void folder_remove(const char *path);

/* Waits for an exclusive lock on a folder, which lasts until the result is freed or the process execs. */
void *folder_lock(TALLOC_CTX *owner, const char *path);

/* The sorted names in a folder that end in suffix, without it, then NULL. None if the folder is missing. */
char **folder_list(TALLOC_CTX *owner, const char *path, const char *suffix);

/* Creates the home and its folders, for the owner alone. */
bool home_create(const char *home);

#endif

/* Replaces a file by writing another beside it, and renaming that. */
#include "db/core/file.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

bool write_all(int fd, const void *data, size_t size)
{
    for (const char *at = data; size > 0;) {
        ssize_t written = write(fd, at, size);
        if (written < 0 && errno != EINTR)
            return false;
        if (written > 0) {
            at += written;
            size -= (size_t)written;
        }
    }
    return true;
}

static bool copy_path(char copy[PATH_MAX], const char *path, const char *suffix)
{
    if (snprintf(copy, PATH_MAX, "%s%s", path, suffix) < PATH_MAX)
        return true;
    errno = ENAMETOOLONG;
    return false;
}

/*
 * Flushes the folder that holds a file, which makes a change of name durable. It is no error if the folder
 * may be written but not read, or if its file system cannot flush folders: nothing more can be done there.
 */
static bool flush_parent(const char *path)
{
    char copy[PATH_MAX];
    int fd = copy_path(copy, path, "") ? open(dirname(copy), O_RDONLY | O_DIRECTORY | O_CLOEXEC) : -1;

    if (fd < 0)
        return errno == EACCES;

    int error = fsync(fd) == 0 ? 0 : errno;
    close(fd);
    errno = error;
    return error == 0 || error == EINVAL;
}

bool file_replace(const char *path, const char *text, bool durable)
{
    char temporary[PATH_MAX];
    int fd = copy_path(temporary, path, ".XXXXXX") ? mkostemp(temporary, O_CLOEXEC) : -1;

    if (fd < 0)
        return false;

    int error = write_all(fd, text, strlen(text)) && (!durable || fsync(fd) == 0) ? 0 : errno;
    /* NFS may report a failed write only now. */
    if (close(fd) != 0 && error == 0)
        error = errno;
    if (error == 0 && rename(temporary, path) != 0)
        error = errno;
    if (error != 0) {
        unlink(temporary);
        errno = error;
        return false;
    }
    return !durable || flush_parent(path);
}

bool file_remove_durably(const char *path)
{
    /* A file that is missing may have been removed by a process that died before it flushed the folder. */
    return (unlink(path) == 0 || errno == ENOENT) && (flush_parent(path) || errno == ENOENT);
}

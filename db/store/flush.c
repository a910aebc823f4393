/*
 * Berkeley DB never flushes a folder, so a power cut can take a new log file with all its commits. It retries
 * a flush that fails with EIO, and on Linux the second try succeeds without writing anything. And recovery
 * takes whatever it can read to be on the disk.
 */
#include "db/store/flush.h"

#include <db.h>
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "db/core/log.h"

/* The hooks are given no context, and a process has one store. */
static int data_folder = -1;
static pthread_mutex_t naming = PTHREAD_MUTEX_INITIALIZER;
static bool has_new_names;

bool flush_or_forget(int fd)
{
    if (fdatasync(fd) == 0)
        return true;

    /* Linux marks the pages clean and keeps them, so that a reader would take them for written. */
    int reason = errno;
    posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
    errno = reason;
    return false;
}

static _Noreturn void give_up(void)
{
    log_fatal("the store cannot flush its files: %s", strerror(errno));
}

void flush_or_exit(int fd)
{
    pthread_mutex_lock(&naming);
    if (has_new_names && fsync(data_folder) != 0)
        give_up();
    has_new_names = false;
    pthread_mutex_unlock(&naming);
    if (!flush_or_forget(fd))
        give_up();
}

static int flush_hook(int fd)
{
    flush_or_exit(fd);
    return 0;
}

static int noting_name(int result)
{
    if (result >= 0) {
        pthread_mutex_lock(&naming);
        has_new_names = true;
        pthread_mutex_unlock(&naming);
    }
    return result;
}

static int open_hook(const char *path, int flags, ...)
{
    va_list arguments;

    if ((flags & O_CREAT) == 0)
        return open(path, flags | O_CLOEXEC);
    va_start(arguments, flags);
    int mode = va_arg(arguments, int);
    va_end(arguments);
    return noting_name(open(path, flags | O_CLOEXEC, mode));
}

/* This and the next return an errno. */
static int rename_hook(const char *from, const char *to)
{
    return noting_name(rename(from, to)) == 0 ? 0 : errno;
}

/* Recovery removes a last log file that has no records, and goes on in the one before. It must not come back.
 */
static int unlink_hook(const char *path)
{
    if (unlink(path) != 0)
        return errno;
    if (fsync(data_folder) != 0)
        give_up();
    return 0;
}

static void flush_leftover(const char *name)
{
    struct stat file;

    if (fstatat(data_folder, name, &file, 0) != 0 || !S_ISREG(file.st_mode))
        return;

    /* One that cannot be opened is either not the store's, or about to be reported. */
    int fd = openat(data_folder, name, O_RDONLY | O_CLOEXEC);
    if (fd >= 0) {
        flush_or_exit(fd);
        close(fd);
    }
}

/* The home may be as new as the repository. A folder that cannot be read is older: gempool did not make it.
 */
static void flush_folders_above(int folder)
{
    int above = openat(folder, "..", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    struct stat inner, outer;

    if (above < 0)
        return;
    if (fstat(folder, &inner) == 0 && fstat(above, &outer) == 0 && inner.st_dev == outer.st_dev &&
        inner.st_ino != outer.st_ino) {
        if (fsync(above) != 0 && errno != EROFS && errno != EINVAL)
            give_up();
        flush_folders_above(above);
    }
    close(above);
}

void flush_take_over(int folder)
{
    struct dirent **entries;
    int count = scandirat(folder, ".", &entries, NULL, NULL);

    if (count < 0)
        give_up();
    flush_folders_above(folder);
    data_folder = folder;
    has_new_names = true;
    for (int i = 0; i < count; i++) {
        flush_leftover(entries[i]->d_name);
        free(entries[i]);
    }
    free((void *)entries);
    db_env_set_func_fsync(flush_hook);
    db_env_set_func_open(open_hook);
    db_env_set_func_rename(rename_hook);
    db_env_set_func_unlink(unlink_hook);
}

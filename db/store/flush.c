/*
 * Replaces Berkeley DB's flushes, which have three faults. It never flushes a folder, so a power cut can lose
 * a new log file with all its commits. It retries a flush that fails with EIO, and on Linux the second try
 * succeeds without writing anything. And recovery assumes that whatever it can read is on the disk.
 *
 * After a failed flush, Linux keeps the pages in its cache as if they had been written, and later flushes
 * succeed. The stone that saw the error may be killed before it can act, so each new stone has the kernel
 * drop its cached copy of the files. The trees are large, so that is skipped for them if FILE_FLUSHED exists.
 * That file is removed before each flush of a tree, and made again after it succeeds.
 */
#include "db/store/flush.h"

#include <db.h>
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <fnmatch.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "db/core/log.h"
#include "db/store/disk.h"

/* The hooks are given no context, and a process has one store. */
static int data_folder = -1;
static pthread_mutex_t names_mutex = PTHREAD_MUTEX_INITIALIZER;
static bool has_new_names;
static pthread_mutex_t tree_flush_mutex = PTHREAD_MUTEX_INITIALIZER;
static atomic_int log_descriptor = -1;

bool flush_and_forget(int fd)
{
    return fdatasync(fd) == 0 && (errno = posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED)) == 0;
}

static _Noreturn void give_up(void)
{
    log_fatal("the store cannot flush its files: %s", strerror(errno));
}

/* Should this fail, the next stone merely starts with a cold cache. */
static void mark_trees_flushed(void)
{
    int fd = openat(data_folder, FILE_FLUSHED, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);

    if (fd >= 0)
        close(fd);
}

static void flush_tree(int fd)
{
    pthread_mutex_lock(&tree_flush_mutex);
    if ((unlinkat(data_folder, FILE_FLUSHED, 0) != 0 && errno != ENOENT) || fdatasync(fd) != 0)
        give_up();
    mark_trees_flushed();
    pthread_mutex_unlock(&tree_flush_mutex);
}

static int flush_hook(int fd)
{
    pthread_mutex_lock(&names_mutex);
    if (has_new_names && fsync(data_folder) != 0)
        give_up();
    has_new_names = false;
    pthread_mutex_unlock(&names_mutex);
    if (fd != log_descriptor)
        flush_tree(fd);
    else if (fdatasync(fd) != 0)
        give_up();
    return 0;
}

static int noting_name(int result)
{
    if (result >= 0) {
        pthread_mutex_lock(&names_mutex);
        has_new_names = true;
        pthread_mutex_unlock(&names_mutex);
    }
    return result;
}

static int open_hook(const char *path, int flags, ...)
{
    va_list arguments;

    va_start(arguments, flags);
    int mode = (flags & O_CREAT) != 0 ? va_arg(arguments, int) : 0;
    va_end(arguments);

    int fd = open(path, flags | O_CLOEXEC, mode);
    if (fd >= 0 && (flags & O_ACCMODE) != O_RDONLY && fnmatch("log.*", basename(path), 0) == 0)
        log_descriptor = fd;
    else /* the number may be that of a log file since closed */
        atomic_compare_exchange_strong(&log_descriptor, &(int){fd}, -1);
    return (flags & O_CREAT) != 0 ? noting_name(fd) : fd;
}

/* This and the next return an errno. */
static int rename_hook(const char *from, const char *to)
{
    return noting_name(rename(from, to)) == 0 ? 0 : errno;
}

/*
 * Recovery removes a last log file that has no records, and goes on writing in the one before. The removal is
 * flushed, so that a power cut cannot bring the file back.
 */
static int unlink_hook(const char *path)
{
    if (unlink(path) != 0)
        return errno;
    if (fsync(data_folder) != 0)
        give_up();
    return 0;
}

static void flush_leftover(const char *name, bool trees_flushed)
{
    struct stat file;

    if (fstatat(data_folder, name, &file, 0) != 0 || !S_ISREG(file.st_mode))
        return;

    /* A file that cannot be opened is either not the store's, or Berkeley DB is about to report it. */
    int fd = openat(data_folder, name, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return;
    if (trees_flushed && fnmatch("*.db", name, 0) == 0 ? fdatasync(fd) != 0 : !flush_and_forget(fd))
        give_up();
    close(fd);
}

/* The home may be as new as the repository. A folder that cannot be read was not made by gempool. */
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

    if (count < 0 || fsync(folder) != 0)
        give_up();
    flush_folders_above(folder);
    data_folder = folder;

    bool trees_flushed = unlinkat(folder, FILE_FLUSHED, 0) == 0;
    for (int i = 0; i < count; i++) {
        flush_leftover(entries[i]->d_name, trees_flushed);
        free(entries[i]);
    }
    free((void *)entries);
    mark_trees_flushed();
    db_env_set_func_fsync(flush_hook);
    db_env_set_func_open(open_hook);
    db_env_set_func_rename(rename_hook);
    db_env_set_func_unlink(unlink_hook);
}

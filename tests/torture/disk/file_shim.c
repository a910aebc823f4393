/*
 * Preloaded to record each change that a process makes under one folder, and to make one of them fail. A
 * flush is only recorded. Should gempool come to write by a call that is not here, drive_check says so.
 */
#include <db.h>
#include <dlfcn.h>
#include <errno.h>
#include <limits.h>
#include <pthread.h>
#include <semaphore.h>
#include <spawn.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include "tests/torture/disk/trace.h"

enum {
    FLUSH_US = 200,
    FAILED_FLUSH_US = 20000,
    TICK_NS = 4000000,
    CHECKPOINT_KILOBYTES = 96,
    SMALL_LOG_FILE = 256 << 10,
    SMALL_LOG_BUFFER = 32 << 10
};

static const char *root;
static const char *trace;
static struct fault *fault;

/* Held from before a change until it is recorded, so that the trace has the order that the disk saw. */
static pthread_mutex_t changing = PTHREAD_MUTEX_INITIALIZER;
static _Thread_local sigset_t unlocked_mask;

/* No thread is interrupted while it holds the mutex. */
static void lock(void)
{
    sigset_t signals;

    sigemptyset(&signals);
    sigaddset(&signals, KILL_BETWEEN_CHANGES);
    pthread_sigmask(SIG_BLOCK, &signals, &unlocked_mask);
    pthread_mutex_lock(&changing); /* NOLINT(bugprone-signal-handler): see above */
}

static void die(int signal_number)
{
    (void)signal_number;
    lock();
    raise(SIGKILL);
}

static __attribute__((constructor)) void configure(void)
{
    signal(KILL_BETWEEN_CHANGES, die);
    root = getenv(ROOT_VARIABLE);
    trace = getenv(TRACE_VARIABLE);
    fault = fault_map(getenv(FAULT_VARIABLE));
}

/*
 * The inode behind a descriptor, or 0 if it is not under the root. A scratch copy need not last, so it is
 * left out.
 */
static uint64_t watched(int fd)
{
    char link[32];
    char path[PATH_MAX] = "";
    struct stat file;

    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (root == NULL || readlink(link, path, sizeof path - 1) < 0 || strncmp(path, root, strlen(root)) != 0 ||
        (path[strlen(root)] != '/' && path[strlen(root)] != '\0') || strstr(path, "/checking-") != NULL ||
        fstat(fd, &file) != 0)
        return 0;
    return file.st_ino;
}

struct place {
    uint64_t folder; /* 0 if it is not under the root */
    const char *name;
};

static struct place place_of(int at, const char *path)
{
    char parent[PATH_MAX];
    const char *slash = strrchr(path, '/');

    snprintf(parent, sizeof parent, "%.*s.", slash != NULL ? (int)(slash - path) + 1 : 0, path);

    int fd = (int)syscall(SYS_openat, at, parent, O_PATH | O_CLOEXEC);
    struct place place = {watched(fd), slash != NULL ? slash + 1 : path};
    close(fd);
    return place;
}

static uint64_t node_at(int at, const char *path)
{
    struct stat file;

    return fstatat(at, path, &file, AT_SYMLINK_NOFOLLOW) == 0 ? file.st_ino : 0;
}

/* False, with errno, if the change is to fail. Either way, end_change follows. */
static bool begin_change(enum event_kind kind)
{
    lock();
    if (!fault_strikes(fault, kind))
        return true;
    if (fault->error == 0)
        raise(SIGKILL);
    errno = fault->error;
    return false;
}

static void end_change(bool happened, struct event event, const void *bytes)
{
    int reason = errno;

    if (happened && trace != NULL)
        trace_add(trace, event, bytes);
    pthread_mutex_unlock(&changing);
    pthread_sigmask(SIG_SETMASK, &unlocked_mask, NULL);
    errno = reason;
}

static void end_naming(bool happened, uint64_t node, struct place from, struct place to, bool is_folder)
{
    char names[2 * (NAME_MAX + 1)];
    int size = snprintf(names, sizeof names, "%.255s%c%.255s", from.name, '\0', to.name) + 1;

    end_change(happened, (struct event){EVENT_NAME, node, from.folder, to.folder, is_folder, (size_t)size},
               names);
}

static const struct place nowhere = {0, ""};

/* The C library names the parameters of what follows in its own way. */
/* NOLINTBEGIN(readability-inconsistent-declaration-parameter-name) */

/* An offset of -1 is the descriptor's own. */
static ssize_t write_at(int fd, const void *bytes, size_t size, off_t offset)
{
    uint64_t node = watched(fd);
    ssize_t put = -1;

    if (node == 0 || begin_change(EVENT_WRITE))
        put =
            offset < 0 ? syscall(SYS_write, fd, bytes, size) : syscall(SYS_pwrite64, fd, bytes, size, offset);
    if (node != 0 && put > 0 && offset < 0)
        offset = lseek(fd, 0, SEEK_CUR) - put;
    if (node != 0)
        end_change(put > 0, (struct event){EVENT_WRITE, node, .number = (uint64_t)offset, (uint64_t)put},
                   bytes);
    return put;
}

ssize_t write(int fd, const void *bytes, size_t size)
{
    return write_at(fd, bytes, size, -1);
}

ssize_t pwrite(int fd, const void *bytes, size_t size, off_t offset)
{
    return write_at(fd, bytes, size, offset);
}

static __attribute__((format(printf, 2, 0))) int print_to(int fd, const char *format, va_list arguments)
{
    char text[PIPE_BUF];

    vsnprintf(text, sizeof text, format, arguments);
    return (int)write(fd, text, strlen(text));
}

int dprintf(int fd, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    int size = print_to(fd, format, arguments);
    va_end(arguments);
    return size;
}

/* What _FORTIFY_SOURCE makes of dprintf. */
int __dprintf_chk(int fd, int level, const char *format, ...) __attribute__((format(printf, 3, 4)));
int __dprintf_chk(int fd, int level, const char *format, ...)
{
    va_list arguments;

    (void)level;
    va_start(arguments, format);
    int size = print_to(fd, format, arguments);
    va_end(arguments);
    return size;
}

int ftruncate(int fd, off_t size)
{
    uint64_t node = watched(fd);
    int status = node == 0 || begin_change(EVENT_RESIZE) ? (int)syscall(SYS_ftruncate, fd, size) : -1;

    if (node != 0)
        end_change(status == 0, (struct event){EVENT_RESIZE, node, .number = (uint64_t)size}, NULL);
    return status;
}

int posix_fallocate(int fd, off_t offset, off_t size)
{
    struct stat file;

    return fstat(fd, &file) != 0 || (file.st_size < offset + size && ftruncate(fd, offset + size) != 0)
               ? errno
               : 0;
}

/* An empty file beside the trace, which tells later processes too that a flush of the node has failed. */
static const char *failure_mark(char path[PATH_MAX], uint64_t node)
{
    snprintf(path, PATH_MAX, "%s.%ju", trace, (uintmax_t)node);
    return path;
}

int fsync(int fd)
{
    uint64_t node = watched(fd);

    if (node == 0)
        return 0;
    /* As on a disk, there is time for a reply that does not wait to get ahead. */
    if (trace != NULL)
        usleep(FLUSH_US);

    bool done = begin_change(EVENT_SYNC);
    if (!done && trace != NULL)
        mknod(failure_mark((char[PATH_MAX]){0}, node), S_IFREG | 0600, 0);
    end_change(true, (struct event){.kind = done ? EVENT_SYNC : EVENT_FAILED_SYNC, node}, NULL);
    if (done)
        return 0;
    if (fault->fatal)
        die(0);
    /* The other threads go on while this one is slow to act on the failure. */
    usleep(FAILED_FLUSH_US);
    errno = fault->error;
    return -1;
}

int fdatasync(int fd)
{
    return fsync(fd);
}

static void evict(int fd)
{
    char path[64];
    char *arguments[] = {getenv(EVICT_VARIABLE), (char *)trace, path, NULL};
    pid_t child;
    int status;

    snprintf(path, sizeof path, "/proc/%d/fd/%d", (int)getpid(), fd);
    if (arguments[0] == NULL ||
        posix_spawn(&child, arguments[0], NULL, NULL, arguments, (char *[]){NULL}) != 0 ||
        waitpid(child, &status, 0) != child || status != 0)
        abort();
}

int posix_fadvise(int fd, off_t offset, off_t size, int advice)
{
    uint64_t node = watched(fd);

    if (node == 0 || trace == NULL || advice != POSIX_FADV_DONTNEED || offset != 0 || size != 0)
        return 0;
    lock();
    trace_add(trace, (struct event){.kind = EVENT_EVICT, node}, NULL);
    if (syscall(SYS_unlinkat, AT_FDCWD, failure_mark((char[PATH_MAX]){0}, node), 0) == 0)
        evict(fd);
    end_change(false, (struct event){0}, NULL);
    return 0;
}

static int open_with(int at, const char *path, int flags, mode_t mode)
{
    struct place place = (flags & O_CREAT) != 0 && node_at(at, path) == 0 ? place_of(at, path) : nowhere;
    int fd = -1;

    if (place.folder == 0 || begin_change(EVENT_NAME))
        fd = (int)syscall(SYS_openat, at, path, flags & ~O_TRUNC, mode);
    if (place.folder != 0)
        end_naming(fd >= 0, fd >= 0 ? watched(fd) : 0, nowhere, place, false);
    if (fd < 0 || place.folder != 0 || (flags & O_TRUNC) == 0 || ftruncate(fd, 0) == 0 || errno == EINVAL)
        return fd;
    close(fd);
    return -1;
}

int openat(int at, const char *path, int flags, ...)
{
    va_list arguments;

    va_start(arguments, flags);
    mode_t mode = (flags & O_CREAT) != 0 ? va_arg(arguments, mode_t) : 0;
    va_end(arguments);
    return open_with(at, path, flags, mode);
}

int open(const char *path, int flags, ...)
{
    va_list arguments;

    va_start(arguments, flags);
    mode_t mode = (flags & O_CREAT) != 0 ? va_arg(arguments, mode_t) : 0;
    va_end(arguments);
    return open_with(AT_FDCWD, path, flags, mode);
}

int mkdirat(int at, const char *path, mode_t mode)
{
    struct place place = node_at(at, path) == 0 ? place_of(at, path) : nowhere;
    int status =
        place.folder == 0 || begin_change(EVENT_NAME) ? (int)syscall(SYS_mkdirat, at, path, mode) : -1;

    if (place.folder != 0)
        end_naming(status == 0, status == 0 ? node_at(at, path) : 0, nowhere, place, true);
    return status;
}

int mkdir(const char *path, mode_t mode)
{
    return mkdirat(AT_FDCWD, path, mode);
}

static char *make_unique(char *pattern)
{
    static atomic_uint count;

    snprintf(pattern + strlen(pattern) - 6, 7, "%06x", ((unsigned)getpid() * 64 + count++) & 0xffffff);
    return pattern;
}

int mkostemp(char *pattern, int flags)
{
    return open_with(AT_FDCWD, make_unique(pattern), flags | O_RDWR | O_CREAT | O_EXCL, 0600);
}

char *mkdtemp(char *pattern)
{
    return mkdir(make_unique(pattern), 0700) == 0 ? pattern : NULL;
}

int renameat(int from_at, const char *from_path, int to_at, const char *to_path)
{
    uint64_t node = node_at(from_at, from_path);
    struct place from = node != 0 ? place_of(from_at, from_path) : nowhere;
    struct place to = place_of(to_at, to_path);
    int status = -1;

    if (from.folder == 0 || begin_change(EVENT_NAME))
        status = (int)syscall(SYS_renameat2, from_at, from_path, to_at, to_path, 0);
    if (from.folder != 0)
        end_naming(status == 0, node, from, to, false);
    return status;
}

int rename(const char *from, const char *to)
{
    return renameat(AT_FDCWD, from, AT_FDCWD, to);
}

int unlinkat(int at, const char *path, int flags)
{
    uint64_t node = node_at(at, path);
    struct place place = node != 0 ? place_of(at, path) : nowhere;
    int status =
        place.folder == 0 || begin_change(EVENT_NAME) ? (int)syscall(SYS_unlinkat, at, path, flags) : -1;

    if (place.folder != 0)
        end_naming(status == 0, node, place, nowhere, false);
    return status;
}

int unlink(const char *path)
{
    return unlinkat(AT_FDCWD, path, 0);
}

int rmdir(const char *path)
{
    return unlinkat(AT_FDCWD, path, AT_REMOVEDIR);
}

int remove(const char *path)
{
    return unlink(path) == 0 ? 0 : errno == EISDIR ? rmdir(path) : -1;
}

/* Another thread may be between a change and its record. */
void _exit(int status)
{
    lock();
    for (;;)
        syscall(SYS_exit_group, status);
}

/* The checkpointer and the archive sleep here for a second, which is longer than a stone lives in a trial. */
int sem_clockwait(sem_t *semaphore, clockid_t clock, const struct timespec *until)
{
    int (*wait)(sem_t *, clockid_t, const struct timespec *) = dlsym(RTLD_NEXT, "sem_clockwait");
    struct timespec soon;

    (void)until;
    clock_gettime(clock, &soon);
    soon.tv_sec += (soon.tv_nsec + TICK_NS) / 1000000000;
    soon.tv_nsec = (soon.tv_nsec + TICK_NS) % 1000000000;
    return wait(semaphore, clock, &soon);
}

static int (*checkpoint)(DB_ENV *, uint32_t, uint32_t, uint32_t);

static int checkpoint_sooner(DB_ENV *environment, uint32_t kilobytes, uint32_t minutes, uint32_t flags)
{
    return checkpoint(environment, kilobytes > 0 ? CHECKPOINT_KILOBYTES : 0, minutes, flags);
}

static int keep_size(DB_ENV *environment, uint32_t size)
{
    (void)environment, (void)size;
    return 0;
}

/* With small log files, a short run goes through several, and through several checkpoints. */
int db_env_create(DB_ENV **made, uint32_t flags)
{
    int (*create)(DB_ENV **, uint32_t) = dlsym(RTLD_NEXT, "db_env_create");
    int status = create(made, flags);

    if (status == 0) {
        (*made)->set_lg_max(*made, SMALL_LOG_FILE);
        (*made)->set_lg_bsize(*made, SMALL_LOG_BUFFER);
        (*made)->set_lg_max = (*made)->set_lg_bsize = keep_size;
        checkpoint = (*made)->txn_checkpoint;
        (*made)->txn_checkpoint = checkpoint_sooner;
    }
    return status;
}

/* NOLINTEND(readability-inconsistent-declaration-parameter-name) */

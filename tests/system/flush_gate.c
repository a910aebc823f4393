/*
 * Preloaded to make the disk stall: while the file $FLUSH_GATE exists, a flush creates GATE.ran and waits. If
 * $FLUSH_GATE_FOR names a file, only that file's flushes do. While $READ_GATE exists, a read that is not
 * to wait for the disk says that it would, and that thread's next read waits in the same way,
 * unless it is the main thread.
 */
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

static bool is_gated(int fd)
{
    const char *only = getenv("FLUSH_GATE_FOR");
    struct stat named, flushed;

    return only == NULL ||
           (stat(only, &named) == 0 && fstat(fd, &flushed) == 0 && named.st_ino == flushed.st_ino);
}

static bool is_closed(const char *gate)
{
    return gate != NULL && access(gate, F_OK) == 0;
}

static void wait_at(const char *gate)
{
    char mark[PATH_MAX];

    if (is_closed(gate)) {
        snprintf(mark, sizeof mark, "%s.ran", gate);
        close(open(mark, O_WRONLY | O_CREAT | O_CLOEXEC, 0600));
        while (is_closed(gate))
            usleep(1000);
    }
}

static int flush_when_allowed(long call, int fd)
{
    if (is_gated(fd))
        wait_at(getenv("FLUSH_GATE"));
    return (int)syscall(call, fd);
}

static _Thread_local bool was_refused;

/* NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name) */
ssize_t preadv2(int fd, const struct iovec *parts, int count, off_t offset, int flags)
{
    if ((flags & RWF_NOWAIT) == 0 || !is_closed(getenv("READ_GATE")))
        return preadv(fd, parts, count, offset);
    was_refused = gettid() != getpid();
    errno = EAGAIN;
    return -1;
}

ssize_t pread(int fd, void *buf, size_t nbytes, off_t offset)
{
    if (was_refused)
        wait_at(getenv("READ_GATE"));
    was_refused = false;
    return preadv(fd, &(struct iovec){buf, nbytes}, 1, offset);
}

int fsync(int fd)
{
    return flush_when_allowed(SYS_fsync, fd);
}

int fdatasync(int fildes)
{
    return flush_when_allowed(SYS_fdatasync, fildes);
}

/*
 * Preloaded to make the disk stall: while the file $FLUSH_GATE exists, a flush creates GATE.ran and waits. If
 * $FLUSH_GATE_FOR names a file, only that file's flushes do.
 */
#include <fcntl.h>
#include <limits.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

static bool is_gated(int fd)
{
    const char *only = getenv("FLUSH_GATE_FOR");
    struct stat named, flushed;

    return only == NULL ||
           (stat(only, &named) == 0 && fstat(fd, &flushed) == 0 && named.st_ino == flushed.st_ino);
}

static int flush_when_allowed(long call, int fd)
{
    const char *gate = getenv("FLUSH_GATE");
    char mark[PATH_MAX];

    if (gate != NULL && is_gated(fd) && access(gate, F_OK) == 0) {
        snprintf(mark, sizeof mark, "%s.ran", gate);
        close(open(mark, O_WRONLY | O_CREAT | O_CLOEXEC, 0600));
        while (access(gate, F_OK) == 0)
            usleep(1000);
    }
    return (int)syscall(call, fd);
}

int fsync(int fd)
{
    return flush_when_allowed(SYS_fsync, fd);
}

int fdatasync(int fildes)
{
    return flush_when_allowed(SYS_fdatasync, fildes);
}

/*
 * Preloaded into a stone, this holds up a checkpoint. While the file $HOLD_FLUSH exists, a flush of
 * records.db creates $FLUSH_HELD and waits.
 */
#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

int fdatasync(int fildes)
{
    const char *hold = getenv("HOLD_FLUSH");
    const char *held = getenv("FLUSH_HELD");
    char path[PATH_MAX] = "";
    char link[64];

    snprintf(link, sizeof link, "/proc/self/fd/%d", fildes);
    if (hold != NULL && held != NULL && access(hold, F_OK) == 0 &&
        readlink(link, path, sizeof path - 1) > 0 && strstr(path, "/records.db") != NULL) {
        close(creat(held, 0600));
        while (access(hold, F_OK) == 0)
            poll(NULL, 0, 1);
    }
    return (int)syscall(SYS_fdatasync, fildes);
}

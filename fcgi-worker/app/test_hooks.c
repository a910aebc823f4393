/* Maps the rig, and tells the time by it. */
#include "fcgi-worker/app/test_hooks.h"

#include <errno.h>
#include <fcntl.h>
#include <gempool/clock.h>
#include <limits.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

#include "db/core/clock.h"

struct rig *rig;

struct rig *rig_open(const char *home, bool create)
{
    char path[PATH_MAX];
    void *mapped = MAP_FAILED;

    snprintf(path, sizeof path, "%s/test-rig", home);

    int fd = open(path, O_RDWR | O_CLOEXEC | (create ? O_CREAT | O_EXCL : 0), 0600);
    if (fd < 0)
        return NULL;
    /* A mapping past the file's end, or of blocks that the disk has no room for, would fault when used. */
    if ((errno = posix_fallocate(fd, 0, sizeof *rig)) == 0)
        mapped = mmap(NULL, sizeof *rig, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);

    int reason = errno;
    close(fd);
    errno = reason;
    return mapped != MAP_FAILED ? mapped : NULL;
}

void rig_close(struct rig *opened)
{
    if (rig == opened)
        rig = NULL;
    if (opened != NULL)
        munmap(opened, sizeof *opened);
}

int64_t gem_now_ms(void)
{
    return rig != NULL ? rig->now_ms : clock_wall_ms();
}

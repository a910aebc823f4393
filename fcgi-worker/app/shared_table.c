/* Maps a file of the home's folder run. */
#include "fcgi-worker/app/shared_table.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "db/core/log.h"

void *shared_table_open(const struct launch *launch, const char *kind, size_t size)
{
    char path[PATH_MAX];
    void *table = MAP_FAILED;

    snprintf(path, sizeof path, "%s/run/%s.%s", launch->home, launch->name, kind);

    int fd = open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    /* Its blocks are reserved now, because a store to a hole in a full disk would be a fault. */
    if (fd >= 0 && (errno = posix_fallocate(fd, 0, (off_t)size)) == 0)
        table = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (table == MAP_FAILED) {
        log_warning("cannot share %s with the other gems, so this one counts alone: %s", path,
                    strerror(errno));
        table = must(calloc(1, size));
    }
    if (fd >= 0)
        close(fd);
    return table;
}

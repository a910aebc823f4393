/* Makes sealed memory files, and reads the limits that the kernel sets on memory. */
#include "db/stone/memory.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

static int close_failed(int fd)
{
    int error = errno;

    close(fd);
    errno = error;
    return -1;
}

int memory_create(const char *name, size_t size)
{
    int fd = memfd_create(name, MFD_CLOEXEC | MFD_ALLOW_SEALING);

    if (fd >= 0 &&
        (ftruncate(fd, (off_t)size) != 0 || fcntl(fd, F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_GROW) != 0))
        return close_failed(fd);
    return fd;
}

void *memory_share(const char *name, size_t size, int *fd)
{
    *fd = memory_create(name, size);
    if (*fd < 0)
        return NULL;

    void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, *fd, 0);
    if (memory != MAP_FAILED)
        return memory;
    *fd = close_failed(*fd);
    return NULL;
}

bool memory_forbid_writers(int fd)
{
    return fcntl(fd, F_ADD_SEALS, F_SEAL_FUTURE_WRITE) == 0;
}

int memory_open_read_only(int fd)
{
    char path[sizeof "/proc/self/fd/" + 16];

    snprintf(path, sizeof path, "/proc/self/fd/%d", fd);
    return open(path, O_RDONLY | O_CLOEXEC);
}

static uint64_t least(uint64_t a, uint64_t b)
{
    return a < b ? a : b;
}

static uint64_t process_limit(int resource)
{
    struct rlimit limit;

    return getrlimit(resource, &limit) == 0 && limit.rlim_cur != RLIM_INFINITY ? limit.rlim_cur : UINT64_MAX;
}

uint64_t memory_shareable(void)
{
    return process_limit(RLIMIT_FSIZE);
}

/* A file that is missing, or says "max", sets no limit. */
static uint64_t limit_in(const char *root, const char *group, const char *name)
{
    char path[PATH_MAX];
    char text[32] = "";

    if (snprintf(path, sizeof path, "%s%s/%s", root, group, name) >= (int)sizeof path)
        return UINT64_MAX;

    FILE *file = fopen(path, "re");
    if (file == NULL)
        return UINT64_MAX;

    uint64_t limit = fgets(text, sizeof text, file) != NULL ? strtoull(text, NULL, 10) : 0;
    fclose(file);
    return limit != 0 ? limit : UINT64_MAX;
}

/* Every group above one limits it too. In a container, the root is often the only one that can be seen. */
static uint64_t limit_along(const char *root, char *group, const char *name)
{
    uint64_t limit = limit_in(root, group, name);

    for (char *slash; (slash = strrchr(group, '/')) != NULL;) {
        *slash = '\0';
        limit = least(limit, limit_in(root, group, name));
    }
    return limit;
}

/* A line is NUMBER:CONTROLLERS:GROUP. The second version of control groups names no controllers. */
uint64_t memory_limit_of_groups(const char *list_path, const char *root)
{
    FILE *list = fopen(list_path, "re");
    uint64_t limit = UINT64_MAX;
    char line[PATH_MAX];
    char other[PATH_MAX];

    if (list == NULL)
        return limit;
    while (fgets(line, sizeof line, list) != NULL) {
        char *rest = line;
        line[strcspn(line, "\n")] = '\0';
        strsep(&rest, ":");

        const char *controllers = strsep(&rest, ":");
        if (rest != NULL && controllers[0] == '\0') {
            snprintf(other, sizeof other, "%s", rest);
            limit = least(limit, limit_along(root, other, "memory.high"));
            limit = least(limit, limit_along(root, rest, "memory.max"));
        } else if (rest != NULL && strcmp(controllers, "memory") == 0) {
            snprintf(other, sizeof other, "%s/memory", root);
            limit = least(limit, limit_along(other, rest, "memory.limit_in_bytes"));
        }
    }
    fclose(list);
    return limit;
}

uint64_t memory_limit(void)
{
    uint64_t machine = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE);

    return least(least(machine, process_limit(RLIMIT_AS)),
                 memory_limit_of_groups("/proc/self/cgroup", "/sys/fs/cgroup"));
}

/*
 * The gauges are in a memfd, which readers find under /proc. Unlike a mapped file, it goes with its process,
 * and a store to it can neither wait for the disk nor fail when that is full.
 */
#include "db/core/gauges.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "db/core/clock.h"
#include "db/core/log.h"

const int64_t histogram_bounds[HISTOGRAM_BOUNDS] = {
    1,     2,     5,     10,     20,     50,     100,     200,     500,     1000,     2000,     5000,
    10000, 20000, 50000, 100000, 200000, 500000, 1000000, 2000000, 5000000, 10000000, 20000000, 50000000};

static struct gauges unpublished;
struct gauges *gauges = &unpublished;

void histogram_add(struct histogram *histogram, int64_t value)
{
    int bucket = 0;

    while (bucket < HISTOGRAM_BOUNDS && value > histogram_bounds[bucket])
        bucket++;
    gauge_add(&histogram->counts[bucket], 1);
    gauge_add(&histogram->sum, value);
}

/* FNV-1a. */
static uint64_t hash_of(const char *name)
{
    uint64_t hash = 0xcbf29ce484222325;

    for (; *name != '\0'; name++)
        hash = (hash ^ (uint8_t)*name) * 0x100000001b3;
    return hash;
}

void gauges_add_task_kind(const char *name)
{
    if (gauges->task_kind_count < TASK_KIND_LIMIT)
        gauges->task_kinds[gauges->task_kind_count] = hash_of(name);
    gauges->task_kind_count++;
}

bool gauges_have_task_kind(const struct gauges *copy, const char *name)
{
    uint64_t hash = hash_of(name);
    bool found = copy->task_kind_count > TASK_KIND_LIMIT;

    for (int64_t i = 0; !found && i < copy->task_kind_count; i++)
        found = copy->task_kinds[i] == hash;
    return found;
}

static void beat(void *data)
{
    struct timer **timer = data;

    gauge_set(&gauges->beat_at, clock_ms());
    timer_start(*timer, BEAT_MS);
}

void gauges_publish(TALLOC_CTX *owner, struct loop *loop)
{
    int fd = memfd_create(GAUGES_NAME, MFD_CLOEXEC);
    struct gauges first = {.began_at = clock_ms(), .beat_at = clock_ms()};
    struct gauges *shared = MAP_FAILED;

    if (fd >= 0 && write(fd, &first, sizeof first) == sizeof first)
        shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (shared == MAP_FAILED) {
        log_warning("gempool status will show no figures for this process: %s", strerror(errno));
        if (fd >= 0)
            close(fd);
        return;
    }
    gauges = shared;

    struct timer **timer = must(talloc(owner, struct timer *));
    *timer = loop_timer(timer, loop, beat, timer);
    beat(timer);
}

static bool is_gauges(int folder, const char *name)
{
    static const char wanted[] = "/memfd:" GAUGES_NAME " ";
    char target[sizeof wanted - 1];

    return readlinkat(folder, name, target, sizeof target) == sizeof target &&
           memcmp(target, wanted, sizeof target) == 0;
}

/* It was among the first that the process opened, so the search is short however many connections it has. */
static int open_gauges(pid_t pid)
{
    char path[32];
    int fd = -1;

    snprintf(path, sizeof path, "/proc/%d/fd", (int)pid);
    DIR *folder = opendir(path);
    if (folder == NULL)
        return -1;
    /* cppcheck-suppress readdirCalled ; glibc has deprecated readdir_r */
    for (const struct dirent *entry; fd < 0 && (entry = readdir(folder)) != NULL;) {
        if (is_gauges(dirfd(folder), entry->d_name))
            fd = openat(dirfd(folder), entry->d_name, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
    }
    closedir(folder);
    return fd;
}

/* The kernel's copy may go byte by byte, and tear a counter. Whole words cannot be torn. */
static void copy_words(const _Atomic int64_t *from, struct gauges *copy)
{
    for (size_t i = 0; i < sizeof *copy / sizeof *from; i++) {
        int64_t word = atomic_load_explicit(&from[i], memory_order_relaxed);
        memcpy((char *)copy + i * sizeof word, &word, sizeof word);
    }
}

bool gauges_read(pid_t pid, struct gauges *copy)
{
    int fd = open_gauges(pid);
    void *shared = MAP_FAILED;

    if (fd < 0)
        return false;
    if (lseek(fd, 0, SEEK_END) == sizeof *copy)
        shared = mmap(NULL, sizeof *copy, PROT_READ, MAP_SHARED, fd, 0);
    close(fd);
    if (shared == MAP_FAILED)
        return false;
    copy_words(shared, copy);
    munmap(shared, sizeof *copy);
    return true;
}

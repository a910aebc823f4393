/* Turns gauges into JSON. Nothing here asks anything of the process that it looks at. */
#include "control/monitor/process_figures.h"

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "control/base/files.h"
#include "control/base/process.h"
#include "control/base/text.h"
#include "db/core/clock.h"
#include "db/core/gauges.h"
#include "db/core/log.h"
#include "db/store/disk.h"

enum {
    STAT_BLOCK_SIZE = 512
};

static void put(json_t *object, const char *key, int64_t number)
{
    json_object_set_new(object, key, json_integer(number));
}

json_t *figures_bounds(void)
{
    json_t *bounds = json_array();

    for (int i = 0; i < HISTOGRAM_BOUNDS; i++)
        json_array_append_new(bounds, json_integer(histogram_bounds[i]));
    return bounds;
}

/* As Prometheus estimates it: values are taken to be spread evenly within their bucket. */
static int64_t percentile(const struct histogram *histogram, int64_t count, int percent)
{
    double rank = (double)count * percent / 100;
    int64_t floor = 0;

    for (int i = 0; i < HISTOGRAM_BOUNDS; floor = histogram_bounds[i++]) {
        double here = (double)histogram->counts[i];
        if (here > 0 && rank <= here)
            return floor + (int64_t)((double)(histogram_bounds[i] - floor) * rank / here + 0.5);
        rank -= here;
    }
    return count > 0 ? floor : 0;
}

static void put_histogram(json_t *object, const char *key, const struct histogram *histogram)
{
    json_t *whole = json_object();
    json_t *counts = json_array();
    int64_t count = 0;

    for (int i = 0; i <= HISTOGRAM_BOUNDS; i++) {
        count += histogram->counts[i];
        json_array_append_new(counts, json_integer(histogram->counts[i]));
    }
    put(whole, "count", count);
    put(whole, "sum", histogram->sum);
    put(whole, "p50", percentile(histogram, count, 50));
    put(whole, "p99", percentile(histogram, count, 99));
    json_object_set_new(whole, "counts", counts);
    json_object_set_new(object, key, whole);
}

/* A line of /proc/PID/status, in bytes. */
static int64_t size_in(const char *status, const char *label)
{
    const char *line = strstr(status, label);

    return line != NULL ? strtoll(line + strlen(label), NULL, 10) << 10 : 0;
}

/* The page cache counts in the process that writes it, and not again in each gem that reads it. */
static void put_usage(json_t *entry, pid_t pid, bool has_cache)
{
    char *path = text_format(NULL, "/proc/%d/status", (int)pid);
    size_t size;
    const char *status = file_read(path, path, 1 << 20, &size);
    clockid_t processor;
    struct timespec used;

    if (status != NULL)
        put(entry, "memory_bytes",
            size_in(status, "\nVmRSS:") - (has_cache ? 0 : size_in(status, "\nRssShmem:")));
    if (clock_getcpuclockid(pid, &processor) == 0 && clock_gettime(processor, &used) == 0)
        put(entry, "cpu_ms", (int64_t)used.tv_sec * 1000 + used.tv_nsec / 1000000);
    talloc_free(path);
}

/* How late the process's heartbeat is. A running handler may delay it until that handler's timeout. */
static int64_t overdue_ms(const struct gauges *read)
{
    int64_t beat_due = read->beat_at + BEAT_MS;
    int64_t overdue = clock_ms() - (read->busy_until > beat_due ? read->busy_until : beat_due);

    return overdue > 0 ? overdue : 0;
}

static bool put_process(json_t *entry, struct gauges *read)
{
    pid_t pid = (pid_t)json_number(entry, "pid");

    if (pid <= 0)
        return false;

    bool has_gauges = gauges_read(pid, read);
    put_usage(entry, pid, has_gauges && read->cache_size > 0);
    if (!has_gauges)
        return false;
    /* Between the end of a long handler and the next beat, a gem looks stuck for a moment. */
    if (overdue_ms(read) > BEAT_MS) {
        process_nap();
        gauges_read(pid, read);
    }
    put(entry, "uptime_ms", clock_ms() - read->began_at);
    put(entry, "overdue_ms", overdue_ms(read));
    return true;
}

void figures_add_gem(json_t *gem)
{
    static const char *const classes[STATUS_CLASSES] = {"1xx", "2xx", "3xx", "4xx", "5xx"};
    struct gauges read;
    int64_t answered = 0;

    if (!put_process(gem, &read))
        return;
    json_t *replies = json_object();
    for (int i = 0; i < STATUS_CLASSES; i++) {
        answered += read.replies[i];
        if (i > 0)
            put(replies, classes[i], read.replies[i]);
    }
    put(gem, "requests", answered);
    put(gem, "errors", read.replies[STATUS_CLASSES - 1]);
    put(gem, "in_hand", read.arrivals > answered ? read.arrivals - answered : 0);
    put(gem, "reruns", read.reruns);
    put(gem, "tasks_done", read.tasks_done);
    put(gem, "tasks_failed", read.tasks_failed);
    json_object_set_new(gem, "replies", replies);
    put_histogram(gem, "latency_us", &read.latency_us);
}

static void put_disk(json_t *stone, const char *home)
{
    char *path = text_format(NULL, "%s/data", home);
    int folder = folder_open(path, path);
    int64_t blocks = 0;
    struct stat status;

    if (folder >= 0) {
        for (char **name = folder_list(path, path, ""); *name != NULL; name++) {
            if (fstatat(folder, *name, &status, 0) == 0 && S_ISREG(status.st_mode))
                blocks += status.st_blocks;
        }
        put(stone, "data_bytes", blocks * STAT_BLOCK_SIZE);
        put(stone, "free_bytes", (int64_t)disk_free(folder));
    }
    talloc_free(path);
}

void figures_add_stone(json_t *stone, const char *home)
{
    struct gauges read;

    put_disk(stone, home);
    if (!put_process(stone, &read))
        return;
    put(stone, "commits", read.batch_commits.sum);
    put(stone, "conflicts", read.conflicts);
    /* A replica keeps no history of its own. */
    if (read.history_limit > 0) {
        put(stone, "history_bytes", read.history_bytes);
        put(stone, "history_limit_bytes", read.history_limit);
    }
    /* A host without the master has none until its first session. */
    if (read.cache_size > 0) {
        put(stone, "cache_bytes", read.cache_used);
        put(stone, "cache_limit_bytes", read.cache_size);
        put(stone, "cache_misses", read.cache_misses);
        put(stone, "cache_evictions", read.cache_evictions);
        put(stone, "fetches", read.fetches);
    }
    put(stone, "flushing_ms", read.flushing_since > 0 ? clock_ms() - read.flushing_since : 0);
    json_object_set_new(stone, "archive_failing", json_boolean(read.archive_failing));
    put_histogram(stone, "batch_commits", &read.batch_commits);
    put_histogram(stone, "flush_us", &read.flush_us);
}

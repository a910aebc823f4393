/*
 * The table of metrics. Each is a member of the report, under the name and in the unit that Prometheus
 * expects.
 */
#include "control/monitor/metrics.h"

#include <inttypes.h>
#include <string.h>

#include "control/base/text.h"
#include "db/core/log.h"

struct metric {
    const char *name;
    const char *type;
    const char *member;
    int per_unit; /* how many of the member's units make one of the metric's */
    const char *help;
};

enum {
    MS = 1000,
    US = 1000000
};

static const struct metric stone_metrics[] = {
    {"up", "gauge", "running", 1, "Whether the stone answers."},
    {"commits_total", "counter", "commits", 1, "Commits made durable."},
    {"conflicts_total", "counter", "conflicts", 1, "Commits refused for a conflict."},
    {"batch_commits", "histogram", "batch_commits", 1, "Commits written with one flush."},
    {"flush_duration_seconds", "histogram", "flush_us", US, "Time to write and flush a batch."},
    {"backlog_commits", "gauge", "backlog", 1, "Commits since the oldest view that a session holds."},
    {"history_bytes", "gauge", "history_bytes", 1, "Old versions that are kept on disk."},
    {"history_limit_bytes", "gauge", "history_limit_bytes", 1, "The most that those may take."},
    {"cache_bytes", "gauge", "cache_bytes", 1, "Memory that this host's page cache has filled."},
    {"cache_limit_bytes", "gauge", "cache_limit_bytes", 1, "The most that it may fill."},
    {"cache_misses_total", "counter", "cache_misses", 1, "Reads that found no block in the page cache."},
    {"cache_evictions_total", "counter", "cache_evictions", 1, "Blocks given up to make room."},
    {"fetches_total", "counter", "fetches", 1, "Reads that the stone answered past the page cache."},
    {"sessions", "gauge", "sessions", 1, "Sessions logged in."},
    {"continuations", "gauge", "continuations", 1, "Open continuation transactions."},
    {"data_bytes", "gauge", "data_bytes", 1, "Disk space that the repository takes."},
    {"free_bytes", "gauge", "free_bytes", 1, "Disk space that is free beside it."},
    {"full", "gauge", "full", 1, "Whether writes are refused for a full disk."},
    {"damaged", "gauge", "damaged", 1, "Whether writes are refused for damage."},
    {"archive_failing", "gauge", "archive_failing", 1, "Whether the log archive cannot be written."},
    {"master", "gauge", "is_master", 1, "Whether it is its cluster's master."},
    {"members", "gauge", "members", 1, "Members of its cluster."},
    {"members_ready", "gauge", "members_ready", 1, "Members that answer and have caught up."},
    {"lag_commits", "gauge", "lag", 1, "Commits that this member is behind its master."},
    {0},
};

static const struct metric gem_metrics[] = {
    {"up", "gauge", "state", 1, "Whether the gem is running."},
    {"requests_total", "counter", "replies", 1, "Requests answered, by class of status."},
    {"request_duration_seconds", "histogram", "latency_us", US, "Time from a whole request to its reply."},
    {"requests_in_hand", "gauge", "in_hand", 1, "Requests that have arrived and are not yet answered."},
    {"reruns_total", "counter", "reruns", 1, "Transactions run again after a conflict."},
    {"tasks_done_total", "counter", "tasks_done", 1, "Attempts at tasks and jobs that succeeded."},
    {"tasks_failed_total", "counter", "tasks_failed", 1, "Attempts at tasks and jobs that failed."},
    {"replacements_total", "counter", "replacements", 1, "Times that the supervisor replaced the gem."},
    {0},
};

static const struct metric process_metrics[] = {
    {"memory_bytes", "gauge", "memory_bytes", 1, "Resident memory."},
    {"cpu_seconds_total", "counter", "cpu_ms", MS, "Processor time used."},
    {"uptime_seconds", "gauge", "uptime_ms", MS, "Time since the process started."},
    {0},
};

struct metrics_text {
    char *text;
    const json_t *bounds;
};

#define ADD(output, ...) ((output)->text = must(talloc_asprintf_append_buffer((output)->text, __VA_ARGS__)))

static const char *in_units(struct metrics_text *output, const json_t *number, int per_unit)
{
    return text_format(output, "%.15g", (double)json_integer_value(number) / per_unit);
}

static void add_sample(struct metrics_text *output, const char *name, const char *labels, const char *label,
                       const char *value)
{
    if (labels[0] == '\0' && label[0] == '\0')
        ADD(output, "%s %s\n", name, value);
    else
        ADD(output, "%s{%s%s%s} %s\n", name, labels, labels[0] != '\0' && label[0] != '\0' ? "," : "", label,
            value);
}

static void add_histogram(struct metrics_text *output, const char *name, const char *labels,
                          const json_t *histogram, int per_unit)
{
    const char *bucket = text_format(output, "%s_bucket", name);
    int64_t so_far = 0;
    size_t index;
    const json_t *count;

    json_array_foreach (json_object_get(histogram, "counts"), index, count) {
        const json_t *bound = json_array_get(output->bounds, index);
        so_far += json_integer_value(count);
        add_sample(
            output, bucket, labels,
            text_format(output, "le=\"%s\"", bound != NULL ? in_units(output, bound, per_unit) : "+Inf"),
            text_format(output, "%" PRId64, so_far));
    }
    add_sample(output, text_format(output, "%s_sum", name), labels, "",
               in_units(output, json_object_get(histogram, "sum"), per_unit));
    add_sample(output, text_format(output, "%s_count", name), labels, "",
               text_format(output, "%" PRId64, so_far));
}

static void add_value(struct metrics_text *output, const char *name, const char *labels,
                      const struct metric *metric, json_t *value)
{
    const char *class_name;
    const json_t *count;

    if (text_equal(metric->type, "histogram")) {
        if (json_is_object(value))
            add_histogram(output, name, labels, value, metric->per_unit);
    } else if (json_is_object(value)) {
        json_object_foreach (value, class_name, count) {
            add_sample(output, name, labels, text_format(output, "status=\"%s\"", class_name),
                       in_units(output, count, 1));
        }
    } else if (json_is_integer(value)) {
        add_sample(output, name, labels, "", in_units(output, value, metric->per_unit));
    } else if (value != NULL) {
        add_sample(output, name, labels, "",
                   json_is_true(value) || text_equal(json_string_value(value), "running") ? "1" : "0");
    }
}

/* The samples of one metric must stand together. processes maps each one's labels to its entry. */
static void add_metrics(struct metrics_text *output, const char *subject, const struct metric *metric,
                        json_t *processes)
{
    const char *labels;
    const json_t *process;

    for (; metric->name != NULL; metric++) {
        const char *name = text_format(output, "gempool_%s_%s", subject, metric->name);
        ADD(output, "# HELP %s %s\n# TYPE %s %s\n", name, metric->help, name, metric->type);
        json_object_foreach (processes, labels, process) {
            add_value(output, name, labels, metric, json_object_get(process, metric->member));
        }
    }
}

const char *metrics_spell(TALLOC_CTX *owner, const json_t *report)
{
    struct metrics_text *output = must(talloc(owner, struct metrics_text));
    json_t *stones = json_owned(output, must(json_pack("{sO}", "", json_object_get(report, "stone"))));
    json_t *gems = json_owned(output, json_object());
    size_t i, j;
    json_t *server, *gem;

    /* The names of servers and gems have no character that a label would have to escape. */
    json_array_foreach (json_object_get(report, "servers"), i, server) {
        json_array_foreach (json_object_get(server, "gems"), j, gem) {
            json_object_set(gems,
                            text_format(output, "server=\"%s\",gem=\"%s\"", json_text(server, "name"),
                                        json_text(gem, "port")),
                            gem);
        }
    }
    output->bounds = json_object_get(report, "bounds");
    output->text = text_format(output,
                               "# HELP gempool_healthy Whether `gempool health` finds nothing wrong.\n"
                               "# TYPE gempool_healthy gauge\ngempool_healthy %d\n",
                               json_array_size(json_object_get(report, "problems")) == 0);
    add_metrics(output, "stone", stone_metrics, stones);
    add_metrics(output, "stone", process_metrics, stones);
    add_metrics(output, "gem", gem_metrics, gems);
    add_metrics(output, "gem", process_metrics, gems);
    return output->text;
}

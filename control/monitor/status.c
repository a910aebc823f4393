/* The command status, which prints the report of report.h for people or as JSON. */
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "control/base/failure.h"
#include "control/base/text.h"
#include "control/cluster/cluster.h"
#include "control/config/registry.h"
#include "control/monitor/commands.h"
#include "control/monitor/report.h"

static const char *spell_bytes(TALLOC_CTX *owner, const json_t *object, const char *key)
{
    double megabytes = (double)json_number(object, key) / (1 << 20);

    return megabytes < 1024 ? text_format(owner, "%.1f MB", megabytes)
                            : text_format(owner, "%.1f GB", megabytes / 1024);
}

static const char *spell_times(TALLOC_CTX *owner, const json_t *histogram)
{
    if (json_number(histogram, "count") == 0)
        return "-";
    return text_format(owner, "%.2f ms (p99 %.2f ms)", (double)json_number(histogram, "p50") / 1000,
                       (double)json_number(histogram, "p99") / 1000);
}

static void print_gem_figures(TALLOC_CTX *owner, const json_t *gem)
{
    if (json_object_get(gem, "reruns") == NULL)
        return;
    if (names_a_port(json_text(gem, "port")))
        printf("%14srequests %" PRId64 ", errors %" PRId64 ", latency %s", "", json_number(gem, "requests"),
               json_number(gem, "errors"), spell_times(owner, json_object_get(gem, "latency_us")));
    else
        printf("%14stasks done %" PRId64 ", failed %" PRId64, "", json_number(gem, "tasks_done"),
               json_number(gem, "tasks_failed"));
    printf(", reruns %" PRId64 ", memory %s\n", json_number(gem, "reruns"),
           spell_bytes(owner, gem, "memory_bytes"));
}

static void print_stone_figures(TALLOC_CTX *owner, const json_t *stone)
{
    const json_t *batches = json_object_get(stone, "batch_commits");

    if (json_number(batches, "count") > 0)
        printf("  commits %" PRId64 ", %.1f a batch, flush %s, conflicts %" PRId64 ", backlog %" PRId64
               ", memory %s\n",
               json_number(stone, "commits"),
               (double)json_number(batches, "sum") / (double)json_number(batches, "count"),
               spell_times(owner, json_object_get(stone, "flush_us")), json_number(stone, "conflicts"),
               json_number(stone, "backlog"), spell_bytes(owner, stone, "memory_bytes"));
    if (json_object_get(stone, "data_bytes") != NULL)
        printf("  disk %s used, %s free\n", spell_bytes(owner, stone, "data_bytes"),
               spell_bytes(owner, stone, "free_bytes"));
    if (json_object_get(stone, "history_bytes") != NULL)
        printf("  history %s on disk, limit %s\n", spell_bytes(owner, stone, "history_bytes"),
               spell_bytes(owner, stone, "history_limit_bytes"));
    if (json_object_get(stone, "cache_bytes") != NULL)
        printf("  page cache %s of %s, misses %" PRId64 ", evictions %" PRId64 ", fetches %" PRId64 "\n",
               spell_bytes(owner, stone, "cache_bytes"), spell_bytes(owner, stone, "cache_limit_bytes"),
               json_number(stone, "cache_misses"), json_number(stone, "cache_evictions"),
               json_number(stone, "fetches"));
    if (json_flag(stone, "archive_failing"))
        puts("  the log archive cannot be written: see log/stone.log");
}

static void print_server(TALLOC_CTX *owner, const json_t *server)
{
    size_t index;
    json_t *gem;

    printf("%s: %s\n", json_text(server, "name"),
           json_text(server, json_text(server, "app") != NULL ? "app" : "error"));
    json_array_foreach (json_object_get(server, "gems"), index, gem) {
        printf("  %-11s %s", json_text(gem, "port"), json_text(gem, "state"));
        if (json_number(gem, "pid") > 0)
            printf(", pid %" PRId64 "%s", json_number(gem, "pid"),
                   json_flag(gem, "supervised") ? "" : ", unsupervised");
        if (json_number(gem, "replacements") > 0)
            printf(", replacements %" PRId64, json_number(gem, "replacements"));
        if (json_text(gem, "error") != NULL)
            printf(": %s", json_text(gem, "error"));
        putchar('\n');
        print_gem_figures(owner, gem);
    }
}

static void print_report(TALLOC_CTX *owner, const json_t *report)
{
    const json_t *supervisor = json_object_get(report, "supervisor");
    const json_t *stone = json_object_get(report, "stone");
    size_t index;
    json_t *server;
    json_t *problem;

    printf("home: %s\n", json_text(report, "home"));
    if (json_flag(supervisor, "running"))
        printf("supervisor: running, pid %" PRId64 "\n", json_number(supervisor, "pid"));
    else
        puts("supervisor: stopped");
    if (json_flag(stone, "running"))
        printf("stone: running, pid %" PRId64 ", sessions %" PRId64 ", newest commit %" PRId64
               ", durable %" PRId64 "\n",
               json_number(stone, "pid"), json_number(stone, "sessions"), json_number(stone, "newest"),
               json_number(stone, "durable"));
    else if (json_object_get(stone, "cluster") != NULL)
        printf("stone: waiting for a master, pid %" PRId64 "\n", json_number(stone, "pid"));
    else
        puts(json_number(stone, "pid") > 0 ? "stone: not answering" : "stone: stopped");
    print_stone_figures(owner, stone);
    cluster_print(json_object_get(stone, "cluster"));
    if (json_number(stone, "continuations") > 0)
        printf("continuations: %" PRId64 " open, holding %" PRId64 " commits of history\n",
               json_number(stone, "continuations"), json_number(stone, "continuation_history"));
    json_array_foreach (json_object_get(report, "servers"), index, server) {
        print_server(owner, server);
    }
    json_array_foreach (json_object_get(report, "problems"), index, problem) {
        if (json_array_size(json_object_get(report, "servers")) > 0 || json_number(stone, "pid") > 0)
            printf("problem: %s\n", json_string_value(problem));
    }
}

enum status command_status(struct invocation *invocation)
{
    const json_t *report = report_make(invocation, invocation->home, invocation->operands[0]);
    size_t index;
    json_t *server;

    if (report == NULL)
        return STATUS_FAILED;
    if (option(invocation, "json") != NULL)
        fputs(json_line(invocation, report), stdout);
    else
        print_report(invocation, report);

    json_array_foreach (json_object_get(report, "servers"), index, server) {
        if (!json_flag(server, "running") || !json_flag(json_object_get(report, "stone"), "running"))
            return STATUS_NOT_RUNNING;
    }
    if (cluster_has(invocation->home, CLUSTER_SELF) &&
        !json_flag(json_object_get(report, "stone"), "running"))
        return STATUS_NOT_RUNNING;
    return STATUS_DONE;
}

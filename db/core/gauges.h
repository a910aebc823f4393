/*
 * What a gem or the stone counts about itself. The figures are in memory that other processes of the same
 * user can read, so counting is an addition, and reading needs nothing of a process that is busy or frozen.
 */
#ifndef DB_CORE_GAUGES_H
#define DB_CORE_GAUGES_H

#include <stdatomic.h>
#include <sys/types.h>

#include "db/core/loop.h"

/* Change it with the layout, so that a process of another release shows no figures, and not wrong ones. */
#define GAUGES_NAME "gempool-gauges-5"

enum {
    BEAT_MS = 1000,
    HISTOGRAM_BOUNDS = 24,
    STATUS_CLASSES = 5,
    TASK_KIND_LIMIT = 256,
    SPOT_LIMIT = 32,
    SPOT_ROUTE_SIZE = 120
};

/* 1, 2, 5, 10, 20, 50 and so on. */
extern const int64_t histogram_bounds[HISTOGRAM_BOUNDS];

struct histogram {
    _Atomic int64_t sum;
    _Atomic int64_t counts[HISTOGRAM_BOUNDS + 1]; /* above the bound before, and up to this one */
};

struct spot {
    uint64_t object;
    int64_t count;
    char route[SPOT_ROUTE_SIZE];
};

/* The reruns that are not in the object log yet. A reader may catch a spot while it is being replaced. */
struct tally {
    int64_t total;
    int64_t since;
    struct spot spots[SPOT_LIMIT];
};

/* Times of day are by clock_ms, which is the same in every process. */
struct gauges {
    int64_t began_at;
    _Atomic int64_t beat_at;    /* the loop last turned within BEAT_MS of this */
    _Atomic int64_t busy_until; /* when the handler that keeps it from turning times out; or 0 */

    /* A gem's. */
    _Atomic int64_t arrivals;
    _Atomic int64_t replies[STATUS_CLASSES]; /* 1xx to 5xx */
    struct histogram latency_us;
    _Atomic int64_t reruns;
    _Atomic int64_t task_kind_count;      /* that its application declared */
    uint64_t task_kinds[TASK_KIND_LIMIT]; /* hashes of the first names */
    _Atomic int64_t tasks_done;
    _Atomic int64_t tasks_failed;
    struct tally tally;

    /* The stone's. */
    _Atomic int64_t conflicts;
    _Atomic int64_t flushing_since; /* 0 between batches */
    _Atomic int64_t archive_failing;
    _Atomic int64_t keys_examined; /* by scans, and by the validation of ranges */
    _Atomic int64_t history_bytes; /* in the history tree, as far as they have been counted */
    _Atomic int64_t history_limit; /* history-limit, plus retention-limit if there is retention */
    _Atomic int64_t history_deletion_steps;
    _Atomic int64_t cache_size; /* of this host's page cache, in bytes */
    _Atomic int64_t cache_used;
    _Atomic int64_t cache_misses;
    _Atomic int64_t cache_fills;
    _Atomic int64_t cache_evictions;
    _Atomic int64_t fetches; /* the reads that the page cache could not serve at all */
    struct histogram batch_commits;
    struct histogram flush_us;
};

/* This process's. Any thread may count, whether or not they have been published. */
extern struct gauges *gauges;

static inline void gauge_add(_Atomic int64_t *gauge, int64_t amount)
{
    atomic_fetch_add_explicit(gauge, amount, memory_order_relaxed);
}

static inline void gauge_set(_Atomic int64_t *gauge, int64_t value)
{
    atomic_store_explicit(gauge, value, memory_order_relaxed);
}

void histogram_add(struct histogram *histogram, int64_t value);

/* Notes a declaration; and asks a copy for one, which is true of every name if it had too many to note. */
void gauges_add_task_kind(const char *name);
bool gauges_have_task_kind(const struct gauges *copy, const char *name);

/* Makes them readable, and keeps the beat until owner is freed. Call it once, before starting threads. */
void gauges_publish(TALLOC_CTX *owner, struct loop *loop);

/* Copies another process's. False if it has published none, or is not ours to read. */
bool gauges_read(pid_t pid, struct gauges *copy);

#endif

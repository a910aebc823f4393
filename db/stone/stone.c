/*
 * The stone's loop: commits go to the writer in batches, and what becomes durable is published and reclaimed.
 */
#include "db/stone/stone.h"

#include <errno.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <unistd.h>

#include "db/core/clock.h"
#include "db/core/gauges.h"
#include "db/core/home.h"
#include "db/core/log.h"
#include "db/stone/memory.h"

enum {
    RECLAIM_AGAIN_MS = 1,
    BATCH_WAIT_MS = 2,
    BATCH_TARGET_LIMIT = 48,
    BATCH_FULL_BYTES = 16 << 10, /* writing this much costs more than the flush, so waiting saves little */
    BUSY_AGAIN_MS = 10,
    RESTING_MS = 200,
    FEED_KEPT = 8 << 20,
    SESSIONS_PER_EPOCH = 1000000,
    NUMBERED_EPOCHS = 2000,
    RECEIPT_EXPIRY_INTERVAL_MS = 60 * 60 * 1000
};

uint64_t stone_retained(const struct stone *stone)
{
    uint64_t by_time = retention_oldest(stone->retention);
    uint64_t by_continuations = continuations_oldest(stone->continuations);

    return by_time < by_continuations ? by_time : by_continuations;
}

struct views stone_views(struct stone *stone)
{
    const struct client *client;

    stone->scratch.size = 0;
    TAILQ_FOREACH (client, &stone->clients, link) {
        if (client->pin == NULL)
            continue;
        /*
         * Read oldest first: if the session moves between the two reads, the span covers both of its views.
         */
        struct span span = {.oldest = atomic_load(&client->pin->oldest)};
        span.newest = atomic_load(&client->pin->newest);
        if (span.oldest != UNPINNED)
            buffer_add(&stone->scratch, &span, sizeof span);
    }

    /* A reader thread will need the versions of the view at which it began (rule 11). */
    uint64_t floor = fills_floor(stone->fills);
    return (struct views){floor < stone->durable ? floor : stone->durable,
                          (const struct span *)stone->scratch.data, stone->scratch.size / sizeof(struct span),
                          stone_retained(stone)};
}

static void reclaim(struct stone *stone, const struct views *views)
{
    stone->unblocked |= versions_overfull(stone->versions);
    if (versions_reclaim(stone->versions, views) && !disk_space_refuses(stone->disk_space))
        timer_start(stone->upkeep, RECLAIM_AGAIN_MS);
    receipts_forget_unused(stone->receipts, stone->durable);
}

static void keep_up(void *data)
{
    struct stone *stone = data;
    bool writable = !disk_space_refuses(stone->disk_space);
    bool busy = retention_keep_up(stone->retention, limits_retention_cutoff(stone));

    /* The stone makes its next commit only once its last is durable, so that they cannot pile up. */
    if (stone->own_commit > stone->durable ||
        ((writable || !stone->opened) && continuations_keep_up(stone->continuations)))
        busy = true;

    struct views views = stone_views(stone);
    int pause_ms = history_sweep(stone->history, &views);
    timer_start(stone->upkeep, !writable ? RESTING_MS : busy ? BUSY_AGAIN_MS : pause_ms);
    reclaim(stone, &views);
    if (cache_tidy(stone->cache, stone->durable))
        timer_start(stone->upkeep, RECLAIM_AGAIN_MS);
    notices_check_backlog(stone);
    limits_check_sessions(stone);
    if (writable && (stone->receipts_expired_at == 0 ||
                     clock_ms() - stone->receipts_expired_at > RECEIPT_EXPIRY_INTERVAL_MS)) {
        receipts_expire(stone->receipts);
        stone->receipts_expired_at = clock_ms();
    }
    if (stone->listening != NULL)
        watch_set(stone->listening, EPOLLIN);
}

/*
 * A flush costs as much processor time as several commits, so under load it pays to wait for a fuller batch.
 * The wait is for most of the writers that were just seen, never for more: a lone writer is not delayed.
 * Those that queue for a retry lock count too, or a hot key would get a flush for every commit or two.
 */
static void set_batch_target(struct stone *stone)
{
    uint64_t writers = stone->newest - stone->durable + retry_locks_count_short(stone->retry_locks);
    uint64_t expected = writers * 3 / 5;

    stone->batch_target = expected < BATCH_TARGET_LIMIT ? expected : BATCH_TARGET_LIMIT;
    stone->batch_deadline_us = clock_us() + BATCH_WAIT_MS * INT64_C(1000);
}

static bool batch_is_due(const struct stone *stone)
{
    uint64_t wanted = stone->gem_is_working ? BATCH_TARGET_LIMIT : stone->batch_target;

    return stone->newest - stone->batched >= wanted ||
           versions_unwritten(stone->versions) >= BATCH_FULL_BYTES || clock_us() >= stone->batch_deadline_us;
}

/* The one step at which commits become durable. Shared memory hears first, then sessions (invariant 3). */
static void become_durable(void *data, const struct batch *batch)
{
    struct stone *stone = data;
    struct client *client;

    REQUIRE(stone->durable <= batch->newest && batch->newest == stone->batched); /* rule 1 */
    histogram_add(&gauges->batch_commits, (int64_t)(batch->newest - stone->durable));
    histogram_add(&gauges->flush_us, clock_us() - stone->batch_began_us);
    gauge_set(&gauges->flushing_since, 0);
    set_batch_target(stone);
    stone->durable = batch->newest;
    if (batch->history.size > 0)
        history_note_saved(stone->history);
    continuations_note_durable(stone->continuations);
    atomic_store(&stone->numbers->durable, batch->newest);
    TAILQ_FOREACH (client, &stone->clients, link) {
        send_acceptances(client);
        notices_send_changes(client);
    }
    stone->unblocked = true;
}

static void start_batch(struct stone *stone, struct batch *batch)
{
    versions_take_changes(stone->versions, &batch->changes);
    versions_take_history(stone->versions, stone_retained(stone), stone->newest, &batch->history);
    batch->mark_ms = retention_stamp(stone->retention);
    receipts_take_changes(stone->receipts, &batch->receipts);
    batch->newest = stone->batched = stone->newest;
    stone->batch_began_us = clock_us();
    gauge_set(&gauges->flushing_since, stone->batch_began_us / 1000);
    writer_start(stone->writer);
}

void stone_turn(struct stone *stone, bool hurry)
{
    uint64_t was_durable = stone->durable;
    bool awaits_fuller_batch = stone->newest > stone->batched && writer_idle_batch(stone->writer) != NULL;

    stone->unblocked |= hurry;
    loop_once(stone->loop, stone->unblocked ? 0 : awaits_fuller_batch ? 1 : -1);
    if (stone->unblocked) {
        stone->unblocked = false;
        /* Stalled commits go first, or a stream of retry locks would keep them out for ever. */
        clients_resume(stone);
        retry_locks_grant(stone->retry_locks);
    }

    struct batch *batch = writer_idle_batch(stone->writer);
    if (batch != NULL && stone->newest > stone->batched && batch_is_due(stone)) {
        start_batch(stone, batch);
        stone->unblocked = true;
    }
    clients_send(stone);
    if (stone->durable != was_durable) {
        struct views views = stone_views(stone);
        reclaim(stone, &views);
        /* Views that were taken just before this batch became durable are still in use. */
        if (cache_tidy(stone->cache, was_durable))
            timer_start(stone->upkeep, RECLAIM_AGAIN_MS);
        if (limits_check_is_due(stone))
            timer_start(stone->upkeep, 0);
    }
    if (GEMPOOL_DEBUG)
        stone_audit(stone);
}

static bool share_memory(struct stone *stone)
{
    stone->cache = cache_new(stone, stone->options.page_cache_size);
    if (stone->cache == NULL || getrandom(&stone->id, sizeof stone->id, 0) != sizeof stone->id)
        return false;
    cache_publish(stone->cache, stone->newest);
    stone->numbers = memory_share("gempool-commits", sizeof *stone->numbers, &stone->numbers_fd);
    if (stone->numbers == NULL)
        return false;
    stone->numbers->newest = stone->numbers->durable = stone->durable;
    return memory_forbid_writers(stone->numbers_fd);
}

struct stone *stone_open(TALLOC_CTX *owner, struct loop *loop, const struct stone_options *options,
                         char **error)
{
    const char *folder = must(talloc_asprintf(owner, "%s/data", options->home));
    struct repository *repository = options->repository != NULL
                                        ? options->repository
                                        : repository_open(owner, folder, &options->store, error);

    if (repository == NULL)
        return NULL;

    struct stone *stone = must(talloc(owner, struct stone));
    *stone = (struct stone){.options = *options,
                            .loop = loop,
                            .repository = repository,
                            .listener = -1,
                            /* It starts past 0, which is where a proxy with an empty cache is. */
                            .feed = {{.owner = stone}, 1, options->repository != NULL ? FEED_KEPT : 0},
                            .feed_published = 1,
                            .scratch.owner = stone,
                            .ends.owner = stone};
    stone->newest = stone->durable = stone->batched = repository->recovered;
    /* Each epoch has its own session numbers, so a signal for an earlier stone's session reaches no other. */
    stone->last_session = (uint32_t)((repository->epoch - 1) % NUMBERED_EPOCHS * SESSIONS_PER_EPOCH);
    TAILQ_INIT(&stone->clients);
    if (!share_memory(stone) || (options->repository == NULL &&
                                 (stone->listener = home_listen(options->home, HOME_STONE_SOCKET)) < 0)) {
        *error = must(talloc_asprintf(owner, "cannot serve on %s/%s: %s", options->home, HOME_STONE_SOCKET,
                                      strerror(errno)));
        return NULL;
    }
    stone->disk_space = disk_space_new(stone);
    gauge_set(&gauges->history_limit,
              (int64_t)(options->history_limit + (options->retention_ms > 0 ? options->retention_limit : 0)));
    stone->history = history_new(stone, repository->store, repository->recovered);
    stone->versions =
        versions_new(stone, repository->store, stone->history, stone->cache, options->history_memory);
    stone->fills = fills_new(stone);
    stone->locks = locks_new(stone);
    stone->retry_locks = retry_locks_new(stone);
    stone->garbage = garbage_new(stone);
    stone->retention = retention_new(stone, repository, options->retention_ms);
    stone->continuations = continuations_new(stone);
    history_trust(stone->history, stone_retained(stone));
    stone->receipts = receipts_new(stone, repository->store);
    stone->writer = writer_new(stone, loop, repository, become_durable, stone);
    if (stone->listener >= 0)
        stone->listening = loop_watch(stone, loop, stone->listener, EPOLLIN, clients_accept, stone);
    stone->upkeep = loop_timer(stone, loop, keep_up, stone);
    /* This ends the previous stone's transient continuations. Logins wait for it, so no session sees them. */
    keep_up(stone);
    stone->opened = true;
    stone->opening_commit = stone->newest;
    stone->unblocked = true;
    return stone;
}

static void wait_for_writer(struct stone *stone)
{
    while (writer_idle_batch(stone->writer) == NULL)
        loop_once(stone->loop, -1);
}

void stone_close(struct stone *stone)
{
    struct repository *repository = stone->options.repository == NULL ? stone->repository : NULL;
    struct client *client;

    TALLOC_FREE(stone->listening);
    if (stone->listener >= 0)
        close(stone->listener);
    TAILQ_FOREACH (client, &stone->clients, link) {
        TALLOC_FREE(client->watch);
        client->closing = true;
    }
    wait_for_writer(stone);
    start_batch(stone, writer_idle_batch(stone->writer));
    wait_for_writer(stone);
    clients_send(stone);

    continuations_close(stone->continuations);
    munmap(stone->numbers, sizeof *stone->numbers);
    close(stone->numbers_fd);
    talloc_free(stone);
    talloc_free(repository);
}

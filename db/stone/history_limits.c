/*
 * Keeps the history tree within its two limits, by giving up the oldest views. What retention keeps counts
 * against retention-limit. Whatever else is kept, for continuations and sessions, counts against
 * history-limit.
 */
#include "db/core/clock.h"
#include "db/stone/stone.h"

enum {
    CHECKS_PER_LIMIT = 16,
    /* A pin names an old view for a moment while its session leaves that view, or asks whether it is
     * retained. */
    GRACE_MS = 1000
};

/* Views before the result are over the limit. A limit of 0 is none. */
static uint64_t cutoff(const struct stone *stone, uint64_t end, uint64_t limit)
{
    uint64_t view = limit != 0 ? usage_cutoff(history_usage(stone->history), end, limit) : 0;

    return view < stone->durable ? view : stone->durable;
}

uint64_t limits_retention_cutoff(const struct stone *stone)
{
    return cutoff(stone, UNPINNED, stone->options.retention_limit);
}

uint64_t limits_view_cutoff(const struct stone *stone)
{
    return cutoff(stone, retention_oldest(stone->retention), stone->options.history_limit);
}

bool limits_check_is_due(const struct stone *stone)
{
    uint64_t limit = stone->options.history_limit;

    if (stone->options.retention_ms > 0 && stone->options.retention_limit < limit)
        limit = stone->options.retention_limit;
    return limit != 0 &&
           history_usage(stone->history)->total > stone->history_at_last_check + limit / CHECKS_PER_LIMIT;
}

static void check_view(struct client *client, uint64_t oldest_allowed)
{
    uint64_t view = atomic_load(&client->pin->oldest);

    if (view >= oldest_allowed) {
        client->over_limit_view = 0;
    } else if (client->over_limit_view != view + 1) {
        client->over_limit_view = view + 1;
        client->over_limit_since = clock_ms();
    } else if (clock_ms() - client->over_limit_since >= GRACE_MS) {
        client_dismiss(client, "its view was so old that the history since then passed history-limit");
    }
}

void limits_check_sessions(struct stone *stone)
{
    uint64_t oldest_allowed = limits_view_cutoff(stone);
    struct client *client;

    stone->history_at_last_check = history_usage(stone->history)->total;
    TAILQ_FOREACH (client, &stone->clients, link) {
        if (client->pin != NULL && !client->closing)
            check_view(client, oldest_allowed);
    }
}

/* Applies the feed and the master's runs to a host's page cache. They arrive on many connections, in any
 * order. */
#include "db/cluster/host_cache.h"

#include <errno.h>

#include "db/core/log.h"

enum {
    FEED_KEPT = 1 << 20 /* a run that has been overtaken by more than this is thrown away */
};

struct host_cache *host_cache_new(TALLOC_CTX *owner, uint64_t size, uint64_t stone_id)
{
    struct host_cache *host = must(talloc(owner, struct host_cache));

    *host = (struct host_cache){.cache = cache_new(host, size),
                                .stone_id = stone_id,
                                .feed = {.bytes.owner = host, .kept = FEED_KEPT},
                                .run.versions.owner = host};
    if (host->cache == NULL) {
        int error = errno;
        TALLOC_FREE(host);
        errno = error;
    }
    return host;
}

static bool is_well_formed(struct reader changes)
{
    struct feed_change change;

    while (read_change(&changes, &change))
        continue;
    return !changes.failed;
}

bool host_cache_take_feed(struct host_cache *host, struct reader fields)
{
    uint64_t position = read_varint(&fields);
    uint64_t newest = read_varint(&fields);
    uint64_t durable = read_varint(&fields);
    struct feed_change change;

    if (fields.failed || !is_well_formed(fields))
        return false;
    if (position > feed_end(&host->feed)) {
        cache_forget(host->cache, (struct range){key_of(0), KEY_END});
        host->feed.start = position;
        host->feed.bytes.size = 0;
    }
    if (position + fields.left < feed_end(&host->feed))
        return true;
    read_bytes(&fields, feed_end(&host->feed) - position);
    buffer_add(&host->feed.bytes, fields.at, fields.left);
    while (read_change(&fields, &change)) {
        if (change.is_range)
            cache_forget(host->cache, change.range);
        else
            cache_write(host->cache, &change.version);
    }
    feed_trim(&host->feed);
    if (newest > cache_shared(host->cache)->header->newest)
        cache_publish(host->cache, newest);
    /* Views that were taken before this answer are still in use. */
    while (cache_tidy(host->cache, host->durable))
        continue;
    host->durable = durable;
    return true;
}

/* Narrows a range, around the miss, until it has none of the changed keys. False if the miss is among them.
 */
static bool exclude(struct range *range, const struct miss *miss, struct range changed, struct held_key *from)
{
    if (key_compare(changed.to, range->from) <= 0 || key_compare(range->to, changed.from) <= 0)
        return true;
    if (key_compare(changed.to, miss->key) < (miss->reverse ? 0 : 1))
        range->from = key_hold(from, changed.to);
    else
        range->to = changed.from;
    return range_covers(*range, miss->key, miss->reverse);
}

/* The cache may have taken later commits from another connection, and the run lacks those (rule 10). */
bool host_cache_take_run(struct host_cache *host, const struct miss *miss, struct reader fields)
{
    uint64_t position = read_varint(&fields);
    struct feed_change change;
    struct held_key from;
    struct held_key next;
    struct slice later;

    if (!read_run(&fields, &host->run) || position > feed_end(&host->feed))
        return false;
    if (!feed_since(&host->feed, position, &later))
        return true;

    struct range range = host->run.range;
    for (struct reader changes = reader_of(later); read_change(&changes, &change);) {
        if (!change.is_range)
            change.range = (struct range){change.version.key, key_hold_next(&next, change.version.key)};
        if (!exclude(&range, miss, change.range, &from))
            return true;
    }
    if (run_clip(&host->run, range))
        cache_fill(host->cache, miss, &host->run);
    cache_tidy(host->cache, 0);
    return true;
}

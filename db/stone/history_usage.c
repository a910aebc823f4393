/* The histogram of history's bytes by commit. */
#include "db/stone/history_usage.h"

#include <string.h>

#include "db/core/audit.h"

/* The place of the first bucket that does not end before the commit. */
static size_t place_of(const struct history_usage *usage, uint64_t commit)
{
    size_t low = 0;

    for (size_t high = usage->count; low < high;) {
        size_t middle = (low + high) / 2;
        if (usage->buckets[middle].last < commit)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

/* Afterwards any two neighbours hold more than four average buckets did, so about half the places are free.
 */
static void merge_small_buckets(struct history_usage *usage)
{
    uint64_t most = 4 * usage->total / USAGE_BUCKETS;
    struct usage_bucket *kept = usage->buckets;

    for (size_t i = 1; i < usage->count; i++) {
        struct usage_bucket next = usage->buckets[i];
        if (kept->bytes + next.bytes <= most)
            *kept = (struct usage_bucket){kept->first, next.last, kept->bytes + next.bytes};
        else
            *++kept = next;
    }
    usage->count = (size_t)(kept - usage->buckets) + 1;
}

void usage_add(struct history_usage *usage, uint64_t superseded, uint64_t bytes)
{
    if (usage->count == USAGE_BUCKETS)
        merge_small_buckets(usage);

    size_t place = place_of(usage, superseded);
    struct usage_bucket *bucket = &usage->buckets[place];
    if (place == usage->count || superseded < bucket->first) {
        memmove(bucket + 1, bucket, (usage->count++ - place) * sizeof *bucket);
        *bucket = (struct usage_bucket){superseded, superseded, 0};
    }
    bucket->bytes += bytes;
    usage->total += bytes;
}

void usage_subtract(struct history_usage *usage, uint64_t superseded, uint64_t bytes)
{
    size_t place = place_of(usage, superseded);
    struct usage_bucket *bucket = &usage->buckets[place];
    bool was_added = place < usage->count && bucket->first <= superseded && bucket->bytes >= bytes;

    AUDIT(was_added);
    if (!was_added)
        return;
    usage->total -= bytes;
    bucket->bytes -= bytes;
    if (bucket->bytes == 0)
        memmove(bucket, bucket + 1, (--usage->count - place) * sizeof *bucket);
}

uint64_t usage_up_to(const struct history_usage *usage, uint64_t commit)
{
    uint64_t bytes = 0;

    for (size_t i = 0; i < usage->count && usage->buckets[i].last <= commit; i++)
        bytes += usage->buckets[i].bytes;
    return bytes;
}

uint64_t usage_cutoff(const struct history_usage *usage, uint64_t end, uint64_t limit)
{
    uint64_t bytes = 0;

    for (size_t i = usage->count; i-- > 0;) {
        bytes += usage->buckets[i].last <= end ? usage->buckets[i].bytes : 0;
        if (bytes > limit)
            return usage->buckets[i].first;
    }
    return 0;
}

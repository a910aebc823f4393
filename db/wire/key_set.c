/* Sorts, joins and searches assertions. */
#include "db/wire/key_set.h"

#include <stdlib.h>

#include "db/core/log.h"

enum {
    MANY_KEYS = 64 /* of one object */
};

/* Added to the width of a gap that holds part of a collection, where other transactions are likely to write.
 */
#define INSIDE_A_COLLECTION ((uint64_t)1 << 40)

/* The keys of one or more assertions: from `from` up to `to`, which is among them only if `closed`. */
struct interval {
    struct key from;
    struct key to;
    bool closed;
};

/* Where an assertion is. The id settles most comparisons without decoding it. */
struct place {
    uint64_t id;
    uint32_t offset;
};

static struct interval interval_of(const struct operation *assertion)
{
    bool single = assertion->code != OPERATION_ASSERT_RANGE;

    return (struct interval){assertion->key, single ? assertion->key : assertion->end, single};
}

static struct interval interval_at(const struct buffer *assertions, size_t offset)
{
    struct reader reader = {assertions->data + offset, assertions->size - offset, false};
    struct operation assertion = {0};

    read_operation(&reader, &assertion);
    return interval_of(&assertion);
}

static void write_interval(struct buffer *assertions, struct interval interval)
{
    struct operation assertion = assertion_of_range((struct range){interval.from, interval.to});
    struct held_key room;

    if (interval.closed && key_compare(interval.from, interval.to) == 0)
        assertion = assertion_of_key(interval.from);
    else if (interval.closed)
        assertion.end = key_hold_next(&room, interval.to);
    write_operation(assertions, &assertion);
}

static bool ends_before(struct interval interval, struct key key)
{
    return key_compare(interval.to, key) < (interval.closed ? 0 : 1);
}

/* Widens an interval to the end of one that does not begin before it. */
static void extend(struct interval *interval, struct interval later)
{
    if (ends_before(*interval, later.to)) {
        interval->to = later.to;
        interval->closed = later.closed;
    }
}

/* The places of the assertions that have any keys. The caller frees them. */
static struct place *find_places(const struct buffer *assertions, size_t *count)
{
    struct buffer places = {0};
    struct reader reader = reader_of(buffer_slice(assertions));
    struct operation assertion;

    for (size_t offset = 0; read_operation(&reader, &assertion); offset = assertions->size - reader.left) {
        if (!ends_before(interval_of(&assertion), assertion.key))
            buffer_add(&places, &(struct place){assertion.key.id, (uint32_t)offset}, sizeof(struct place));
    }
    *count = places.size / sizeof(struct place);
    return (struct place *)places.data;
}

static int compare_places(const void *one, const void *other, void *assertions)
{
    const struct place *a = one;
    const struct place *b = other;

    if (a->id != b->id)
        return a->id < b->id ? -1 : 1;
    return key_compare(interval_at(assertions, a->offset).from, interval_at(assertions, b->offset).from);
}

/* Rewrites sorted assertions, joining those that touch, and each to the one before it if joins says so. */
static void rewrite(struct buffer *assertions, const struct place *places, size_t count, const bool *joins)
{
    struct buffer joined = {.owner = assertions->owner};

    for (size_t i = 0; i < count;) {
        struct interval interval = interval_at(assertions, places[i].offset);
        for (i++; i < count; i++) {
            struct interval next = interval_at(assertions, places[i].offset);
            if (key_compare(interval.to, next.from) < 0 && (joins == NULL || !joins[i]))
                break;
            extend(&interval, next);
        }
        write_interval(&joined, interval);
    }
    talloc_free(assertions->data);
    *assertions = joined;
}

static bool is_element(struct key key)
{
    return key.size > 0 && !key_is_bookkeeping(key);
}

/*
 * Guesses how much others write in the gap before places[i]. Objects with neighbouring ids have least between
 * them. Next come the keys of a collection of which much is in the set already.
 */
static uint64_t gap_width(const struct buffer *assertions, const struct place *places, size_t count, size_t i)
{
    struct key from = interval_at(assertions, places[i - 1].offset).to;
    struct key to = interval_at(assertions, places[i].offset).from;
    uint64_t ids = to.id - from.id < INSIDE_A_COLLECTION ? to.id - from.id : INSIDE_A_COLLECTION;
    bool among_many = (i >= MANY_KEYS && places[i - MANY_KEYS].id == to.id) ||
                      (i + MANY_KEYS < count && places[i + MANY_KEYS].id == to.id);

    if (ids == 0 && among_many)
        return 2;
    return ids + (is_element(from) || is_element(to) ? INSIDE_A_COLLECTION : 0);
}

static int compare_widths(const void *one, const void *other)
{
    uint64_t a = *(const uint64_t *)one;
    uint64_t b = *(const uint64_t *)other;

    return (a > b) - (a < b);
}

/* Closes that many of the narrowest gaps between sorted assertions, at least one and fewer than count. */
static void close_gaps(struct buffer *assertions, const struct place *places, size_t count, size_t closing)
{
    uint64_t *widths = must(talloc_array(NULL, uint64_t, count - 1));
    bool *joins = must(talloc_zero_array(widths, bool, count));

    for (size_t i = 1; i < count; i++)
        widths[i - 1] = gap_width(assertions, places, count, i);
    qsort(widths, count - 1, sizeof *widths, compare_widths);

    uint64_t widest = widths[closing - 1];
    size_t ties = 0;
    while (ties < closing && widths[closing - 1 - ties] == widest)
        ties++;
    /* Of equal gaps the last are closed, since an application's busiest collections are its oldest objects.
     */
    for (size_t i = count - 1; i > 0; i--) {
        uint64_t width = gap_width(assertions, places, count, i);
        joins[i] = width < widest || (width == widest && ties > 0);
        ties -= joins[i] && width == widest;
    }
    rewrite(assertions, places, count, joins);
    talloc_free(widths);
}

void assertions_compact(struct buffer *assertions, size_t limit)
{
    size_t count;
    struct place *places = find_places(assertions, &count);

    if (count > 1)
        qsort_r(places, count, sizeof *places, compare_places, assertions);
    rewrite(assertions, places, count, NULL);
    talloc_free(places);
    while (assertions->size > limit && count > 1) {
        places = find_places(assertions, &count);
        /* A range takes twice the room of a key, so aim for half of what would fit. */
        size_t keeping = (size_t)((uint64_t)count * limit / assertions->size / 2) + 1;
        if (count > 1)
            close_gaps(assertions, places, count, count - keeping);
        talloc_free(places);
    }
}

bool assertions_add(struct buffer *assertions, struct operation assertion)
{
    bool full = assertions->size > (size_t)2 * KEY_SET_LIMIT;

    if (full)
        assertions_compact(assertions, KEY_SET_LIMIT);
    write_operation(assertions, &assertion);
    return full;
}

struct key_set *key_set_new(TALLOC_CTX *owner, struct buffer *assertions, size_t limit)
{
    struct key_set *set = must(talloc(owner, struct key_set));

    assertions_compact(assertions, limit);
    set->assertions = *assertions;
    set->assertions.owner = set;
    talloc_steal(set, set->assertions.data);
    *assertions = (struct buffer){.owner = assertions->owner};

    struct place *places = find_places(&set->assertions, &set->count);
    set->offsets = must(talloc_array(set, uint32_t, set->count));
    for (size_t i = 0; i < set->count; i++)
        set->offsets[i] = places[i].offset;
    talloc_free(places);
    return set;
}

bool key_set_meets(const struct key_set *set, const struct operation *assertion)
{
    size_t low = 0;

    /* Finds the first interval that does not end before the assertion begins. */
    for (size_t high = set->count; low < high;) {
        size_t middle = low + (high - low) / 2;
        if (ends_before(interval_at(&set->assertions, set->offsets[middle]), assertion->key))
            low = middle + 1;
        else
            high = middle;
    }
    return low < set->count &&
           !ends_before(interval_of(assertion), interval_at(&set->assertions, set->offsets[low]).from);
}

/* Keeps one empty range for each object. */
#include "db/transaction/empty_ranges.h"

struct empty_range {
    struct keynode object;
    struct range range;
    uint8_t bytes[];
};

void empty_ranges_note(struct empty_ranges *empty_ranges, struct range range)
{
    struct key object = key_of(range.from.id);
    struct empty_range *empty = keymap_find(&empty_ranges->by_object, object);

    if (empty != NULL)
        keymap_delete(&empty_ranges->by_object, empty);
    empty = keymap_add(&empty_ranges->by_object, object, sizeof *empty + range.from.size + range.to.size);
    empty->range = range;
    empty->range.from.sub = memcpy(empty->bytes, range.from.sub, range.from.size);
    empty->range.to.sub = memcpy(empty->bytes + range.from.size, range.to.sub, range.to.size);
}

struct range empty_ranges_skip(struct empty_ranges *empty_ranges, struct range range, bool reverse)
{
    const struct empty_range *empty = keymap_find(&empty_ranges->by_object, key_of(range.from.id));

    if (empty == NULL)
        return range;
    if (!reverse && range_has(empty->range, range.from))
        range.from = empty->range.to;
    else if (reverse && key_compare(empty->range.from, range.to) < 0 &&
             key_compare(range.to, empty->range.to) <= 0)
        range.to = empty->range.from;
    return range;
}

void empty_ranges_fill(struct empty_ranges *empty_ranges, struct key key)
{
    struct empty_range *empty =
        empty_ranges->by_object.count > 0 ? keymap_find(&empty_ranges->by_object, key_of(key.id)) : NULL;

    if (empty != NULL && range_has(empty->range, key))
        keymap_delete(&empty_ranges->by_object, empty);
}

void empty_ranges_clear(struct empty_ranges *empty_ranges)
{
    keymap_clear(&empty_ranges->by_object, NULL);
}

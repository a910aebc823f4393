/* Keeps one empty range for each object. */
#include "db/session/empty_ranges.h"

struct hollow {
    struct keynode object;
    struct range range;
    uint8_t bytes[];
};

void hollows_note(struct hollows *hollows, struct range range)
{
    struct key object = key_of(range.from.id);
    struct hollow *hollow = keymap_find(&hollows->by_object, object);

    if (hollow != NULL)
        keymap_delete(&hollows->by_object, hollow);
    hollow = keymap_add(&hollows->by_object, object, sizeof *hollow + range.from.size + range.to.size);
    hollow->range = range;
    hollow->range.from.sub = memcpy(hollow->bytes, range.from.sub, range.from.size);
    hollow->range.to.sub = memcpy(hollow->bytes + range.from.size, range.to.sub, range.to.size);
}

struct range hollows_skip(struct hollows *hollows, struct range range, bool reverse)
{
    const struct hollow *hollow = keymap_find(&hollows->by_object, key_of(range.from.id));

    if (hollow == NULL)
        return range;
    if (!reverse && range_has(hollow->range, range.from))
        range.from = hollow->range.to;
    else if (reverse && key_compare(hollow->range.from, range.to) < 0 &&
             key_compare(range.to, hollow->range.to) <= 0)
        range.to = hollow->range.from;
    return range;
}

void hollows_fill(struct hollows *hollows, struct key key)
{
    struct hollow *hollow = keymap_find(&hollows->by_object, key_of(key.id));

    if (hollow != NULL && range_has(hollow->range, key))
        keymap_delete(&hollows->by_object, hollow);
}

void hollows_clear(struct hollows *hollows)
{
    keymap_clear(&hollows->by_object, NULL);
}

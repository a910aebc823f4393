/* Finds the records in an item of records.db. */
#include "db/store/bundle.h"

struct bundled bundled_of(struct slice bound, struct slice key, struct slice value)
{
    size_t most = key.size < bound.size ? key.size : bound.size;
    size_t shared = 0;

    while (shared < most && key.data[shared] == bound.data[shared])
        shared++;
    return (struct bundled){shared, {key.data + shared, key.size - shared}, value};
}

struct slice bundled_key(struct stored_key *room, struct slice bound, const struct bundled *entry)
{
    memcpy(mempcpy(room->bytes, bound.data, entry->shared), entry->suffix.data, entry->suffix.size);
    return (struct slice){room->bytes, entry->shared + entry->suffix.size};
}

/* Neither key is after the bound, so the one that parts from it sooner is the lesser. */
int bundled_compare(const struct bundled *a, const struct bundled *b)
{
    if (a->shared != b->shared)
        return a->shared < b->shared ? -1 : 1;
    return bytes_compare(a->suffix, b->suffix);
}

bool item_open(struct open_item *open, const struct store_item *item)
{
    struct reader entries = reader_of(item->value);

    open->item = *item;
    open->count = 1;
    if (item->key.size > sizeof open->key)
        return false;
    if (!is_bundle(item->value))
        return true;
    if (item->value.size > BUNDLE_LIMIT)
        return false;
    read_byte(&entries);
    for (open->count = 0; entries.left > 0; open->count++) {
        open->offsets[open->count] = (uint16_t)(item->value.size - entries.left);

        struct bundled entry = read_bundled(&entries);
        if (entry.value.size == 0 || entry.shared > item->key.size ||
            entry.shared + entry.suffix.size > sizeof open->key)
            return false;
    }
    open->offsets[open->count] = (uint16_t)item->value.size;
    return open->count > 0;
}

struct bundled item_entry(const struct open_item *open, size_t index)
{
    struct slice value = open->item.value;

    if (!is_bundle(value))
        return (struct bundled){open->item.key.size, {open->item.key.data, 0}, value};
    return read_bundled(
        &(struct reader){value.data + open->offsets[index], value.size - open->offsets[index], false});
}

size_t item_search(const struct open_item *open, struct slice key, bool *exact)
{
    struct bundled wanted = bundled_of(open->item.key, key, (struct slice){0});
    size_t low = 0;
    size_t high = open->count;

    *exact = false;
    while (low < high) {
        size_t middle = (low + high) / 2;
        struct bundled entry = item_entry(open, middle);
        int order = bundled_compare(&entry, &wanted);
        *exact |= order == 0;
        if (order < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

bool item_record(struct open_item *open, const struct shapes *shapes, size_t index, struct store_item *record)
{
    struct bundled entry = item_entry(open, index);
    struct reader value = reader_of(entry.value);

    *record =
        (struct store_item){bundled_key(&open->key, open->item.key, &entry), entry.value, open->item.large};
    read_varint(&value);

    size_t commit_size = entry.value.size - value.left;
    if (read_byte(&value) != SHAPE_MARK)
        return true;

    size_t size =
        shapes_unpack(shapes, read_rest(&value), mempcpy(open->value, entry.value.data, commit_size));
    record->value = (struct slice){open->value, commit_size + size};
    return size > 0;
}

/*
 * The items of records.db. Each holds every record whose key is after the previous item's, up to its own key,
 * which is its *bound*. So one search finds the only item that can hold a key.
 *
 *   a single   the value of the record whose key is the bound: its commit (a varint, never 0), and its bytes
 *   a bundle   BUNDLE_MARK, and then for each record in order: how many bytes its key begins with in common
 *              with the bound (a varint), the rest of its key (sized), and its value (sized)
 *
 * Berkeley DB spends about 15 bytes and a whole key on an item, and microseconds to write one.
 */
#ifndef DB_STORE_BUNDLE_H
#define DB_STORE_BUNDLE_H

#include "db/store/repository.h"
#include "db/store/shapes.h"

enum {
    BUNDLE_MARK = 0,
    BUNDLE_LIMIT = 992, /* bytes. Berkeley DB gives pages of its own to a value that is much larger */
    LEAST_ENTRY_SIZE = 4
};

/* A record in a bundle. Its key means something only with the bound. */
struct bundled {
    size_t shared;
    struct slice suffix;
    struct slice value;
};

static inline bool is_bundle(struct slice value)
{
    return value.size > 0 && value.data[0] == BUNDLE_MARK;
}

/* The key must not be after the bound. */
struct bundled bundled_of(struct slice bound, struct slice key, struct slice value);
struct slice bundled_key(struct stored_key *room, struct slice bound, const struct bundled *entry);

/* Compares the keys of two entries under one bound. */
int bundled_compare(const struct bundled *a, const struct bundled *b);

static inline struct bundled read_bundled(struct reader *reader)
{
    struct bundled entry = {.shared = read_varint(reader)};

    entry.suffix = read_sized(reader);
    entry.value = read_sized(reader);
    return entry;
}

static inline void write_bundled(struct buffer *buffer, const struct bundled *entry)
{
    write_varint(buffer, entry->shared);
    write_sized(buffer, entry->suffix);
    write_sized(buffer, entry->value);
}

/* An item whose records are being read. It borrows the item's bytes. */
struct open_item {
    struct store_item item;
    size_t count;
    uint16_t offsets[BUNDLE_LIMIT / LEAST_ENTRY_SIZE + 2]; /* of a bundle's entries, and of its end */
    struct stored_key key;
    uint8_t value[VARINT_LIMIT + SHAPED_RECORD_LIMIT];
};

/* False if the item is malformed. */
bool item_open(struct open_item *open, const struct store_item *item);

struct bundled item_entry(const struct open_item *open, size_t index);

/* The index of the first record at or after a key that is not after the bound; or count. */
size_t item_search(const struct open_item *open, struct slice key, bool *exact);

/* A record with its names spelled out, which lasts until the next call. False if it is damaged. */
bool item_record(struct open_item *open, const struct shapes *shapes, size_t index,
                 struct store_item *record);

#endif

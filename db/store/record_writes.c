/*
 * Writes records into the items of records.db. Each step merges some changes into one item, and cuts the
 * result into bundles. A reader may come between two steps, but never sees part of one.
 */
#include "db/core/log.h"
#include "db/store/environment.h"

enum {
    STEP_BYTES = 16 << 10,
    CHANGE_OVERHEAD = 16
};

/* What becomes of the item that the cursor is on. */
enum fate {
    ITEM_UNTOUCHED,
    ITEM_REPLACED, /* by the last bundle, which keeps its bound */
    ITEM_DELETED
};

struct record_writer {
    struct store *store;
    DBC *cursor;
    enum fate fate;
    struct slice next;  /* the key of the first item at or after the step's keys. Empty if there is none */
    struct slice bound; /* of the entries in merged */
    struct buffer merged;
    struct buffer bundle;
    struct buffer items; /* for bundles_rewrite: their keys and values, each sized */

    struct open_item old;
    uint8_t old_value[BUNDLE_LIMIT];
    struct stored_key next_room;
    struct stored_key bound_room;
};

struct record_writer *record_writer_new(struct store *store)
{
    /* It has no parent, since its buffers grow on whichever thread has the write transaction. */
    struct record_writer *writer = must(talloc_zero(NULL, struct record_writer));

    writer->store = store;
    writer->merged.owner = writer->bundle.owner = writer->items.owner = writer;
    return writer;
}

static void open_cursor(struct record_writer *writer)
{
    DB *tree = writer->store->trees[TREE_RECORDS];

    if (writer->cursor == NULL)
        store_check(writer->store, tree->cursor(tree, writer->store->transaction, &writer->cursor, 0),
                    "write");
}

static void close_cursor(struct record_writer *writer)
{
    store_check(writer->store, writer->cursor->close(writer->cursor), "write");
    writer->cursor = NULL;
}

static struct slice hold(struct stored_key *room, struct slice key)
{
    return (struct slice){memmove(room->bytes, key.data, key.size), key.size};
}

/* Moves the cursor, and opens the item there as the old one. A large one is left unread, with no records. */
static bool move_to_old(struct record_writer *writer, uint32_t how, struct slice to)
{
    DBT key = thing_of(to);
    DBT value = {.data = writer->old_value, .ulen = sizeof writer->old_value, .flags = DB_DBT_USERMEM};
    int status = damage_checked_get(writer->cursor, &key, &value, how | DB_IGNORE_LEASE);
    bool large = status == DB_BUFFER_SMALL;

    if (large) {
        key = thing_of(to);
        value = (DBT){.flags = DB_DBT_PARTIAL | DB_DBT_USERMEM};
        status = damage_checked_get(writer->cursor, &key, &value, how | DB_IGNORE_LEASE);
    }
    writer->old.count = 0;
    if (status == DB_NOTFOUND)
        return false;
    store_check(writer->store, status, "write");

    struct store_item item = {{key.data, key.size}, {writer->old_value, value.size}, large};
    damage_unless(writer->store, item_open(&writer->old, &item));
    if (large)
        writer->old.count = 0;
    return true;
}

/* How many changes one step takes: those up to the limit, if it has one, and the one at it if that is asked.
 */
static size_t count_step(const struct change *changes, size_t count, struct slice limit, bool inclusive)
{
    struct key end = limit.size > 0 ? key_of_stored(limit) : KEY_END;
    size_t bytes = 0;
    size_t taken = 0;

    for (; taken < count && bytes < STEP_BYTES; taken++) {
        const struct change *change = &changes[taken];
        if (limit.size > 0 && key_compare(change->key, end) >= (int)inclusive)
            break;
        bytes += CHANGE_OVERHEAD + change->key.size + (change->record != NULL ? change->record->size : 0);
    }
    return taken;
}

/* Adds an item's records, from one index up to another, to those that are merged. */
static void keep_old(struct record_writer *writer, size_t from, size_t to)
{
    const struct open_item *old = &writer->old;
    struct stored_key room;

    if (writer->fate == ITEM_REPLACED && is_bundle(old->item.value)) {
        buffer_add(&writer->merged, old->item.value.data + old->offsets[from],
                   (size_t)(old->offsets[to] - old->offsets[from]));
        return;
    }
    for (; from < to; from++) {
        struct bundled entry = item_entry(old, from);
        entry = bundled_of(writer->bound, bundled_key(&room, old->item.key, &entry), entry.value);
        write_bundled(&writer->merged, &entry);
    }
}

/*
 * Finds the item that the first changes belong in, and returns how many do. Where that is a large record or
 * the end of the tree, they make new items, and take in the previous one if it has much room.
 */
static size_t begin_step(struct record_writer *writer, const struct change *changes, size_t count)
{
    struct slice first = stored_key_of(&writer->bound_room, changes[0].key);
    bool found = move_to_old(writer, DB_SET_RANGE, first);

    writer->next = found ? hold(&writer->next_room, writer->old.item.key) : (struct slice){0};
    if (found && (writer->old.count > 0 || bytes_compare(first, writer->next) == 0)) {
        writer->fate = ITEM_REPLACED;
        writer->bound = writer->next;
        return count_step(changes, count, writer->next, true);
    }
    count = count_step(changes, count, writer->next, false);
    writer->bound = stored_key_of(&writer->bound_room, changes[count - 1].key);
    writer->fate = ITEM_UNTOUCHED;
    if (changes[0].record != NULL && changes[0].record->size < BUNDLE_LIMIT / 2 &&
        move_to_old(writer, found ? DB_PREV : DB_LAST, (struct slice){0}) && writer->old.count > 0 &&
        writer->old.item.value.size <= BUNDLE_LIMIT / 2) {
        writer->fate = ITEM_DELETED;
        keep_old(writer, 0, writer->old.count);
    }
    writer->old.count = 0;
    return count;
}

static void add_record(struct record_writer *writer, struct slice key, uint64_t commit, struct slice record)
{
    struct bundled entry = bundled_of(writer->bound, key, record);
    uint8_t number[VARINT_LIMIT];
    size_t number_size = (size_t)(store_varint(number, commit) - number);

    if (key.size == sizeof(uint64_t))
        record = shapes_pack(writer->store->shapes, load_u64(key.data), record);
    write_varint(&writer->merged, entry.shared);
    write_sized(&writer->merged, entry.suffix);
    write_varint(&writer->merged, number_size + record.size);
    buffer_add(&writer->merged, number, number_size);
    buffer_add(&writer->merged, record.data, record.size);
}

static void merge(struct record_writer *writer, const struct change *changes, size_t count)
{
    struct stored_key room;
    size_t kept = 0;

    for (const struct change *change = changes; change < changes + count; change++) {
        struct slice key = stored_key_of(&room, change->key);
        if (kept < writer->old.count) {
            bool exact;
            size_t index = item_search(&writer->old, key, &exact);
            damage_unless(writer->store, index >= kept);
            keep_old(writer, kept, index);
            kept = index + exact;
        }
        if (change->record != NULL)
            add_record(writer, key, change->commit, record_slice(change->record));
    }
    if (kept < writer->old.count)
        keep_old(writer, kept, writer->old.count);
}

/* Takes the entries of one item: as many as fit, but half of the last two items' worth; and at least one. */
static struct slice cut(struct reader *entries, struct bundled *last)
{
    size_t wanted = entries->left < BUNDLE_LIMIT || entries->left >= (size_t)2 * BUNDLE_LIMIT
                        ? entries->left
                        : entries->left / 2;
    struct slice taken = {entries->at, 0};

    do {
        struct reader rest = *entries;
        struct bundled entry = read_bundled(&rest);
        if (taken.size > 0 && (size_t)(rest.at - taken.data) >= BUNDLE_LIMIT)
            break;
        *last = entry;
        *entries = rest;
        taken.size = (size_t)(rest.at - taken.data);
    } while (taken.size < wanted);
    return taken;
}

static void put(struct record_writer *writer, struct slice key, struct slice value, uint32_t how)
{
    DBT key_thing = thing_of(key);
    DBT value_thing = thing_of(value);

    store_check(writer->store, writer->cursor->put(writer->cursor, &key_thing, &value_thing, how), "write");
}

/* Stores the entries as a new item, whose bound is their last key. Shorter suffixes only make it smaller. */
static void insert_item(struct record_writer *writer, struct slice entries, const struct bundled *last)
{
    struct stored_key bound_room;
    struct stored_key room;
    struct slice bound = bundled_key(&bound_room, writer->bound, last);
    struct slice value = last->value;
    struct reader reader = reader_of(entries);

    if (read_bundled(&reader).value.data != last->value.data) {
        writer->bundle.size = 0;
        buffer_add_byte(&writer->bundle, BUNDLE_MARK);
        for (reader = reader_of(entries); reader.left > 0;) {
            struct bundled entry = read_bundled(&reader);
            entry = bundled_of(bound, bundled_key(&room, writer->bound, &entry), entry.value);
            write_bundled(&writer->bundle, &entry);
        }
        value = buffer_slice(&writer->bundle);
    }
    /*
     * At the end of the tree, Berkeley DB splits a page by moving its last item to a new one. If that is this
     * item, still empty, then the old page stays full.
     */
    if (writer->next.size == 0 && value.size > BUNDLE_LIMIT / 4 && value.size <= BUNDLE_LIMIT)
        put(writer, bound, (struct slice){value.data, 0}, DB_KEYFIRST);
    put(writer, bound, value, DB_KEYFIRST);
    if (writer->next.size > 0)
        packing_note(writer->store, writer->next, bound, value.size <= BUNDLE_LIMIT ? value.size : 0);
}

/* Gives the cursor's item the last of the entries, and returns the others. A large one needs its own key. */
static struct slice replace_item(struct record_writer *writer, struct slice entries)
{
    struct slice last = entries;
    struct bundled entry;

    for (struct reader rest = reader_of(entries); entries.size >= BUNDLE_LIMIT && rest.left > 0;)
        last = cut(&rest, &entry);
    entry = read_bundled(&(struct reader){last.data, last.size, false});
    if (last.size > 0 && entry.shared == writer->bound.size) {
        put(writer, writer->bound, entry.value, DB_CURRENT);
    } else if (last.size > 0 && last.size < BUNDLE_LIMIT) {
        writer->bundle.size = 0;
        buffer_add_byte(&writer->bundle, BUNDLE_MARK);
        buffer_add(&writer->bundle, last.data, last.size);
        put(writer, writer->bound, buffer_slice(&writer->bundle), DB_CURRENT);
    } else {
        writer->fate = ITEM_DELETED;
        return entries;
    }
    return (struct slice){entries.data, entries.size - last.size};
}

static void store_merged(struct record_writer *writer)
{
    struct slice entries = buffer_slice(&writer->merged);
    struct bundled last;

    if (writer->fate == ITEM_REPLACED)
        entries = replace_item(writer, entries);
    if (writer->fate == ITEM_DELETED) {
        store_check(writer->store, writer->cursor->del(writer->cursor, 0), "delete");
        /* The item takes room in its page for as long as a cursor is on it. */
        close_cursor(writer);
        open_cursor(writer);
    }
    for (struct reader rest = reader_of(entries); rest.left > 0;) {
        struct slice taken = cut(&rest, &last);
        insert_item(writer, taken, &last);
    }
    buffer_clear(&writer->merged);
}

void store_write_records(struct store *store, const struct change *changes, size_t count)
{
    struct record_writer *writer = store->record_writer;

    for (size_t done = 0; done < count;) {
        store_lock_for_write(store);
        open_cursor(writer);

        size_t step = begin_step(writer, changes + done, count - done);
        pthread_mutex_unlock(&store->access);
        merge(writer, changes + done, step);
        done += step;

        store_lock_for_write(store);
        store_merged(writer);
        if (done == count || packing_is_due(store))
            close_cursor(writer);
        if (packing_is_due(store))
            packing_pack(store);
        pthread_mutex_unlock(&store->access);
    }
}

/* Copies small items that lie side by side from a key on, and moves the key past them. Returns how many. */
static size_t gather_items(struct record_writer *writer, struct stored_key *room, struct slice *from,
                           struct slice to)
{
    size_t count = 0;

    writer->items.size = 0;
    for (uint32_t how = DB_SET_RANGE; writer->items.size < STEP_BYTES; how = DB_NEXT, count++) {
        const struct store_item *item = &writer->old.item;
        if (!move_to_old(writer, how, *from) || (to.size > 0 && bytes_compare(item->key, to) >= 0)) {
            from->size = 0;
            break;
        }
        *from = hold(room, item->key);
        room->bytes[from->size++] = 0;
        if (item->large)
            break;
        writer->bound = writer->next = hold(&writer->next_room, item->key);
        write_sized(&writer->items, item->key);
        write_sized(&writer->items, item->value);
    }
    return count;
}

/* Merges the records of the gathered items, and returns how many items they would make now. */
static size_t merge_items(struct record_writer *writer)
{
    struct store_item record;
    struct bundled last;
    size_t count = 0;

    for (struct reader items = reader_of(buffer_slice(&writer->items)); items.left > 0;) {
        struct store_item item = {.key = read_sized(&items)};
        item.value = read_sized(&items);
        item_open(&writer->old, &item);
        for (size_t i = 0; i < writer->old.count; i++) {
            damage_unless(writer->store, item_record(&writer->old, writer->store->shapes, i, &record));

            struct reader value = reader_of(record.value);
            uint64_t commit = read_varint(&value);
            add_record(writer, record.key, commit, read_rest(&value));
        }
    }
    for (struct reader rest = reader_of(buffer_slice(&writer->merged)); rest.left > 0; count++)
        cut(&rest, &last);
    return count;
}

static void replace_items(struct record_writer *writer, size_t count)
{
    struct reader items = reader_of(buffer_slice(&writer->items));

    move_to_old(writer, DB_SET, read_sized(&items));
    for (; count > 1; count--) {
        store_check(writer->store, writer->cursor->del(writer->cursor, 0), "delete");
        move_to_old(writer, DB_NEXT, (struct slice){0});
    }
    writer->fate = ITEM_DELETED;
    store_merged(writer);
}

void bundles_rewrite(struct store *store, struct slice from, struct slice to)
{
    struct record_writer *writer = store->record_writer;
    struct stored_key room;

    do {
        store_lock_for_write(store);
        open_cursor(writer);

        size_t count = gather_items(writer, &room, &from, to);
        pthread_mutex_unlock(&store->access);

        bool saves =
            merge_items(writer) < count - count / 4 || writer->merged.size < writer->items.size / 8 * 7;
        store_lock_for_write(store);
        if (saves)
            replace_items(writer, count);
        close_cursor(writer);
        pthread_mutex_unlock(&store->access);
        writer->merged.size = 0;
    } while (from.size > 0);
}

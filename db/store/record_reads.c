/* Moves the position of records.db from record to record, through the items that hold them. */
#include "db/store/environment.h"

static bool take_record(struct store *store, size_t index, struct store_item *record)
{
    store->record_index = index;
    return damage_unless(store, item_record(&store->open_item, store->shapes, index, record));
}

static bool move_to_item(struct store *store, uint32_t how, struct slice key)
{
    struct store_item item;

    return store_move(store, TREE_RECORDS, how, key, &item) &&
           damage_unless(store, item_open(&store->open_item, &item));
}

/* Takes the first record of the item that the move leads to; or in reverse, its last. */
static bool enter_item(struct store *store, uint32_t how, struct store_item *record)
{
    return move_to_item(store, how, (struct slice){0}) &&
           take_record(store, how == DB_NEXT ? 0 : store->open_item.count - 1, record);
}

/* The search for an absent key may end at a large record, whose pages are neither needed nor read. */
bool bundles_find(struct store *store, struct slice key, struct store_item *record)
{
    DBT bound = {.data = (void *)key.data, .size = (uint32_t)key.size};
    DBT value = {.data = store->found, .ulen = sizeof store->found, .flags = DB_DBT_USERMEM};
    bool exact;

    if (damage_met())
        return false;

    int status =
        damage_checked_get(store_cursor(store, TREE_RECORDS), &bound, &value, DB_SET_RANGE | DB_IGNORE_LEASE);
    if (status == DB_BUFFER_SMALL)
        return move_to_item(store, DB_SET, key) && take_record(store, 0, record);
    if (status == DB_NOTFOUND || (status != 0 && damage_excuses(status)))
        return false;
    store_check(store, status, "read");

    struct store_item item = {{bound.data, bound.size}, {value.data, value.size}, false};
    if (!damage_unless(store, item_open(&store->open_item, &item)))
        return false;

    size_t index = item_search(&store->open_item, key, &exact);
    return exact && take_record(store, index, record);
}

bool bundles_seek(struct store *store, struct slice key, bool reverse, struct store_item *record)
{
    bool exact;

    if (!move_to_item(store, DB_SET_RANGE, key))
        return reverse && enter_item(store, DB_LAST, record);

    size_t index = item_search(&store->open_item, key, &exact);
    if (reverse)
        return index > 0 ? take_record(store, index - 1, record) : enter_item(store, DB_PREV, record);
    return index < store->open_item.count ? take_record(store, index, record)
                                          : enter_item(store, DB_NEXT, record);
}

bool bundles_step(struct store *store, bool reverse, struct store_item *record)
{
    size_t index = store->record_index;

    if (damage_met())
        return false;
    if (reverse)
        return index > 0 ? take_record(store, index - 1, record) : enter_item(store, DB_PREV, record);
    return index + 1 < store->open_item.count ? take_record(store, index + 1, record)
                                              : enter_item(store, DB_NEXT, record);
}

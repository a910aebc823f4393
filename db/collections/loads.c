/*
 * A journal is a dict from the last object id of each range to the first. The loader and whoever undoes its
 * work both write the key "undoing" in every commit, so a loader that has lost its lock cannot miss the
 * other.
 */
#include "db/collections/loads.h"

#include <gempool/cursor.h>
#include <gempool/lock.h>

#include "db/collections/records.h"
#include "db/core/value.h"
#include "db/objects/elements.h"

enum {
    UNDO_STEP = 500 /* objects */
};

uint64_t own_load;

/* The first range that ends at that id or after it. */
static bool find_range(const struct collection *collection, uint64_t id, struct load_range *range)
{
    struct held_key from;
    struct held_key at;
    struct range rest = {
        element_key(&from, &(struct found){.id = collection->load, .kind = GEM_DICT}, gem_int((int64_t)id)),
        tagged_key(collection->load, SUBKEY_STRING)};
    const struct record *record = records_seek(collection->transaction, rest, false, &at, READ_UNCHECKED);

    if (record != NULL)
        *range = (struct load_range){(uint64_t)element_value(GEM_DICT, record).integer,
                                     (uint64_t)key_of_element(at.key).integer, 0};
    return record != NULL;
}

bool load_hides(const struct collection *collection, gem_object *record)
{
    struct load_range range;

    if (collection->load == 0 || collection->load == own_load || record == NULL ||
        !find_range(collection, id_of(record), &range) || range.first > id_of(record))
        return false;
    /* What has passed over a record has read that the load is not over. */
    records_get(collection->transaction, key_of(collection->state), READ_ASSERTED);
    return true;
}

gem_object *load_begin(const struct collection *collection, int64_t highest_id)
{
    gem_object *journal = gem_new_dict();

    gem_set(journal, "undoing", false);
    gem_set(handle_of(collection->state), "load", journal);
    if (highest_id > collection->id_offset)
        gem_set(handle_of(collection->state), "id offset", highest_id);
    return journal;
}

bool load_continue(const struct collection *collection, gem_object *journal)
{
    if (collection->load != id_of(journal) || gem_get_bool(journal, "undoing"))
        return false;
    gem_set(journal, "undoing", false);
    return true;
}

void load_note(const struct collection *collection, struct load_range *range, gem_object *record)
{
    const gem_session *session = collection->transaction->session;
    uint64_t id = id_of(record);
    uint64_t block_end = id != 0 && session->next_id == id + 1 ? session->next_id + session->ids_left : 0;

    if (block_end != 0 && block_end == range->block_end) {
        range->last = id;
        return;
    }
    if (range->first != 0)
        gem_set(handle_of(collection->load), range->last, range->first);
    *range = (struct load_range){id, id, block_end};
}

void load_end(const struct collection *collection)
{
    gem_remove(handle_of(collection->state), "load");
}

/* Only the load's own records can refer to its records, so no ref has to be followed backwards. */
void load_undo_some(const struct collection *collection)
{
    gem_object *journal = handle_of(collection->load);
    struct load_range range;
    struct found found;

    collection_rely(collection);
    gem_set(journal, "undoing", true);
    for (int count = 0; find_range(collection, 0, &range);) {
        for (uint64_t id = range.first; id <= range.last; id++) {
            if (count++ == UNDO_STEP ||
                (count > 1 && space_room() < space_size(collection->transaction->space) / 2)) {
                gem_set(journal, range.last, id);
                return;
            }

            size_t mark = records_mark(collection->transaction);
            if (try_find_object(collection->transaction, id, READ_UNCHECKED, &found) &&
                (found.traits & (TRAIT_RECORD | TRAIT_DELETED)) == TRAIT_RECORD)
                record_remove(collection, handle_of(id));
            records_take_back(collection->transaction, mark);
        }
        gem_remove(journal, range.last);
    }
    load_end(collection);
}

bool loads_undo_abandoned(void)
{
    gem_object *states = collection_states(false);
    struct collection collection;

    for (gem_cursor *each = states != NULL ? gem_scan(states) : NULL; each != NULL && gem_next(each);) {
        gem_object *state = gem_as_object(gem_cursor_value(each));
        gem_object *journal = gem_get_object(state, "load");
        if (journal != NULL && gem_any_lock(journal) == GEM_NO_LOCK &&
            collection_of_dict(transaction_current(), id_of(gem_get_object(state, "records")), &collection)) {
            gem_cursor_close(each);
            load_undo_some(&collection);
            return true;
        }
    }
    return false;
}

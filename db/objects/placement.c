/* Follows an index's paths from one element, and makes entries of the values at their ends. */
#include "db/objects/placement.h"

#include <stdlib.h>

#include "db/core/value.h"
#include "db/objects/elements.h"
#include "db/objects/postings.h"
#include "db/objects/slots.h"
#include "db/objects/sort_key.h"

struct walk {
    struct placement *placement;
    struct transaction *transaction;
    const struct index *index;
    gem_value element;
    enum placing placing;
};

void placement_init(struct placement *placement, TALLOC_CTX *owner)
{
    const struct buffer empty = {.owner = owner};

    *placement = (struct placement){.entries = empty,
                                    .watched = empty,
                                    .values = empty,
                                    .subkey = empty,
                                    .record = empty,
                                    .unsorted = empty};
}

void entry_write(struct buffer *entries, struct entry entry)
{
    write_sized(entries, entry.subkey);
    write_sized(entries, entry.record);
    buffer_add_byte(entries, entry.alone);
}

bool entry_read(struct reader *entries, struct entry *entry)
{
    if (entries->left == 0)
        return false;
    entry->subkey = read_sized(entries);
    entry->record = read_sized(entries);
    entry->alone = read_byte(entries) != 0;
    return true;
}

void placement_add(struct placement *placement, struct entry entry)
{
    entry_write(&placement->entries, entry);
    space_require(2 * placement->entries.size);
}

static int compare_ids(const void *a, const void *b)
{
    return memcmp(a, b, sizeof(uint64_t));
}

bool ids_have(struct slice ids, uint64_t id)
{
    uint8_t wanted[sizeof id];

    store_u64(wanted, id);
    return ids.size > 0 && bsearch(wanted, ids.data, ids.size / sizeof id, sizeof id, compare_ids) != NULL;
}

struct key dependency_key(struct held_key *room, uint64_t object, uint64_t target, struct slice subkey)
{
    key_hold(room, key_of_bookkeeping(object));
    store_u64(room->bytes + room->key.size, target);
    room->key.size += sizeof target;
    return key_extend(room, subkey);
}

static void watch(const struct walk *walk, uint64_t id)
{
    if (!walk->index->of_format_1 && id == id_of(walk->element.object))
        walk->placement->linked = id;
    else
        write_u64(&walk->placement->watched, id);
}

static void rely(const struct walk *walk, struct key key, enum reliance reliance)
{
    if (walk->placing == PLACE_ANEW)
        records_rely_on(walk->transaction, key, reliance);
}

static bool find(const struct walk *walk, gem_value value, struct found *found)
{
    return value.type == GEM_REFERENCE &&
           try_find_object(walk->transaction, id_of(value.object), READ_UNCHECKED, found);
}

static bool get_slot(const struct walk *walk, const struct found *from, gem_value slot, gem_value *value)
{
    struct held_key room;
    struct key key = from->kind == GEM_OBJECT ? key_of(from->id) : element_key(&room, from, slot);

    rely(walk, key, RELY_ON_KEY);
    if (from->kind == GEM_OBJECT)
        return slots_get(from, slot, value);

    const struct record *record = records_get(walk->transaction, key, READ_UNCHECKED);
    if (record != NULL)
        *value = element_value(GEM_DICT, record);
    return record != NULL;
}

/* The value lasts until the next read. */
static gem_value take_step(const struct walk *walk, gem_value from, gem_value slot)
{
    struct found found;
    gem_value value;

    if (!find(walk, from, &found))
        return gem_nil();

    bool has_slots = found.kind == GEM_OBJECT ||
                     (found.kind == GEM_DICT && (is_table(&found) || !walk->index->of_format_1));
    if (has_slots)
        watch(walk, found.id);
    if (has_slots && get_slot(walk, &found, slot, &value))
        return value;
    if (walk->placing != PLACE_AS_IT_IS)
        path_check_step(walk->index, &found, slot);
    return gem_nil();
}

static void end_path(const struct walk *walk, gem_value value, uint64_t holder, gem_value slot)
{
    struct found found;
    bool is_object = find(walk, value, &found);

    if (is_object && found.kind == GEM_COUNTER && !walk->index->of_format_1) {
        watch(walk, found.id);
        rely(walk, tagged_key(found.id, SUBKEY_SIZE), RELY_ON_KEY);
        value = gem_int(
            record_sum(records_get(walk->transaction, tagged_key(found.id, SUBKEY_SIZE), READ_UNCHECKED)));
    } else if (is_object && walk->placing != PLACE_AS_IT_IS) {
        path_check_end(walk->index, &found, holder, slot);
    }
    write_value(&walk->placement->values, value);
}

/* Follows a path until it ends or comes to a list, and gives the last step and what that stepped from. */
static gem_value follow(const struct walk *walk, const struct index_path *path, size_t *at, gem_value value,
                        struct step *step, uint64_t *holder)
{
    do {
        *holder = value.type == GEM_REFERENCE ? id_of(value.object) : 0;
        *step = path_step(walk->index, path, at);
        value = take_step(walk, value, step->slot);
    } while (!step->is_last && !step->is_list);
    return value;
}

/* An empty table is an object, and one with a gap is a dict. The elements of each are its integer keys. */
static bool find_list(const struct walk *walk, gem_value value, gem_value slot, struct found *list)
{
    if (find(walk, value, list) && (list->kind == GEM_ARRAY || list->kind == GEM_DICT || is_table(list)))
        return true;
    if (value.type != GEM_NIL && walk->placing != PLACE_AS_IT_IS)
        gem_raise(GEM_TYPE_ERROR, "the index \"%s\" needs a list in %.*s", walk->index->name, (int)slot.size,
                  slot.string);
    return false;
}

static void follow_elements(const struct walk *walk, const struct index_path *path, size_t at,
                            struct step step, uint64_t list)
{
    struct range rest = {tagged_key(list, SUBKEY_INTEGER), tagged_key(list, SUBKEY_STRING)};
    const struct record *record;
    struct held_key next;

    watch(walk, list);
    rely(walk, rest.from, RELY_ON_PREFIX);
    if (walk->placement->list_from.id == list && !walk->index->of_words)
        rest.from = walk->placement->list_from;
    for (struct held_key key;
         (record = records_seek(walk->transaction, rest, false, &key, READ_UNCHECKED)) != NULL;) {
        gem_value value = element_value(GEM_ARRAY, record);
        struct step last = step;
        uint64_t holder = list;
        size_t from = at;
        rest.from = key_hold_next(&next, key.key);
        if (!step.is_last)
            value = follow(walk, path, &from, value, &last, &holder);
        end_path(walk, value, holder, last.slot);
        space_require(walk->placement->values.size);
    }
}

/* Appends the values at the path's end: one, or for a list with elements, one for each. */
static void gather(const struct walk *walk, const struct index_path *path)
{
    struct buffer *values = &walk->placement->values;
    size_t before = values->size;
    struct found list;
    struct step step;
    uint64_t holder;
    size_t at = 0;
    gem_value value = follow(walk, path, &at, walk->element, &step, &holder);

    if (value.type == GEM_NIL && walk->placement->defaults != NULL)
        value = walk->placement->defaults[path - walk->index->path_list];
    if (!step.is_list)
        end_path(walk, value, holder, step.slot);
    else if (find_list(walk, value, step.slot, &list))
        follow_elements(walk, path, at, step, list.id);
    if (values->size == before)
        write_value(values, gem_nil());
}

/* Takes a value from each path. False if they are too large. */
static bool add_entry(const struct walk *walk, struct reader *values, struct slice subkey)
{
    struct placement *placement = walk->placement;
    const struct index *index = walk->index;
    bool alone = index->unique;

    placement->subkey.size = 0;
    buffer_add_byte(&placement->subkey, SUBKEY_ENTRY);
    for (int i = 0; i < index->path_count; i++) {
        const struct index_path *path = &index->path_list[i];
        struct reader same = values[i];
        gem_value value = read_value(path->has_list ? &values[i] : &same);
        sort_key_add(&placement->subkey, value, path->nocase, path->descending);
        alone &= value.type != GEM_NIL;
    }
    if (placement->subkey.size - 1 > GEM_INDEX_KEY_LIMIT && walk->placing == PLACE_AS_IT_IS)
        return false;
    sort_key_check_size(placement->subkey.size - 1);
    if (!alone)
        buffer_add(&placement->subkey, subkey.data, subkey.size);
    placement_add(placement,
                  (struct entry){buffer_slice(&placement->subkey), buffer_slice(&placement->record), alone});
    return true;
}

static void add_entries(const struct walk *walk, struct reader *values, struct slice subkey)
{
    const struct reader *list = NULL;

    for (int i = 0; i < walk->index->path_count; i++)
        list = walk->index->path_list[i].has_list ? &values[i] : list;
    do {
        if (!add_entry(walk, values, subkey)) {
            walk->placement->entries.size = 0;
            return;
        }
    } while (list != NULL && list->left > 0);
}

static int compare_entries(const void *a, const void *b)
{
    return slice_compare(((const struct entry *)a)->subkey, ((const struct entry *)b)->subkey);
}

static void sort_entries(struct placement *placement)
{
    struct reader reader = reader_of(buffer_slice(&placement->entries));
    struct entry entry;

    if (!entry_read(&reader, &entry) || reader.left == 0)
        return;

    struct buffer unsorted = placement->entries;
    placement->entries = placement->unsorted;
    placement->unsorted = unsorted;
    placement->entries.size = placement->values.size = 0;
    do
        buffer_add(&placement->values, &entry, sizeof entry);
    while (entry_read(&reader, &entry));

    struct entry *all = (struct entry *)placement->values.data;
    size_t count = placement->values.size / sizeof entry;
    qsort(all, count, sizeof entry, compare_entries);
    for (size_t i = 0; i < count; i++) {
        if (i == 0 || compare_entries(&all[i - 1], &all[i]) != 0)
            entry_write(&placement->entries, all[i]);
    }
}

static void sort_ids(struct buffer *ids)
{
    size_t kept = sizeof(uint64_t);

    if (ids->size <= kept)
        return;
    qsort(ids->data, ids->size / sizeof(uint64_t), sizeof(uint64_t), compare_ids);
    for (size_t at = kept; at < ids->size; at += sizeof(uint64_t)) {
        if (compare_ids(ids->data + at, ids->data + kept - sizeof(uint64_t)) != 0) {
            memmove(ids->data + kept, ids->data + at, sizeof(uint64_t));
            kept += sizeof(uint64_t);
        }
    }
    ids->size = kept;
}

void placement_find(struct placement *placement, struct transaction *transaction, const struct index *index,
                    struct slice subkey, gem_value element, enum placing placing)
{
    const struct walk walk = {placement, transaction, index, element, placing};
    struct reader values[GEM_INDEX_PART_LIMIT];
    size_t ends[GEM_INDEX_PART_LIMIT + 1] = {0};

    placement->entries.size = placement->watched.size = placement->values.size = placement->record.size = 0;
    placement->linked = 0;
    placement->weight = 0;
    write_value(&placement->record, element);
    if (subkey.data[0] != SUBKEY_ENTRY)
        write_value(&placement->record, key_of_element((struct key){0, subkey.data, subkey.size}));
    for (int i = 0; i < index->path_count; i++) {
        gather(&walk, &index->path_list[i]);
        ends[i + 1] = placement->values.size;
    }
    for (int i = 0; i < index->path_count; i++)
        values[i] = reader_of((struct slice){placement->values.data + ends[i], ends[i + 1] - ends[i]});
    if (index->of_words)
        postings_add(placement, index, values, subkey);
    else
        add_entries(&walk, values, subkey);
    sort_entries(placement);
    sort_ids(&placement->watched);
}

void placement_describe(struct placement *placement, struct transaction *transaction,
                        const struct index *index, struct key key, gem_value element, index_visitor *visit,
                        void *data)
{
    struct slice subkey = {key.sub, key.size};
    struct held_key room;
    struct entry entry;

    placement_find(placement, transaction, index, subkey, element, PLACE_AS_IT_IS);
    if (placement->entries.size == 0)
        sort_key_check_size(SIZE_MAX);
    for (struct reader entries = reader_of(buffer_slice(&placement->entries)); entry_read(&entries, &entry);)
        visit(data, (struct key){index->id, entry.subkey.data, entry.subkey.size}, entry.record);
    if (placement->linked != 0)
        visit(data, dependency_key(&room, placement->linked, key.id, subkey), (struct slice){0});
    for (struct reader ids = reader_of(buffer_slice(&placement->watched)); ids.left > 0;)
        visit(data, dependency_key(&room, read_u64(&ids), index->id, subkey), (struct slice){0});
}

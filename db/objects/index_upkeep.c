/*
 * Keeps indexes right. Before a change, it notes where each element that the change may move now is. After
 * it, it places them anew, and writes only what differs, so changes to different elements do not conflict.
 *
 * Under either isolation, it relies on all that it reads to place an element anew, and on the element's old
 * entry, which stands for the old place: the entry is written whenever it moves, or the objects on its paths
 * differ. So a change conflicts with any commit that altered the old place, or would alter the new one.
 */
#include "db/core/log.h"
#include "db/core/value.h"
#include "db/objects/elements.h"
#include "db/objects/placement.h"
#include "db/transaction/condemned.h"

struct upkeep {
    struct transaction *transaction;
    struct index index;
    struct placement placement;
    struct buffer notes;   /* each as write_note spells it */
    struct buffer pending; /* entries to put once the old ones have gone: key, record, whether unique */
    struct key changed;    /* the element that is being set, added or removed; or of id 0 */
};

/* Where an element was in one index. */
struct note {
    uint64_t index;
    struct slice subkey; /* the element's */
    struct slice entry;  /* its subkey, or empty if the element was not there */
    uint64_t linked;
    struct slice watched;
};

static struct upkeep *upkeep_of(struct transaction *transaction)
{
    struct upkeep *upkeep = transaction->upkeep;

    if (upkeep == NULL) {
        upkeep = transaction->upkeep = must(talloc(transaction, struct upkeep));
        upkeep->transaction = transaction;
        upkeep->placement.sort_key = upkeep->placement.watched = upkeep->notes = upkeep->pending =
            (struct buffer){.owner = upkeep};
    }
    buffer_clear(&upkeep->notes);
    buffer_clear(&upkeep->pending);
    upkeep->changed = key_of(0);
    return upkeep;
}

static struct slice subkey_of(struct key key)
{
    return (struct slice){key.sub, key.size};
}

static struct key element_at(const struct upkeep *upkeep, struct slice subkey)
{
    return (struct key){upkeep->index.collection, subkey.data, subkey.size};
}

static bool is_of_bag(struct slice subkey)
{
    return subkey.data[0] == SUBKEY_ENTRY;
}

static bool get_element(const struct upkeep *upkeep, struct slice subkey, gem_value *element)
{
    const struct record *record =
        records_get(upkeep->transaction, element_at(upkeep, subkey), READ_UNCHECKED);

    if (record != NULL)
        *element = element_value(is_of_bag(subkey) ? GEM_BAG : GEM_DICT, record);
    return record != NULL;
}

static bool load_index(struct upkeep *upkeep, uint64_t id)
{
    struct found found;

    if (!try_find_object(upkeep->transaction, id, READ_UNCHECKED, &found))
        return false;
    index_read(&found, &upkeep->index);
    return upkeep->index.collection != 0;
}

/* Takes the first key of a range, and narrows the range to what follows. */
struct key_scan {
    struct range rest;
    struct held_key at;
    struct held_key position;
};

static const struct record *scan_step(const struct upkeep *upkeep, struct key_scan *scan)
{
    const struct record *record =
        records_seek(upkeep->transaction, scan->rest, false, &scan->at, READ_UNCHECKED);

    if (record != NULL)
        scan->rest.from = key_hold_next(&scan->position, scan->at.key);
    return record;
}

static struct range bookkeeping_of(uint64_t id)
{
    return (struct range){key_of_bookkeeping(id), tagged_key(id, SUBKEY_SIZE)};
}

/* Loads the next index that is registered in a scan of a collection's bookkeeping. */
static bool load_next_index(struct upkeep *upkeep, struct key_scan *scan, bool *passed_dependencies)
{
    struct range dependencies = range_of_dependencies(scan->rest.from.id);

    for (const struct record *record; (record = scan_step(upkeep, scan)) != NULL;) {
        if (range_has(dependencies, scan->at.key)) {
            scan->rest.from = dependencies.to;
            *passed_dependencies = true;
        } else if (load_index(upkeep, id_of(element_value(GEM_DICT, record).object))) {
            return true;
        }
    }
    return false;
}

/* Before the change */

/* Finds where the element is now. If there is none, the entry is empty. */
static void locate(struct upkeep *upkeep, struct slice subkey)
{
    struct placement *placement = &upkeep->placement;
    gem_value element;

    if (get_element(upkeep, subkey, &element)) {
        placement_find(placement, upkeep->transaction, &upkeep->index, subkey, element, PLACE_AS_IT_IS);
    } else {
        placement->entry.key = key_of(upkeep->index.id);
        placement->linked = placement->watched.size = 0;
    }
}

static void write_note(struct upkeep *upkeep, struct slice subkey)
{
    write_varint(&upkeep->notes, upkeep->index.id);
    write_sized(&upkeep->notes, subkey);
    write_sized(&upkeep->notes, subkey_of(upkeep->placement.entry.key));
    write_varint(&upkeep->notes, upkeep->placement.linked);
    write_sized(&upkeep->notes, buffer_slice(&upkeep->placement.watched));
    space_require(upkeep->notes.size);
}

static struct note read_note(struct reader *notes)
{
    struct note note = {.index = read_varint(notes)};

    note.subkey = read_sized(notes);
    note.entry = read_sized(notes);
    note.linked = read_varint(notes);
    note.watched = read_sized(notes);
    return note;
}

/* Returns whether the collection has links or dependencies of its own. */
static bool note_element(struct upkeep *upkeep, struct key element)
{
    struct key_scan indexes;
    bool has_dependencies = false;

    /* Adds to a bag merge, but whether the element enters or leaves depends on the count. */
    records_rely_on(upkeep->transaction, element, RELY_ON_KEY);
    upkeep->changed = element;
    for (indexes.rest = bookkeeping_of(element.id); load_next_index(upkeep, &indexes, &has_dependencies);) {
        locate(upkeep, subkey_of(element));
        write_note(upkeep, subkey_of(element));
    }
    return has_dependencies;
}

static bool mentions(const char *paths, gem_value slot)
{
    for (const char *at = paths;; at++) {
        size_t size = strcspn(at, ".,");
        if (gem_equal(gem_string_sized(at, size), slot))
            return true;
        at += size;
        if (*at == '\0')
            return false;
    }
}

enum {
    TARGET_SIZE = 1 + sizeof(uint64_t) /* of the subkey of a link or a dependency, up to the element's */
};

/* Notes the elements that a range of links, or of dependencies, leads to. Deletes those that are stale. */
static void note_dependents(struct upkeep *upkeep, struct range range, bool links, gem_value slot)
{
    const struct placement *placement = &upkeep->placement;
    uint64_t id = range.from.id;
    struct key_scan scan;

    if (!mentions(upkeep->index.paths, slot))
        return;
    for (scan.rest = range; scan_step(upkeep, &scan) != NULL;) {
        struct slice subkey = {scan.at.bytes + TARGET_SIZE, scan.at.key.size - TARGET_SIZE};
        if (key_compare(element_at(upkeep, subkey), upkeep->changed) == 0)
            continue; /* it has been noted */
        locate(upkeep, subkey);
        if (links ? placement->linked == id : ids_have(buffer_slice(&placement->watched), id))
            write_note(upkeep, subkey);
        else
            records_delete(upkeep->transaction, scan.at.key);
    }
}

/* False if no index needs this range of links or dependencies any more. */
static bool note_target(struct upkeep *upkeep, uint64_t target, struct range range, gem_value slot)
{
    struct found found;
    struct key_scan indexes;
    bool needed = false;
    bool ignored;

    /* A live object may still lead to an index or a collection that the collector is deleting. */
    if (object_condemned(upkeep->transaction, target) ||
        !try_find_object(upkeep->transaction, target, READ_UNCHECKED, &found))
        return false;
    if (found.kind == GEM_INDEX) {
        needed = load_index(upkeep, target);
        if (needed)
            note_dependents(upkeep, range, false, slot);
        return needed;
    }
    for (indexes.rest = bookkeeping_of(target); load_next_index(upkeep, &indexes, &ignored);) {
        if (!upkeep->index.of_format_1) {
            needed = true;
            note_dependents(upkeep, range, true, slot);
        }
    }
    return needed;
}

static void note_object(struct upkeep *upkeep, uint64_t id, gem_value slot)
{
    struct range rest = range_of_dependencies(id);
    struct held_key first;
    struct held_key end;
    struct key_scan stale;

    while (records_seek(upkeep->transaction, rest, false, &first, READ_UNCHECKED) != NULL) {
        first.key.size = TARGET_SIZE;
        stale.rest = range_of_prefix(&end, first.key);
        rest.from = stale.rest.to;
        if (note_target(upkeep, load_u64(first.bytes + 1), stale.rest, slot))
            continue;
        while (scan_step(upkeep, &stale) != NULL)
            records_delete(upkeep->transaction, stale.at.key);
    }
}

/* After the change */

static void change_dependency(const struct upkeep *upkeep, uint64_t id, uint64_t target, struct slice subkey,
                              bool put)
{
    struct held_key room;

    if (put)
        records_put(upkeep->transaction, dependency_key(&room, id, target, subkey), (struct slice){0});
    else
        records_delete(upkeep->transaction, dependency_key(&room, id, target, subkey));
}

/* Puts or deletes the dependencies of the objects that one list has and the other lacks. */
static void change_dependencies(const struct upkeep *upkeep, struct slice subkey, struct slice these,
                                struct slice but, bool put)
{
    for (struct reader reader = reader_of(these); reader.left > 0;) {
        uint64_t id = read_u64(&reader);
        if (!ids_have(but, id))
            change_dependency(upkeep, id, upkeep->index.id, subkey, put);
    }
}

static void move_dependencies(const struct upkeep *upkeep, const struct note *old, uint64_t linked,
                              struct slice watched)
{
    struct held_key room;

    change_dependencies(upkeep, old->subkey, old->watched, watched, false);
    change_dependencies(upkeep, old->subkey, watched, old->watched, true);
    if (old->linked != linked && old->linked != 0)
        change_dependency(upkeep, old->linked, upkeep->index.collection, old->subkey, false);
    if (old->linked != linked && linked != 0)
        change_dependency(upkeep, linked, upkeep->index.collection, old->subkey, true);

    /* A continuation from format 1 relies on this record, so it is deleted even if it has gone already. */
    if (upkeep->index.of_format_1 && old->entry.size > 0) {
        key_hold(&room, tagged_key(upkeep->index.id, SUBKEY_MEMBER));
        records_delete(upkeep->transaction, key_extend(&room, old->subkey));
    }
}

static void count_entries(const struct upkeep *upkeep, int change)
{
    records_add(upkeep->transaction, tagged_key(upkeep->index.id, SUBKEY_SIZE), ADDING(change));
}

static void queue_entry(struct upkeep *upkeep, struct slice subkey, gem_value element)
{
    struct buffer *record = &upkeep->transaction->scratch;

    record->size = 0;
    placement_write_entry(record, subkey, element);
    write_key(&upkeep->pending, upkeep->placement.entry.key);
    write_sized(&upkeep->pending, buffer_slice(record));
    buffer_add_byte(&upkeep->pending, upkeep->placement.alone);
    buffer_clear(record);
}

static bool watches_the_same(const struct note *old, const struct placement *placement)
{
    return old->watched.size == placement->watched.size &&
           (old->watched.size == 0 ||
            memcmp(old->watched.data, placement->watched.data, old->watched.size) == 0);
}

static void place(struct upkeep *upkeep, const struct note *old, gem_value element, bool is_replaced)
{
    struct placement *placement = &upkeep->placement;
    struct key old_entry = {old->index, old->entry.data, old->entry.size};

    placement_find(placement, upkeep->transaction, &upkeep->index, old->subkey, element, PLACE_ANEW);
    if (!is_replaced && key_compare(old_entry, placement->entry.key) == 0 &&
        watches_the_same(old, placement)) {
        records_rely_on(upkeep->transaction, old_entry, RELY_ON_KEY);
        return;
    }
    queue_entry(upkeep, old->subkey, element);
    if (old_entry.size > 0)
        records_delete(upkeep->transaction, old_entry);
    else
        count_entries(upkeep, 1);
    move_dependencies(upkeep, old, placement->linked, buffer_slice(&placement->watched));
    space_require(upkeep->notes.size + upkeep->pending.size);
}

static void leave(const struct upkeep *upkeep, const struct note *old)
{
    records_delete(upkeep->transaction, (struct key){old->index, old->entry.data, old->entry.size});
    count_entries(upkeep, -1);
    move_dependencies(upkeep, old, 0, (struct slice){0});
}

static void put_pending(struct upkeep *upkeep)
{
    struct transaction *transaction = upkeep->transaction;

    for (struct reader pending = reader_of(buffer_slice(&upkeep->pending)); pending.left > 0;) {
        struct key entry = read_key(&pending);
        struct slice record = read_sized(&pending);
        if (read_byte(&pending) != 0) {
            records_rely_on(transaction, entry, RELY_ON_KEY);
            if (records_get(transaction, entry, READ_UNCHECKED) != NULL && load_index(upkeep, entry.id))
                gem_raise(GEM_DUPLICATE_KEY, "the unique index \"%s\" already has an element with that %s",
                          upkeep->index.name, upkeep->index.paths);
        }
        records_put(transaction, entry, record);
    }
    buffer_clear(&upkeep->pending);
}

static void place_noted(struct upkeep *upkeep)
{
    gem_value element;

    for (struct reader notes = reader_of(buffer_slice(&upkeep->notes)); notes.left > 0;) {
        struct note old = read_note(&notes);
        if (upkeep->index.id != old.index)
            load_index(upkeep, old.index);

        bool is_changed = key_compare(element_at(upkeep, old.subkey), upkeep->changed) == 0;
        bool was_there = old.entry.size > 0;
        if (!get_element(upkeep, old.subkey, &element)) {
            if (was_there)
                leave(upkeep, &old);
        } else if (!is_changed || !was_there || !is_of_bag(old.subkey)) {
            place(upkeep, &old, element, is_changed);
        }
    }
    buffer_clear(&upkeep->notes);
    put_pending(upkeep);
}

bool upkeep_needed(struct transaction *transaction, gem_object *object)
{
    uint64_t id = id_of(object);
    struct held_key at;

    if (!id_is_possible(id))
        return false;
    records_rely_on(transaction, key_of_bookkeeping(id), RELY_ON_PREFIX);
    return records_seek(transaction, bookkeeping_of(id), false, &at, READ_UNCHECKED) != NULL;
}

struct task {
    struct upkeep *upkeep;
    gem_object *object;
    gem_value key;
    gem_callback *change;
    void *data;
};

static void change_and_place(void *data)
{
    const struct task *task = data;
    struct found found = find_object(task->upkeep->transaction, task->object, READ_UNCHECKED);
    struct held_key element;

    if (found.kind == GEM_OBJECT || note_element(task->upkeep, element_key(&element, &found, task->key)))
        note_object(task->upkeep, found.id, task->key);
    task->change(task->data);
    place_noted(task->upkeep);
}

void upkeep_around(struct transaction *transaction, gem_object *object, gem_value key, gem_callback *change,
                   void *data)
{
    all_or_nothing(transaction, change_and_place,
                   &(struct task){upkeep_of(transaction), object, key, change, data});
}

/* It puts a link that an earlier index has put, so that it conflicts with a change to the element. */
void upkeep_fill(struct transaction *transaction, const struct index *index, gem_kind kind)
{
    struct upkeep *upkeep = upkeep_of(transaction);
    struct key_scan scan;

    upkeep->index = *index;
    for (enum subkey_tag tag = SUBKEY_INTEGER; tag < SUBKEY_AFTER_ELEMENTS; tag++)
        records_rely_on(transaction, tagged_key(index->collection, tag), RELY_ON_PREFIX);
    scan.rest = range_of_elements(index->collection);
    for (const struct record *record; (record = scan_step(upkeep, &scan)) != NULL;) {
        place(upkeep, &(struct note){.index = index->id, .subkey = subkey_of(scan.at.key)},
              element_value(kind, record), true);
        put_pending(upkeep);
    }
}

void upkeep_describe(struct transaction *transaction, const struct index *index, struct key key,
                     gem_value element, index_visitor *visit, void *data)
{
    struct upkeep *upkeep = upkeep_of(transaction);
    struct placement *placement = &upkeep->placement;
    struct held_key room;

    placement_find(placement, transaction, index, subkey_of(key), element, PLACE_AS_IT_IS);
    placement_write_entry(&upkeep->pending, subkey_of(key), element);
    visit(data, placement->entry.key, buffer_slice(&upkeep->pending));
    if (placement->linked != 0)
        visit(data, dependency_key(&room, placement->linked, key.id, subkey_of(key)), (struct slice){0});
    for (struct reader ids = reader_of(buffer_slice(&placement->watched)); ids.left > 0;)
        visit(data, dependency_key(&room, read_u64(&ids), index->id, subkey_of(key)), (struct slice){0});
}

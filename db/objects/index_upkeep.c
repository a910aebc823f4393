/*
 * Keeps indexes right. Before a change, it notes where each element that the change may move now is. After
 * it, it places them anew, and writes only what differs, so changes to different elements do not conflict.
 *
 * Under either isolation, it relies on all that it reads to place an element anew, and on the first of the
 * element's old entries, which stands for the old place: that entry is written whenever any entry differs, or
 * the objects on the paths do. So a change conflicts with any commit that altered the old place, or would
 * alter the new.
 */
#include "db/core/log.h"
#include "db/core/value.h"
#include "db/objects/elements.h"
#include "db/objects/placement.h"
#include "db/objects/postings.h"
#include "db/objects/trial.h"
#include "db/transaction/condemned.h"

struct upkeep {
    struct transaction *transaction;
    struct index index;
    struct placement placement;
    struct buffer notes;   /* each as write_note spells it */
    struct buffer pending; /* entries to put once the old ones have gone, each after its index's id */
    struct key changed;    /* the element that is being set, added or removed; or of id 0 */
    const gem_value *keys; /* those that are being changed */
    size_t key_count;
};

/* Where an element was in one index. */
struct note {
    uint64_t index;
    struct slice subkey;  /* the element's */
    struct slice entries; /* none if the element was not in the index */
    int64_t weight;
    uint64_t linked;
    struct slice watched;
};

static struct upkeep *upkeep_of(struct transaction *transaction)
{
    struct upkeep *upkeep = transaction->upkeep;

    if (upkeep == NULL) {
        upkeep = transaction->upkeep = must(talloc(transaction, struct upkeep));
        upkeep->transaction = transaction;
        upkeep->notes = upkeep->pending = (struct buffer){.owner = upkeep};
        placement_init(&upkeep->placement, upkeep);
    }
    buffer_clear(&upkeep->notes);
    buffer_clear(&upkeep->pending);
    upkeep->changed = upkeep->placement.list_from = key_of(0);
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

static struct key key_in(uint64_t index, struct entry entry)
{
    return (struct key){index, entry.subkey.data, entry.subkey.size};
}

static bool has_entry(const struct upkeep *upkeep, struct entry entry)
{
    records_rely_on(upkeep->transaction, key_in(upkeep->index.id, entry), RELY_ON_KEY);

    const struct record *record =
        records_get(upkeep->transaction, key_in(upkeep->index.id, entry), READ_UNCHECKED);
    return record != NULL && slice_compare(record_slice(record), entry.record) == 0;
}

static bool has_entered(const struct upkeep *upkeep)
{
    struct reader entries = reader_of(buffer_slice(&upkeep->placement.entries));
    struct entry first;

    return entry_read(&entries, &first) && has_entry(upkeep, first);
}

/* Finds where the element is now. It has no entries if there is none, or if a build has yet to enter it. */
static void locate(struct upkeep *upkeep, struct slice subkey)
{
    struct placement *placement = &upkeep->placement;
    gem_value element;
    bool exists = get_element(upkeep, subkey, &element);

    if (exists)
        placement_find(placement, upkeep->transaction, &upkeep->index, subkey, element, PLACE_AS_IT_IS);
    else
        placement->linked = placement->watched.size = 0;
    if (exists && upkeep->index.of_words) {
        postings_reconcile(placement, upkeep->transaction, upkeep->index.id, subkey);
    } else if (!exists || (upkeep->index.building && !has_entered(upkeep))) {
        placement->entries.size = 0;
        placement->weight = 0;
    }
}

static void write_note(struct upkeep *upkeep, struct slice subkey)
{
    write_varint(&upkeep->notes, upkeep->index.id);
    write_sized(&upkeep->notes, subkey);
    write_sized(&upkeep->notes, buffer_slice(&upkeep->placement.entries));
    write_signed(&upkeep->notes, upkeep->placement.weight);
    write_varint(&upkeep->notes, upkeep->placement.linked);
    write_sized(&upkeep->notes, buffer_slice(&upkeep->placement.watched));
    space_require(upkeep->notes.size);
}

static struct note read_note(struct reader *notes)
{
    struct note note = {.index = read_varint(notes)};

    note.subkey = read_sized(notes);
    note.entries = read_sized(notes);
    note.weight = read_signed(notes);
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

static bool is_affected(const struct upkeep *upkeep)
{
    for (size_t i = 0; i < upkeep->key_count; i++) {
        if (paths_mention(&upkeep->index, upkeep->keys[i]))
            return true;
    }
    return false;
}

enum {
    TARGET_SIZE = 1 + sizeof(uint64_t) /* of the subkey of a link or a dependency, up to the element's */
};

/* Notes the elements that a range of links, or of dependencies, leads to. Deletes those that are stale. */
static void note_dependents(struct upkeep *upkeep, struct range range, bool links)
{
    const struct placement *placement = &upkeep->placement;
    uint64_t id = range.from.id;
    struct key_scan scan;

    if (!is_affected(upkeep))
        return;
    for (scan.rest = range; scan_step(upkeep, &scan) != NULL;) {
        struct slice subkey = {scan.at.bytes + TARGET_SIZE, scan.at.key.size - TARGET_SIZE};
        if (key_compare(element_at(upkeep, subkey), upkeep->changed) == 0)
            continue; /* it has been noted */
        locate(upkeep, subkey);
        if (links ? placement->linked != id : !ids_have(buffer_slice(&placement->watched), id))
            records_delete(upkeep->transaction, scan.at.key);
        else if (placement->entries.size > 0)
            write_note(upkeep, subkey);
    }
}

/* False if no index needs this range of links or dependencies any more. */
static bool note_target(struct upkeep *upkeep, uint64_t target, struct range range)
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
            note_dependents(upkeep, range, false);
        return needed;
    }
    for (indexes.rest = bookkeeping_of(target); load_next_index(upkeep, &indexes, &ignored);) {
        if (!upkeep->index.of_format_1) {
            needed = true;
            note_dependents(upkeep, range, true);
        }
    }
    return needed;
}

static void note_object(struct upkeep *upkeep, uint64_t id)
{
    struct range rest = range_of_dependencies(id);
    struct held_key first;
    struct held_key end;
    struct key_scan stale;

    while (records_seek(upkeep->transaction, rest, false, &first, READ_UNCHECKED) != NULL) {
        first.key.size = TARGET_SIZE;
        stale.rest = range_of_prefix(&end, first.key);
        rest.from = stale.rest.to;
        if (note_target(upkeep, load_u64(first.bytes + 1), stale.rest))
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

/*
 * An element that enters puts its link even if an earlier index has, so that this conflicts with a change to
 * it that did not know of the entry.
 */
static void move_dependencies(const struct upkeep *upkeep, const struct note *old, const struct note *new)
{
    bool enters = old->entries.size == 0;
    struct slice had = {old->watched.data, enters ? 0 : old->watched.size};
    struct held_key room;

    change_dependencies(upkeep, old->subkey, old->watched, new->watched, false);
    change_dependencies(upkeep, old->subkey, new->watched, had, true);
    if (old->linked != 0 && old->linked != new->linked)
        change_dependency(upkeep, old->linked, upkeep->index.collection, old->subkey, false);
    if (new->linked != 0 && (old->linked != new->linked || enters))
        change_dependency(upkeep, new->linked, upkeep->index.collection, old->subkey, true);

    /* A continuation from format 1 relies on this record, so it is deleted even if it has gone already. */
    if (upkeep->index.of_format_1 && !enters) {
        key_hold(&room, tagged_key(upkeep->index.id, SUBKEY_MEMBER));
        records_delete(upkeep->transaction, key_extend(&room, old->subkey));
    }
}

/* Deletes the old entries that differ, and the first; queues the new ones; and returns how many more there
 * are. */
static int64_t move_entries(struct upkeep *upkeep, const struct note *old, const struct note *new)
{
    struct reader olds = reader_of(old->entries);
    struct reader news = reader_of(new->entries);
    struct entry was;
    struct entry is;
    bool has_old = entry_read(&olds, &was);
    bool has_new = entry_read(&news, &is);
    int64_t gained = 0;

    for (bool is_first = true; has_old || has_new;) {
        int order = !has_old ? 1 : !has_new ? -1 : slice_compare(was.subkey, is.subkey);
        bool stays = order == 0 && !is_first && slice_compare(was.record, is.record) == 0;
        /* The part of a list that was not read may have the appended value already. */
        stays |= order > 0 && upkeep->placement.list_from.id != 0 && has_entry(upkeep, is);
        if (order <= 0 && !stays)
            records_delete(upkeep->transaction, key_in(old->index, was));
        if (order >= 0 && !stays) {
            write_varint(&upkeep->pending, old->index);
            entry_write(&upkeep->pending, is);
        }
        gained += stays ? 0 : (order >= 0) - (order <= 0);
        is_first &= order > 0;
        has_old = order <= 0 ? entry_read(&olds, &was) : has_old;
        has_new = order >= 0 ? entry_read(&news, &is) : has_new;
    }
    return gained;
}

static void move(struct upkeep *upkeep, const struct note *old, const struct note *new)
{
    int64_t gained = move_entries(upkeep, old, new);

    if (gained != 0)
        records_add(upkeep->transaction, tagged_key(old->index, SUBKEY_SIZE), ADDING(gained));
    if (new->weight != old->weight)
        records_add(upkeep->transaction, weight_key(old->index), ADDING(new->weight - old->weight));
    move_dependencies(upkeep, old, new);
    space_require(upkeep->notes.size + upkeep->pending.size);
}

static struct note find_anew(struct upkeep *upkeep, struct slice subkey, gem_value element)
{
    struct placement *placement = &upkeep->placement;

    placement_find(placement, upkeep->transaction, &upkeep->index, subkey, element, PLACE_ANEW);
    return (struct note){upkeep->index.id,
                         subkey,
                         buffer_slice(&placement->entries),
                         placement->weight,
                         placement->linked,
                         buffer_slice(&placement->watched)};
}

static void place(struct upkeep *upkeep, const struct note *old, gem_value element)
{
    struct note new = find_anew(upkeep, old->subkey, element);
    struct entry first;

    if (slice_compare(old->entries, new.entries) != 0 || slice_compare(old->watched, new.watched) != 0 ||
        old->linked != new.linked)
        move(upkeep, old, &new);
    else if (entry_read(&(struct reader){old->entries.data, old->entries.size, false}, &first))
        records_rely_on(upkeep->transaction, key_in(old->index, first), RELY_ON_KEY);
}

static _Noreturn void refuse_duplicate(struct upkeep *upkeep, uint64_t index, const struct record *holder)
{
    struct reader values = reader_of(record_slice(holder));
    const char *place = "";
    struct held_key room;

    read_value(&values);
    if (values.left > 0) {
        element_key(&room, &(struct found){.kind = GEM_DICT}, read_value(&values));
        place = gem_format(", under the key %s", element_phrase(subkey_of(room.key)));
    }
    load_index(upkeep, index);
    gem_raise(GEM_DUPLICATE_KEY, "the unique index \"%s\" already has an element with that %s%s",
              upkeep->index.name, upkeep->index.paths, place);
}

static void put_pending(struct upkeep *upkeep)
{
    struct transaction *transaction = upkeep->transaction;
    struct entry entry = {0};

    for (struct reader pending = reader_of(buffer_slice(&upkeep->pending)); pending.left > 0;) {
        uint64_t index = read_varint(&pending);
        entry_read(&pending, &entry);
        if (entry.alone) {
            const struct record *holder = records_get(transaction, key_in(index, entry), READ_UNCHECKED);
            records_rely_on(transaction, key_in(index, entry), RELY_ON_KEY);
            if (holder != NULL)
                refuse_duplicate(upkeep, index, holder);
        }
        records_put(transaction, key_in(index, entry), entry.record);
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
        if (get_element(upkeep, old.subkey, &element))
            place(upkeep, &old, element);
        else
            move(upkeep, &old, &(struct note){0});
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

/* They rely on all its bookkeeping, and no record of that has this key. */
void upkeep_refuse_writers(struct transaction *transaction, uint64_t id)
{
    if (writes_creation(transaction->writes, id) == NULL)
        records_delete(transaction, (struct key){id, (const uint8_t *)"\0\xff", 2});
}

struct task {
    struct upkeep *upkeep;
    gem_object *object;
    gem_callback *change;
    void *data;
};

static void change_and_place(void *data)
{
    const struct task *task = data;
    struct upkeep *upkeep = task->upkeep;
    struct found found = find_object(upkeep->transaction, task->object, READ_UNCHECKED);
    struct held_key element;
    int64_t size = found.kind == GEM_ARRAY ? elements_count(&found) : 0;

    if (size > 0 && upkeep->keys[0].type == GEM_INT && upkeep->keys[0].integer >= size)
        upkeep->placement.list_from = element_key(&element, &found, gem_int(size - 1));
    if ((found.kind != GEM_DICT && found.kind != GEM_BAG) ||
        note_element(upkeep, element_key(&element, &found, upkeep->keys[0])))
        note_object(upkeep, found.id);
    task->change(task->data);
    place_noted(upkeep);
}

void upkeep_around(struct transaction *transaction, gem_object *object, const gem_value *keys, size_t count,
                   gem_callback *change, void *data)
{
    struct upkeep *upkeep = upkeep_of(transaction);

    upkeep->keys = keys;
    upkeep->key_count = count;
    all_or_nothing(transaction, change_and_place, &(struct task){upkeep, object, change, data});
}

void upkeep_enter(struct transaction *transaction, const struct index *index, struct key key)
{
    struct upkeep *upkeep = upkeep_of(transaction);
    gem_value element;

    upkeep->index = *index;
    records_rely_on(transaction, key, RELY_ON_KEY);
    if (!get_element(upkeep, subkey_of(key), &element))
        return;

    struct note new = find_anew(upkeep, subkey_of(key), element);
    if (index->building && has_entered(upkeep))
        return;
    if (index->of_words && postings_has_element(transaction, index->id, new.subkey)) {
        /* A process with other libraries has entered it. */
        locate(upkeep, new.subkey);
        write_note(upkeep, new.subkey);
        place_noted(upkeep);
        return;
    }
    move(upkeep, &(struct note){.index = index->id, .subkey = new.subkey}, &new);
    put_pending(upkeep);
}

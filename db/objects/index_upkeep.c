/*
 * Keeps indexes right. Whatever it reads it relies on, under either isolation, so a transaction that races
 * with one that changes any of that is refused. It writes only what differs, so those that change different
 * elements are not.
 */
#include "db/core/log.h"
#include "db/core/value.h"
#include "db/objects/elements.h"
#include "db/objects/index.h"
#include "db/objects/slots.h"
#include "db/objects/sort_key.h"
#include "db/transaction/condemned.h"

struct upkeep {
    struct transaction *transaction;
    struct index index;
    bool describing;
    struct buffer sort_key; /* the element's value at each of the index's paths */
    struct buffer watched;  /* the ids, as integer values, of the objects read, the element's first */
    struct buffer record;
    struct buffer pending; /* entries to put once the old ones have gone: key, record, whether unique */
};

static struct upkeep *upkeep_of(struct transaction *transaction)
{
    struct upkeep *upkeep = transaction->upkeep;

    if (upkeep == NULL) {
        upkeep = transaction->upkeep = must(talloc(transaction, struct upkeep));
        upkeep->transaction = transaction;
        upkeep->sort_key = upkeep->watched = upkeep->record = upkeep->pending =
            (struct buffer){.owner = upkeep};
    }
    buffer_clear(&upkeep->pending);
    upkeep->describing = false;
    return upkeep;
}

/* Each reliance takes memory until the transaction ends, and a tool describes all that there is. */
static void rely(const struct upkeep *upkeep, struct key key)
{
    if (!upkeep->describing)
        records_rely_on(upkeep->transaction, key, RELY_ON_KEY);
}

static struct record *rely_and_get(const struct upkeep *upkeep, struct key key)
{
    rely(upkeep, key);
    return records_get(upkeep->transaction, key, READ_UNCHECKED);
}

static bool lists(struct slice ids, uint64_t id)
{
    for (struct reader reader = reader_of(ids); reader.left > 0;) {
        if ((uint64_t)read_value(&reader).integer == id)
            return true;
    }
    return false;
}

static bool get_slot(const struct upkeep *upkeep, const struct found *from, gem_value slot, gem_value *value)
{
    struct held_key room;

    if (from->kind == GEM_OBJECT) {
        rely(upkeep, key_of(from->id));
        return slots_get(from, slot, value);
    }

    const struct record *record = rely_and_get(upkeep, element_key(&room, from, slot));
    if (record != NULL)
        *value = element_value(GEM_DICT, record);
    return record != NULL;
}

/* The value lasts until the next read. A tool describes what is there, even if it could not be stored now. */
static gem_value follow(struct upkeep *upkeep, gem_value from, gem_value slot, bool is_last)
{
    uint64_t id = from.type == GEM_REFERENCE ? id_of(from.object) : 0;
    struct found found;
    gem_value value;

    if (!try_find_object(upkeep->transaction, id, READ_UNCHECKED, &found))
        return gem_nil();

    bool has_slots = found.kind == GEM_OBJECT ||
                     (found.kind == GEM_DICT && (is_table(&found) || upkeep->index.through_dicts));
    if (has_slots && !lists(buffer_slice(&upkeep->watched), id))
        write_value(&upkeep->watched, gem_int((int64_t)id));
    if (!has_slots || !get_slot(upkeep, &found, slot, &value)) {
        if (!upkeep->describing)
            path_check_step(&upkeep->index, &found, slot);
        return gem_nil();
    }
    if (is_last && !upkeep->describing && value.type == GEM_REFERENCE &&
        try_find_object(upkeep->transaction, id_of(value.object), READ_UNCHECKED, &found))
        path_check_end(&upkeep->index, &found, id, slot);
    return value;
}

/* Fills sort_key and watched. Returns whether the key has to be the only one of its value. */
static bool evaluate(struct upkeep *upkeep, gem_value element)
{
    bool alone = upkeep->index.unique;
    gem_value value = element;

    for (const char *at = upkeep->index.paths;; at++) {
        size_t size = strcspn(at, ".,");
        value = follow(upkeep, value, gem_string_sized(at, size), at[size] != '.');
        at += size;
        if (*at == '.')
            continue;
        sort_key_add(&upkeep->sort_key, value);
        alone &= value.type != GEM_NIL;
        value = element;
        if (*at == '\0')
            return alone;
    }
}

static struct key dependency_key(struct held_key *room, uint64_t watched, uint64_t index, struct slice member)
{
    key_hold(room, key_of_bookkeeping(watched));
    store_u64(room->bytes + room->key.size, index);
    room->key.size += sizeof index;
    return key_extend(room, member);
}

/* Puts or deletes the dependencies of the objects that one list has and the other lacks. */
static void change_dependencies(const struct upkeep *upkeep, struct slice member, struct slice these,
                                struct slice but, bool put)
{
    struct held_key room;

    for (struct reader reader = reader_of(these); reader.left > 0;) {
        uint64_t id = (uint64_t)read_value(&reader).integer;
        if (lists(but, id))
            continue;
        dependency_key(&room, id, upkeep->index.id, member);
        if (put)
            records_put(upkeep->transaction, room.key, (struct slice){0});
        else
            records_delete(upkeep->transaction, room.key);
    }
}

/* A member record, copied. */
struct member {
    struct held_key key;
    bool present;
    struct slice entry; /* its subkey */
    struct slice watched;
};

static void read_member(struct upkeep *upkeep, struct slice name, struct member *member)
{
    key_hold(&member->key, tagged_key(upkeep->index.id, SUBKEY_MEMBER));

    const struct record *record = rely_and_get(upkeep, key_extend(&member->key, name));
    member->present = record != NULL;
    member->entry = member->watched = (struct slice){0};
    if (record != NULL) {
        upkeep->record.size = 0;
        buffer_add(&upkeep->record, record->bytes, record->size);

        struct reader reader = reader_of(buffer_slice(&upkeep->record));
        gem_value entry = read_value(&reader);
        member->entry = (struct slice){entry.bytes, entry.size};
        member->watched = read_rest(&reader);
    }
}

static bool same(struct slice a, struct slice b)
{
    return a.size == b.size && (a.size == 0 || memcmp(a.data, b.data, a.size) == 0);
}

static struct slice name_of(const struct member *member)
{
    return (struct slice){member->key.bytes + 1, member->key.key.size - 1};
}

static struct key entry_of(const struct upkeep *upkeep, const struct member *member)
{
    return (struct key){upkeep->index.id, member->entry.data, member->entry.size};
}

static void leave(struct upkeep *upkeep, const struct member *member)
{
    if (!member->present)
        return;
    change_dependencies(upkeep, name_of(member), member->watched, (struct slice){0}, false);
    records_delete(upkeep->transaction, entry_of(upkeep, member));
    records_delete(upkeep->transaction, member->key.key);
    records_add(upkeep->transaction, tagged_key(upkeep->index.id, SUBKEY_SIZE), ADDING(-1));
}

static void queue_entry(struct upkeep *upkeep, struct key entry, gem_value element, struct slice name)
{
    struct buffer *record = &upkeep->transaction->scratch;

    record->size = 0;
    write_value(record, element);
    if (name.data[0] != SUBKEY_ENTRY)
        write_value(record, key_of_element((struct key){0, name.data, name.size}));
    write_key(&upkeep->pending, entry);
    write_sized(&upkeep->pending, buffer_slice(record));
    buffer_clear(record);
}

/* Holds the key that the element's entry should have, and returns as evaluate does. */
static bool find_place(struct upkeep *upkeep, struct slice name, gem_value element, struct held_key *entry)
{
    upkeep->sort_key.size = upkeep->watched.size = 0;

    bool alone = evaluate(upkeep, element);
    key_hold(entry, tagged_key(upkeep->index.id, SUBKEY_ENTRY));
    key_extend(entry, buffer_slice(&upkeep->sort_key));
    if (!alone)
        key_extend(entry, name);
    return alone;
}

static void spell_member(const struct upkeep *upkeep, struct key entry, struct buffer *record)
{
    record->size = 0;
    write_value(record, gem_bytes(entry.sub, entry.size));
    buffer_add(record, upkeep->watched.data, upkeep->watched.size);
}

/* The element may point into a record: only one that is a reference makes this read another. */
static void place(struct upkeep *upkeep, const struct member *member, gem_value element, bool element_changed)
{
    struct transaction *transaction = upkeep->transaction;
    struct slice name = name_of(member);
    struct held_key entry;
    bool alone = find_place(upkeep, name, element, &entry);
    struct slice watched = buffer_slice(&upkeep->watched);
    bool moves = !same(member->entry, (struct slice){entry.bytes, entry.key.size});
    if (moves || element_changed) {
        queue_entry(upkeep, entry.key, element, name);
        buffer_add_byte(&upkeep->pending, alone);
        if (member->present)
            records_delete(transaction, entry_of(upkeep, member));
        else
            records_add(transaction, tagged_key(upkeep->index.id, SUBKEY_SIZE), ADDING(1));
    }
    if (moves || !same(member->watched, watched)) {
        change_dependencies(upkeep, name, member->watched, watched, false);
        change_dependencies(upkeep, name, watched, member->watched, true);
        spell_member(upkeep, entry.key, &transaction->scratch);
        records_put(transaction, member->key.key, buffer_slice(&transaction->scratch));
    }
    space_require(upkeep->pending.size);
}

static void put_pending(struct upkeep *upkeep)
{
    for (struct reader pending = reader_of(buffer_slice(&upkeep->pending)); pending.left > 0;) {
        struct key entry = read_key(&pending);
        struct slice record = read_sized(&pending);
        if (read_byte(&pending) != 0 && rely_and_get(upkeep, entry) != NULL)
            gem_raise(GEM_DUPLICATE_KEY, "the unique index \"%s\" already has an element with that %s",
                      upkeep->index.name, upkeep->index.paths);
        records_put(upkeep->transaction, entry, record);
    }
    buffer_clear(&upkeep->pending);
}

/* Brings the index into line with one key of its collection. */
static void refresh_element(struct upkeep *upkeep, gem_kind kind, struct key key)
{
    struct member member;

    read_member(upkeep, (struct slice){key.sub, key.size}, &member);

    const struct record *record = records_get(upkeep->transaction, key, READ_UNCHECKED);
    if (record == NULL)
        leave(upkeep, &member);
    else if (kind == GEM_DICT || !member.present)
        place(upkeep, &member, element_value(kind, record), true);
    put_pending(upkeep);
}

static bool load_index(struct upkeep *upkeep, uint64_t id)
{
    struct found found;

    /* A live object may still have a dependency on an index that the collector is deleting. */
    if (object_condemned(upkeep->transaction, id) ||
        !try_find_object(upkeep->transaction, id, READ_UNCHECKED, &found))
        return false;
    index_read(&found, &upkeep->index);
    return upkeep->index.collection != 0;
}

static struct range bookkeeping_of(uint64_t id)
{
    return (struct range){key_of_bookkeeping(id), tagged_key(id, SUBKEY_SIZE)};
}

static void refresh_collection(struct upkeep *upkeep, const struct found *collection, gem_value key)
{
    struct range range = bookkeeping_of(collection->id);
    struct range dependencies = range_of_dependencies(collection->id);
    const struct record *record;
    struct held_key element;
    struct held_key position;

    /* Adds to a bag merge, but whether the element enters or leaves depends on the count. */
    records_rely_on(upkeep->transaction, element_key(&element, collection, key), RELY_ON_KEY);
    for (struct held_key at;
         (record = records_seek(upkeep->transaction, range, false, &at, READ_UNCHECKED)) != NULL;) {
        range.from = key_hold_next(&position, at.key);
        if (range_has(dependencies, at.key))
            range.from = dependencies.to;
        else if (load_index(upkeep, id_of(element_value(GEM_DICT, record).object)))
            refresh_element(upkeep, collection->kind, element.key);
    }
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

/* A dependency is stale if its index has been dropped, or never came to have that member. */
static void refresh_dependents(struct upkeep *upkeep, struct range range, bool index_lives)
{
    size_t name_at = 1 + sizeof(uint64_t);
    struct held_key position;
    struct member member = {0};

    for (struct held_key at; records_seek(upkeep->transaction, range, false, &at, READ_UNCHECKED) != NULL;) {
        range.from = key_hold_next(&position, at.key);
        if (index_lives)
            read_member(upkeep, (struct slice){at.bytes + name_at, at.key.size - name_at}, &member);
        if (lists(member.watched, at.key.id)) {
            struct reader watched = reader_of(member.watched);
            place(upkeep, &member, gem_reference(handle_of((uint64_t)read_value(&watched).integer)), false);
        } else {
            records_delete(upkeep->transaction, at.key);
        }
    }
    put_pending(upkeep);
}

static void refresh_object(struct upkeep *upkeep, uint64_t id, gem_value slot)
{
    struct range rest = range_of_dependencies(id);
    struct held_key first;
    struct held_key end;

    while (records_seek(upkeep->transaction, rest, false, &first, READ_UNCHECKED) != NULL) {
        first.key.size = 1 + sizeof(uint64_t);

        struct range of_index = range_of_prefix(&end, first.key);
        bool lives = load_index(upkeep, load_u64(first.bytes + 1));
        if (!lives || mentions(upkeep->index.paths, slot))
            refresh_dependents(upkeep, of_index, lives);
        rest.from = of_index.to;
    }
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

static void change_and_refresh(void *data)
{
    const struct task *task = data;

    task->change(task->data);

    struct found found = find_object(task->upkeep->transaction, task->object, READ_UNCHECKED);
    if (found.kind != GEM_OBJECT)
        refresh_collection(task->upkeep, &found, task->key);
    if (found.kind != GEM_BAG)
        refresh_object(task->upkeep, found.id, task->key);
}

void upkeep_around(struct transaction *transaction, gem_object *object, gem_value key, gem_callback *change,
                   void *data)
{
    all_or_nothing(transaction, change_and_refresh,
                   &(struct task){upkeep_of(transaction), object, key, change, data});
}

void upkeep_fill(struct transaction *transaction, const struct index *index, gem_kind kind)
{
    struct upkeep *upkeep = upkeep_of(transaction);
    struct range range = range_of_elements(index->collection);
    struct held_key position;

    upkeep->index = *index;
    for (enum subkey_tag tag = SUBKEY_INTEGER; tag < SUBKEY_AFTER_ELEMENTS; tag++)
        records_rely_on(transaction, tagged_key(index->collection, tag), RELY_ON_PREFIX);
    for (struct held_key at; records_seek(transaction, range, false, &at, READ_UNCHECKED) != NULL;) {
        range.from = key_hold_next(&position, at.key);
        refresh_element(upkeep, kind, at.key);
    }
}

void upkeep_describe(struct transaction *transaction, const struct index *index, struct key key,
                     gem_value element, index_visitor *visit, void *data)
{
    struct upkeep *upkeep = upkeep_of(transaction);
    struct slice name = {key.sub, key.size};
    struct held_key room;

    upkeep->index = *index;
    upkeep->describing = true;
    find_place(upkeep, name, element, &room);
    queue_entry(upkeep, room.key, element, name);
    spell_member(upkeep, room.key, &upkeep->record);
    key_hold(&room, tagged_key(index->id, SUBKEY_MEMBER));
    visit(data, key_extend(&room, name), buffer_slice(&upkeep->record));

    struct reader pending = reader_of(buffer_slice(&upkeep->pending));
    struct key entry = read_key(&pending);
    visit(data, entry, read_sized(&pending));
    for (struct reader ids = reader_of(buffer_slice(&upkeep->watched)); ids.left > 0;)
        visit(data, dependency_key(&room, (uint64_t)read_value(&ids).integer, index->id, name),
              (struct slice){0});
}

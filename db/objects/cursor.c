/* Cursors. A handle is a serial number, so that one used after it has closed raises instead of crashing. */
#include "db/objects/cursor.h"

#include <stdatomic.h>

#include "db/core/log.h"
#include "db/core/value.h"
#include "db/objects/elements.h"
#include "db/objects/index.h"
#include "db/objects/rules.h"
#include "db/objects/slots.h"

enum {
    CURSOR_COST = 1024
};

struct cursors {
    struct keymap open;
    struct cursor *last; /* that was looked up, or NULL */
};

static void close_cursor(struct transaction *transaction, struct cursor *cursor)
{
    record_release(cursor->opened);
    record_release(cursor->key_record);
    record_release(cursor->record);
    talloc_free(cursor->memory);
    space_refund(transaction->space, CURSOR_COST + (cursor->ahead != NULL ? sizeof *cursor->ahead : 0));
    transaction->root->cursors->last = NULL;
    keymap_delete(&transaction->root->cursors->open, cursor);
}

static void end_cursors(struct transaction *transaction, bool all)
{
    for (struct cursor *cursor = keymap_first(&transaction->root->cursors->open), *next; cursor != NULL;
         cursor = next) {
        next = keymap_next(cursor);
        if (all || cursor->used_in != transaction->root->serial)
            close_cursor(transaction, cursor);
    }
}

static struct cursor *try_cursor(const struct transaction *transaction, const gem_cursor *handle)
{
    struct cursors *cursors = transaction->root->cursors;

    if (cursors == NULL)
        return NULL;
    if (cursors->last == NULL || cursors->last->serial.key.id != (uintptr_t)handle)
        cursors->last = keymap_find(&cursors->open, key_of((uintptr_t)handle));
    return cursors->last;
}

struct cursor *cursor_of(struct transaction *transaction, const gem_cursor *handle)
{
    struct cursor *cursor = try_cursor(transaction, handle);

    if (cursor == NULL)
        gem_raise(GEM_USAGE_ERROR, "the cursor is closed, or belongs to another session");
    if (cursor->used_in != transaction->root->serial) {
        cursor->used_in = transaction->root->serial;
        cursor->mark = records_mark(transaction);
    }
    return cursor;
}

static void set_bound(struct buffer *bound, struct key key)
{
    bound->size = 0;
    buffer_add(bound, key.sub, key.size);
}

static struct range range_left(const struct cursor *cursor)
{
    return (struct range){{cursor->id, cursor->from.data, cursor->from.size},
                          {cursor->id, cursor->to.data, cursor->to.size}};
}

gem_cursor *gem_scan(gem_object *object)
{
    static _Atomic uintptr_t last_serial;
    struct found found = find_object(transaction_for_reading(), object, READ_ASSERTED);
    struct transaction *transaction = found.transaction;
    uintptr_t serial = ++last_serial;
    struct index index;

    if (found.kind == GEM_COUNTER)
        refuse_kind(&found, "gem_scan");
    index.path_count = 0;
    if (found.kind == GEM_INDEX) {
        index_require_ready(&found);
        index_read(&found, &index);
    }
    if (transaction->root->cursors == NULL) {
        transaction->root->cursors = must(talloc_zero(transaction->root, struct cursors));
        transaction->root->end_cursors = end_cursors;
    }

    struct cursor *cursor = keymap_add(&transaction->root->cursors->open, key_of(serial), sizeof *cursor);
    cursor->memory = must(talloc_named_const(transaction->root->cursors, 0, "cursor"));
    cursor->from.owner = cursor->to.owner = cursor->place.owner = cursor->fixed.owner = cursor->memory;
    cursor->id = found.id;
    /* A table that this transaction made a dict is an object again if that level aborts. */
    cursor->in_slots =
        is_table(&found) &&
        (found.kind == GEM_OBJECT ||
         (found.kind == GEM_DICT && writes_find(transaction->writes, key_of(found.id)) != NULL));
    cursor->kind = cursor->in_slots ? GEM_DICT : found.kind;
    cursor->traits = found.traits;
    cursor->path_count = index.path_count;
    memcpy(cursor->paths, index.path_list, (size_t)index.path_count * sizeof(struct index_path));
    cursor->used_in = transaction->root->serial;
    space_count(transaction->space, CURSOR_COST);
    if (cursor->kind == GEM_OBJECT) {
        cursor->opened = record_hold(found.record);
        cursor->names = slots_of(&found);
    } else {
        set_bound(&cursor->from, range_of_elements(found.id).from);
        set_bound(&cursor->to, range_of_elements(found.id).to);
    }
    return (gem_cursor *)serial; /* NOLINT(performance-no-int-to-ptr): never dereferenced */
}

void cursor_narrow_from(struct cursor *cursor, struct key key)
{
    if (key_compare(key, range_left(cursor).from) > 0)
        set_bound(&cursor->from, key);
}

void cursor_narrow_to(struct cursor *cursor, struct key key)
{
    if (key_compare(key, range_left(cursor).to) < 0)
        set_bound(&cursor->to, key);
}

static void arrive(struct cursor *cursor, gem_value key, struct record *record, gem_value value)
{
    record_hold(record);
    record_release(cursor->record);
    record_release(cursor->key_record);
    cursor->record = record;
    cursor->key_record = NULL;
    cursor->key = key;
    cursor->value = value;
}

static bool next_slot(struct transaction *transaction, struct cursor *cursor)
{
    struct found found = find_object(transaction, handle_of(cursor->id), READ_ASSERTED);
    gem_value name;
    gem_value value;

    while (slots_next(&cursor->names, &name, &value)) {
        if (found.record == cursor->opened || slots_get(&found, name, &value)) {
            arrive(cursor, name, found.record, value);
            if ((found.traits & TRAIT_RECORD) != 0)
                cursor->key = declared_rules.name_of(&found, name);
            if (cursor->key.type != GEM_NIL)
                return true;
        }
    }
    return false;
}

static struct key place_of(const struct cursor *cursor)
{
    return (struct key){cursor->id, cursor->place.data, cursor->place.size};
}

static gem_value key_at(const struct cursor *cursor, const struct record *record)
{
    struct reader entry = reader_of(record_slice(record));

    if (cursor->kind == GEM_ARRAY || cursor->kind == GEM_DICT) {
        gem_value key = key_of_element(place_of(cursor));
        if (cursor->kind == GEM_ARRAY && (cursor->traits & TRAIT_TABLE) != 0 && key.type == GEM_INT)
            key.integer = (int64_t)((uint64_t)key.integer - 1);
        return key;
    }
    read_value(&entry);
    return cursor->kind == GEM_INDEX && entry.left > 0 ? read_value(&entry) : gem_nil();
}

/* A dropped index is no longer kept right, so the rest of it must not be read. */
static void check_index(struct transaction *transaction, const struct cursor *cursor)
{
    struct found index = find_object(transaction, handle_of(cursor->id), READ_UNCHECKED);

    index_require_ready(&index);
}

/* The place to resume after may be outside what is left, unlike one that a step has found. */
static __attribute__((noinline)) void pass_given_place(struct cursor *cursor)
{
    struct held_key next;

    if (cursor->reverse)
        cursor_narrow_to(cursor, place_of(cursor));
    else
        cursor_narrow_from(cursor, key_hold_next(&next, place_of(cursor)));
}

static void pass_place(struct cursor *cursor)
{
    if (cursor->record != NULL) {
        set_bound(cursor->reverse ? &cursor->to : &cursor->from, place_of(cursor));
        if (!cursor->reverse)
            buffer_add_byte(&cursor->from, 0);
    } else if (cursor->place.size > 0) {
        pass_given_place(cursor);
    }
}

static __attribute__((noinline)) bool next_slot_in_order(struct cursor *cursor, const struct found *table)
{
    struct held_key found;
    gem_value value;

    pass_place(cursor);
    if (!slots_seek(table, range_left(cursor), cursor->reverse, &found, &value))
        return false;
    set_bound(&cursor->place, found.key);
    arrive(cursor, key_of_element(place_of(cursor)), table->record, value);
    return true;
}

static __attribute__((noinline)) bool seek_place(struct transaction *transaction, struct cursor *cursor)
{
    struct held_key found;
    struct record *record =
        records_seek(transaction, range_left(cursor), cursor->reverse, &found, READ_ASSERTED);

    if (record == NULL)
        return false;
    set_bound(&cursor->place, found.key);
    record_hold(record);
    record_release(cursor->record);
    cursor->record = record;
    return true;
}

/* Moves the cursor's place and its record on. Many scans want one entry, so the first step reads no further.
 */
static bool next_place(struct transaction *transaction, struct cursor *cursor)
{
    struct slice bytes;
    struct key key;

    pass_place(cursor);
    if (cursor->record == NULL)
        return seek_place(transaction, cursor);
    if (cursor->ahead == NULL) {
        cursor->ahead = must(talloc(cursor->memory, struct read_ahead));
        records_start_ahead(cursor->ahead);
        space_count(transaction->space, sizeof *cursor->ahead);
    }

    struct range range = range_left(cursor);
    if (!records_step(transaction, cursor->ahead, &range, cursor->reverse, &key, &bytes))
        return seek_place(transaction, cursor);
    set_bound(&cursor->place, key);
    cursor->record = record_renew(cursor->record, bytes);
    return true;
}

static bool next_element(struct transaction *transaction, struct cursor *cursor)
{
    if (cursor->in_slots) {
        struct found table = find_object(transaction, handle_of(cursor->id), READ_ASSERTED);
        if (table.kind == GEM_OBJECT)
            return next_slot_in_order(cursor, &table);
    }
    if (cursor->kind == GEM_INDEX)
        check_index(transaction, cursor);
    if (cursor->repeats > 0 && record_sum(records_get(transaction, place_of(cursor), READ_ASSERTED)) > 0) {
        cursor->repeats--;
        return true;
    }
    do {
        if (!next_place(transaction, cursor))
            return false;
        /* Those of the last entry pointed into what has just been replaced, and the next seek may raise. */
        cursor->key = cursor->value = gem_nil();
    } while (element_is_overdrawn(cursor->kind, cursor->record));
    cursor->repeats = cursor->kind == GEM_BAG ? record_sum(cursor->record) - 1 : 0;
    arrive(cursor, key_at(cursor, cursor->record), cursor->record,
           element_value(cursor->kind, cursor->record));
    return true;
}

/* NULL at the end. */
static const struct cursor *step(gem_cursor *cursor)
{
    struct transaction *transaction = transaction_for_reading();
    struct cursor *scan = cursor_of(transaction, cursor);

    if (scan->started && records_mark(transaction) > scan->mark)
        records_take_back(transaction, scan->mark);
    scan->started = true;
    scan->mark = records_mark(transaction);
    if (scan->kind == GEM_OBJECT ? next_slot(transaction, scan) : next_element(transaction, scan))
        return scan;
    close_cursor(transaction, scan);
    return NULL;
}

bool gem_next(gem_cursor *cursor)
{
    return step(cursor) != NULL;
}

bool cursor_step(gem_cursor *cursor, gem_value *key, gem_value *value)
{
    for (const struct cursor *scan; (scan = step(cursor)) != NULL;) {
        if (scan->value.type != GEM_NIL || value_is_json_null(scan->value)) {
            *key = scan->key;
            *value = scan->value;
            return true;
        }
    }
    return false;
}

struct cursor *cursor_at_entry(struct transaction *transaction, const gem_cursor *handle)
{
    struct cursor *cursor = cursor_of(transaction, handle);

    if (cursor->record == NULL)
        gem_raise(GEM_USAGE_ERROR, "the cursor is at no entry until gem_next has returned true");
    return cursor;
}

/* The cursor holds both records too, so a step of some other cursor cannot take them back. */
gem_value gem_cursor_key(gem_cursor *cursor)
{
    struct transaction *transaction = transaction_for_reading();
    struct cursor *scan = cursor_at_entry(transaction, cursor);

    if (scan->key.type != GEM_STRING)
        return scan->key;
    if (scan->key_record == NULL) {
        transaction->scratch.size = 0;
        write_value(&transaction->scratch, scan->key);
        scan->key_record = record_new(buffer_slice(&transaction->scratch));
    }
    return lend_value(transaction, scan->key_record, element_value(GEM_DICT, scan->key_record));
}

gem_value gem_cursor_value(gem_cursor *cursor)
{
    struct transaction *transaction = transaction_for_reading();
    const struct cursor *scan = cursor_at_entry(transaction, cursor);

    return lend_value(transaction, scan->record, scan->value);
}

void gem_cursor_close(gem_cursor *cursor)
{
    struct transaction *transaction = transaction_current();
    struct cursor *scan = try_cursor(transaction, cursor);

    if (scan != NULL)
        close_cursor(transaction, scan);
}

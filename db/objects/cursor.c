/* Cursors. A handle is a serial number, so that one used after it has closed raises instead of crashing. */
#include <gempool/cursor.h>
#include <stdatomic.h>

#include "db/core/log.h"
#include "db/core/value.h"
#include "db/objects/elements.h"
#include "db/objects/slots.h"

enum {
    CURSOR_COST = 1024
};

struct cursor {
    struct keynode serial;
    TALLOC_CTX *memory;
    uint64_t id;
    gem_kind kind;
    bool reverse;
    bool started;
    uint64_t used_in; /* the transaction */
    size_t mark;      /* what has been lent above this was lent during the current step */

    struct buffer from; /* of a collection: the subkeys still to visit */
    struct buffer to;
    struct record *opened; /* of an object: its record when the scan began, and the names still to visit */
    struct reader names;

    struct buffer key; /* the current entry: its key as a record, and the record that holds its value */
    struct record *record;
    gem_value value;
};

struct cursors {
    struct keymap open;
};

static void close_cursor(gem_session *session, struct cursor *cursor)
{
    record_release(cursor->opened);
    record_release(cursor->record);
    talloc_free(cursor->memory);
    keymap_delete(&session->cursors->open, cursor);
    space_refund(session->space, CURSOR_COST);
}

static void end_cursors(gem_session *session, bool all)
{
    for (struct cursor *cursor = keymap_first(&session->cursors->open), *next; cursor != NULL;
         cursor = next) {
        next = keymap_next(cursor);
        if (all || cursor->used_in != session->transaction)
            close_cursor(session, cursor);
    }
}

static struct cursor *try_cursor(const gem_session *session, const gem_cursor *handle)
{
    return session->cursors != NULL ? keymap_find(&session->cursors->open, key_of((uintptr_t)handle)) : NULL;
}

static struct cursor *cursor_of(gem_session *session, const gem_cursor *handle)
{
    struct cursor *cursor = try_cursor(session, handle);

    if (cursor == NULL)
        gem_raise(GEM_USAGE_ERROR, "the cursor is closed, or belongs to another session");
    if (cursor->used_in != session->transaction) {
        cursor->used_in = session->transaction;
        cursor->mark = records_mark(session);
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
    struct found found = find_object(session_for_reading(), object, READ_ASSERTED);
    gem_session *session = found.session;
    uintptr_t serial = ++last_serial;

    if (session->cursors == NULL) {
        session->cursors = must(talloc_zero(session, struct cursors));
        session->end_cursors = end_cursors;
    }

    struct cursor *cursor = keymap_add(&session->cursors->open, key_of(serial), sizeof *cursor);
    cursor->memory = must(talloc_named_const(session->cursors, 0, "cursor"));
    cursor->from.owner = cursor->to.owner = cursor->key.owner = cursor->memory;
    cursor->id = found.id;
    cursor->kind = found.kind;
    cursor->used_in = session->transaction;
    space_count(session->space, CURSOR_COST);
    if (found.kind == GEM_OBJECT) {
        cursor->opened = record_hold(found.record);
        cursor->names = slots_of(&found);
    } else {
        set_bound(&cursor->from, tagged_key(found.id, SUBKEY_INTEGER));
        set_bound(&cursor->to, tagged_key(found.id, SUBKEY_AFTER_ELEMENTS));
    }
    return (gem_cursor *)serial; /* NOLINT(performance-no-int-to-ptr): never dereferenced */
}

static struct cursor *cursor_to_shape(const gem_cursor *handle)
{
    struct cursor *cursor = cursor_of(session_for_reading(), handle);

    if (cursor->kind == GEM_OBJECT)
        gem_raise(GEM_TYPE_ERROR, "an object's slots have no order to bound or reverse");
    if (cursor->started)
        gem_raise(GEM_USAGE_ERROR, "a scan cannot be bounded or reversed after its first step");
    return cursor;
}

static void narrow_from(struct cursor *cursor, struct key key)
{
    if (key_compare(key, range_left(cursor).from) > 0)
        set_bound(&cursor->from, key);
}

static void narrow_to(struct cursor *cursor, struct key key)
{
    if (key_compare(key, range_left(cursor).to) < 0)
        set_bound(&cursor->to, key);
}

gem_cursor *gem_scan_bound(gem_cursor *cursor, gem_bound bound, gem_value key)
{
    struct cursor *scan = cursor_to_shape(cursor);
    struct held_key room;
    struct key at = element_key(&room, &(struct found){.id = scan->id, .kind = scan->kind}, key);

    switch (bound) {
    case GEM_FROM:
    case GEM_AFTER:
        narrow_from(scan, bound == GEM_AFTER ? key_hold_next(&room, at) : at);
        break;
    case GEM_TO:
    case GEM_BEFORE:
        narrow_to(scan, bound == GEM_TO ? key_hold_next(&room, at) : at);
        break;
    case GEM_PREFIX:
        check_name(key, "a prefix");
        narrow_from(scan, at);
        room.bytes[room.key.size++] = 0xff; /* which UTF-8 never holds */
        narrow_to(scan, room.key);
        break;
    default:
        gem_raise(GEM_RANGE_ERROR, "there is no bound %d", (int)bound);
    }
    return cursor;
}

gem_cursor *gem_scan_reverse(gem_cursor *cursor)
{
    cursor_to_shape(cursor)->reverse = true;
    return cursor;
}

static void arrive(struct cursor *cursor, gem_value key, struct record *record, gem_value value)
{
    cursor->key.size = 0;
    write_value(&cursor->key, key);
    record_hold(record);
    record_release(cursor->record);
    cursor->record = record;
    cursor->value = value;
}

static bool next_slot(gem_session *session, struct cursor *cursor)
{
    struct found found = find_object(session, handle_of(cursor->id), READ_ASSERTED);
    gem_value name;
    gem_value value;

    while (slots_next(&cursor->names, &name, &value)) {
        if (found.record == cursor->opened || slots_get(&found, name, &value)) {
            arrive(cursor, name, found.record, value);
            return true;
        }
    }
    return false;
}

static bool next_element(gem_session *session, struct cursor *cursor)
{
    struct held_key found;
    struct record *record = records_seek(session, range_left(cursor), cursor->reverse, &found, READ_ASSERTED);

    if (record == NULL)
        return false;
    arrive(cursor, key_of_element(found.key), record, element_value(record));
    if (cursor->reverse)
        set_bound(&cursor->to, found.key);
    else
        set_bound(&cursor->from, key_hold_next(&found, found.key));
    return true;
}

bool gem_next(gem_cursor *cursor)
{
    gem_session *session = session_for_reading();
    struct cursor *scan = cursor_of(session, cursor);

    if (scan->started)
        records_take_back(session, scan->mark);
    scan->started = true;
    scan->mark = records_mark(session);
    if (scan->kind == GEM_OBJECT ? next_slot(session, scan) : next_element(session, scan))
        return true;
    close_cursor(session, scan);
    return false;
}

static const struct cursor *cursor_at_entry(gem_session *session, const gem_cursor *handle)
{
    const struct cursor *cursor = cursor_of(session, handle);

    if (cursor->record == NULL)
        gem_raise(GEM_USAGE_ERROR, "the cursor is at no entry until gem_next has returned true");
    return cursor;
}

gem_value gem_cursor_key(gem_cursor *cursor)
{
    gem_session *session = session_for_reading();
    struct record *record = record_new(buffer_slice(&cursor_at_entry(session, cursor)->key));
    gem_value key = lend_value(session, record, element_value(record));

    record_release(record);
    return key;
}

gem_value gem_cursor_value(gem_cursor *cursor)
{
    gem_session *session = session_for_reading();
    const struct cursor *scan = cursor_at_entry(session, cursor);

    return lend_value(session, scan->record, scan->value);
}

void gem_cursor_close(gem_cursor *cursor)
{
    gem_session *session = session_current();
    struct cursor *scan = try_cursor(session, cursor);

    if (scan != NULL)
        close_cursor(session, scan);
}

/* Shapes a scan before its first step: its bounds, its direction, and the place to resume from. */
#include "db/objects/cursor.h"
#include "db/objects/sort_key.h"

static const char hex_digits[] = "0123456789abcdef";

static struct cursor *cursor_to_shape(struct transaction *transaction, const gem_cursor *handle)
{
    struct cursor *cursor = cursor_of(transaction, handle);

    if (cursor->kind == GEM_OBJECT)
        gem_raise(GEM_TYPE_ERROR, "an object's slots have no order to bound or reverse");
    if (cursor->started)
        gem_raise(GEM_USAGE_ERROR, "a scan cannot be bounded or reversed after its first step");
    return cursor;
}

/* The keys that match the bound's value are those from `first` up to `beyond`. */
static void narrow(struct cursor *cursor, gem_bound bound, struct key first, struct key beyond)
{
    if (bound != GEM_TO && bound != GEM_BEFORE)
        cursor_narrow_from(cursor, bound == GEM_AFTER ? beyond : first);
    if (bound != GEM_FROM && bound != GEM_AFTER)
        cursor_narrow_to(cursor, bound == GEM_BEFORE ? first : beyond);
}

static struct key followed_by(struct held_key *room, struct key key, uint8_t byte)
{
    key_hold(room, key);
    return key_extend(room, (struct slice){&byte, 1});
}

static void bound_keys(struct cursor *cursor, gem_bound bound, gem_value key)
{
    struct held_key first;
    struct held_key beyond;

    /* A table takes a string as a bound even while it is an array. */
    bool as_dict = key.type == GEM_STRING && (cursor->traits & TRAIT_TABLE) != 0;
    element_key(&first,
                &(struct found){
                    .id = cursor->id, .kind = as_dict ? GEM_DICT : cursor->kind, .traits = cursor->traits},
                key);
    /* UTF-8 never holds FF. */
    narrow(cursor, bound, first.key, followed_by(&beyond, first.key, bound == GEM_PREFIX ? 0xff : 0));
}

static struct key entry_key(struct held_key *room, const struct cursor *cursor, const struct buffer *sort_key)
{
    key_hold(room, tagged_key(cursor->id, SUBKEY_ENTRY));
    return key_extend(room, buffer_slice(sort_key));
}

/* A value that is missing, such as a parameter that was not sent, must not find the elements that lack one.
 */
static void match_nothing(struct cursor *cursor)
{
    cursor_narrow_to(cursor, key_of(cursor->id));
}

/* In a descending part, the greater values come first. */
static gem_bound mirrored(gem_bound bound)
{
    static const gem_bound mirrors[] = {
        [GEM_EQUAL] = GEM_EQUAL, [GEM_PREFIX] = GEM_PREFIX, [GEM_FROM] = GEM_TO,
        [GEM_TO] = GEM_FROM,     [GEM_AFTER] = GEM_BEFORE,  [GEM_BEFORE] = GEM_AFTER};

    return mirrors[bound];
}

static void bound_index(struct transaction *transaction, struct cursor *cursor, gem_bound bound,
                        gem_value value)
{
    struct buffer *spelled = &transaction->scratch;
    struct held_key first;
    struct held_key beyond;

    if (cursor->paths_fixed == cursor->path_count)
        gem_raise(GEM_USAGE_ERROR,
                  "GEM_EQUAL has fixed every part of the index's key: there is none left to bound");
    if (bound == GEM_MISSING) {
        bound = GEM_EQUAL;
        value = gem_nil();
    } else if (value.type == GEM_NIL) {
        match_nothing(cursor);
    }

    const struct index_path *path = &cursor->paths[cursor->paths_fixed];
    spelled->size = 0;
    buffer_add(spelled, cursor->fixed.data, cursor->fixed.size);
    sort_key_add(spelled, value, path->nocase, path->descending);
    sort_key_check_size(spelled->size);
    if (bound == GEM_PREFIX)
        spelled->size -= SORT_KEY_TERMINATOR;

    struct range matching = range_of_prefix(&beyond, entry_key(&first, cursor, spelled));
    narrow(cursor, path->descending ? mirrored(bound) : bound, matching.from, matching.to);

    first.key.size = 1 + cursor->fixed.size + 1; /* up to the value's tag */
    matching = range_of_prefix(&beyond, first.key);
    narrow(cursor, GEM_EQUAL, matching.from, matching.to);
    if (bound == GEM_EQUAL) {
        cursor->fixed.size = 0;
        buffer_add(&cursor->fixed, spelled->data, spelled->size);
        cursor->paths_fixed++;
    }
}

gem_cursor *gem_scan_where_with(gem_cursor *cursor, gem_bound bound, gem_value key)
{
    struct transaction *transaction = transaction_for_reading();
    struct cursor *scan = cursor_to_shape(transaction, cursor);

    if ((unsigned)bound > GEM_MISSING)
        gem_raise(GEM_RANGE_ERROR, "there is no bound %d", (int)bound);
    if (scan->kind == GEM_QUEUE || scan->kind == GEM_BAG)
        gem_raise(GEM_TYPE_ERROR, "%s has no keys to bound", kind_phrase(scan->kind));
    if (bound == GEM_MISSING && scan->kind != GEM_INDEX)
        gem_raise(GEM_TYPE_ERROR, "only an index has elements whose key is missing");
    if (bound == GEM_PREFIX)
        check_name(key, "a prefix");
    if (scan->kind == GEM_INDEX)
        bound_index(transaction, scan, bound, key);
    else
        bound_keys(scan, bound, key);
    return cursor;
}

gem_cursor *gem_scan_reverse(gem_cursor *cursor)
{
    cursor_to_shape(transaction_for_reading(), cursor)->reverse = true;
    return cursor;
}

const char *gem_cursor_place(gem_cursor *cursor)
{
    struct transaction *transaction = transaction_for_reading();
    const struct cursor *scan = cursor_at_entry(transaction, cursor);
    struct buffer *text = &transaction->scratch;

    if (scan->kind == GEM_OBJECT)
        gem_raise(GEM_TYPE_ERROR, "an object's slots have no places");
    text->size = 0;
    for (size_t i = 0; i < scan->place.size; i++) {
        buffer_add_byte(text, (uint8_t)hex_digits[scan->place.data[i] >> 4]);
        buffer_add_byte(text, (uint8_t)hex_digits[scan->place.data[i] & 15]);
    }
    buffer_add_byte(text, 0);
    return space_copy(text->data, text->size);
}

gem_cursor *gem_scan_resume(gem_cursor *cursor, const char *place)
{
    struct cursor *scan = cursor_to_shape(transaction_for_reading(), cursor);
    size_t size = place != NULL ? strspn(place, hex_digits) : 0;

    if (size == 0 || size % 2 != 0 || size / 2 > SUBKEY_LIMIT || place[size] != '\0')
        gem_raise(GEM_RANGE_ERROR, "that is not a place that gem_cursor_place gave");
    scan->place.size = 0;
    for (size_t i = 0; i < size; i += 2)
        buffer_add_byte(&scan->place, (uint8_t)((strchr(hex_digits, place[i]) - hex_digits) << 4 |
                                                (strchr(hex_digits, place[i + 1]) - hex_digits)));
    return cursor;
}

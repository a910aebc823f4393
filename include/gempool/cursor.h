/*
 * Scans: an object's slots in the order they were added, or a collection's or a Lua table's in key order.
 *
 *     for (gem_cursor *each = gem_scan(accounts); gem_next(each);)
 *         total += gem_get_int(gem_as_object(gem_cursor_value(each)), "balance");
 *
 * A scan loads a page at a time, so a collection may be far larger than memory. For the same reason, strings
 * got after one gem_next last only until that cursor's next: copy any you keep. (Another cursor's key and
 * value are not affected.) A cursor is a position among the keys, so the collection may change under it: each
 * step finds the next key as things then stand.
 */
#ifndef GEMPOOL_CURSOR_H
#define GEMPOOL_CURSOR_H

#include <gempool/value.h>

/*
 * A handle on a scan. It is closed for you when gem_next returns false, at an abort, at the end of a request,
 * and at a commit of a transaction that did not use it. Using a closed one raises UsageError.
 */
typedef struct gem_cursor gem_cursor;

gem_cursor *gem_scan(gem_object *object);

typedef enum gem_bound {
    GEM_FROM,   /* keys >= this one */
    GEM_AFTER,  /* keys > this one */
    GEM_TO,     /* keys <= this one */
    GEM_BEFORE, /* keys < this one */
    GEM_PREFIX, /* string keys that begin with this one */
    GEM_EQUAL,  /* this key alone */
    GEM_MISSING /* in an index, the elements that have no value. The key is ignored */
} gem_bound;

/*
 * Narrow the scan of an array, a dict or an index, or reverse that of any collection, before its first step.
 * Each returns the cursor. In an index, a nil key matches nothing.
 */
#define gem_scan_where(cursor, bound, key) gem_scan_where_with(cursor, bound, GEM_VALUE(key))
gem_cursor *gem_scan_where_with(gem_cursor *cursor, gem_bound bound, gem_value key);
gem_cursor *gem_scan_reverse(gem_cursor *cursor);

/* Steps to the next entry. False at the end. */
bool gem_next(gem_cursor *cursor);

gem_value gem_cursor_key(gem_cursor *cursor);
gem_value gem_cursor_value(gem_cursor *cursor);

/*
 * For paging: the current entry's place, as text fit for a URL, in temporary object space; and, in any later
 * transaction, narrowing a scan of the same collection to what comes after that place in the scan's
 * direction. gem_scan_resume raises RangeError for text that is not a place.
 */
const char *gem_cursor_place(gem_cursor *cursor);
gem_cursor *gem_scan_resume(gem_cursor *cursor, const char *place);

/* Ends a scan early. Only a transaction that leaves very many scans unfinished needs to. */
void gem_cursor_close(gem_cursor *cursor);

#endif

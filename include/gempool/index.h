/*
 * Indexes: a dict's or a bag's elements, ordered by the values in their slots, and kept right as anything
 * changes.
 *
 *     gem_object *by_pay = gem_new_index(staff, "by pay", "department.name, salary");
 *     gem_cursor *each = gem_scan_where(gem_scan(by_pay), GEM_EQUAL, "Sales");
 *     gem_scan_where(each, GEM_FROM, 50000);
 *
 * An index is scanned like a collection. The cursor's value is the element, and its key the element's key in
 * the dict; a bag's element comes once, however many times it is there. Each GEM_EQUAL fixes the next part of
 * a compound key. Other bounds apply to the part after those, and find only values of the bound's own type.
 * gem_get gives the first element whose first part equals a value. Nil equals nothing: GEM_MISSING finds the
 * elements that have no value.
 *
 * Values sort as nil, false, true, numbers, strings by their bytes, bytes, references, NaN. 3 equals 3.0. A
 * path goes through objects and dicts, and gives nil where a slot is missing, and a counter's value. It may
 * end with " desc" or " nocase". One path may go into a list, as "tags[]" does, and then has an entry for
 * each element. A change raises TypeError, and has no effect, if a path would meet any other array, a queue
 * or a bag.
 */
#ifndef GEMPOOL_INDEX_H
#define GEMPOOL_INDEX_H

#include <gempool/value.h>

#define GEM_INDEX_PART_LIMIT 8 /* paths in one index */

/* Bytes of one element's values together. A change past it raises LimitError. */
#define GEM_INDEX_KEY_LIMIT 2048

/* The options of gem_new_index. */
typedef struct gem_index_options {
    const char *paths; /* a comma-separated list of slot names, each with dots to reach through references */
    /*
     * A change that would give two elements the same key raises DuplicateKey and has no effect, and so does
     * making the index if two have it already. Keys with a nil part are exempt.
     */
    bool unique;
} gem_index_options;

/*
 * gem_new_index(collection, name, paths, .unique = true) indexes a collection. One of more than 2,000
 * elements is filled in small commits after this transaction's, while others go on writing. A use of it
 * before then fills the rest in the user's own transaction, or raises if that has no room. Raises UsageError
 * for a name in use, and for a path such as "tags[1]".
 */
#define gem_new_index(collection, name, ...)                                                                 \
    gem_new_index_with(collection, name, GEM_OPTIONS(gem_index_options, .paths = __VA_ARGS__))
gem_object *gem_new_index_with(gem_object *collection, const char *name, const gem_index_options *options,
                               size_t size);

/* The collection's index of that name, or NULL. */
gem_object *gem_index(gem_object *collection, const char *name);

/* Removes an index, and says whether there was one. Using it afterwards raises UsageError. */
bool gem_drop_index(gem_object *collection, const char *name);

#endif

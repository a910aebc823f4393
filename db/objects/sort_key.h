/* Values spelled so that their bytes sort as the values do, and can be strung together. */
#ifndef DB_OBJECTS_SORT_KEY_H
#define DB_OBJECTS_SORT_KEY_H

#include <gempool/value.h>

#include "db/core/buffer.h"

enum {
    SORT_KEY_TERMINATOR = 2 /* a string's spelling, less this many bytes, begins those of its continuations */
};

/*
 * Appends a value, whose first byte is the same for all values that compare with it. Of a string or bytes
 * that are past GEM_INDEX_KEY_LIMIT, it may spell only a part that is past it too.
 */
void sort_key_add(struct buffer *key, gem_value value, bool nocase, bool descending);

/* The same, of any size. */
void sort_key_add_whole(struct buffer *key, gem_value value, bool nocase, bool descending);

/* Raises LimitError past GEM_INDEX_KEY_LIMIT. */
void sort_key_check_size(size_t size);

/* Turns an ascending spelling into a descending one, or back. */
void sort_key_invert(uint8_t *bytes, size_t size);

/* The size of the value's spelling that the bytes begin with, or 0 if there is none. */
size_t sort_key_size(struct slice bytes, bool descending);

/* Reads back a number, as an integer if it is one; or nil, for any other value. */
gem_value sort_key_number(struct slice bytes, bool descending);

#endif

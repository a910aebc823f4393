/* Values spelled so that their bytes sort as the values do, and can be strung together. */
#ifndef DB_OBJECTS_SORT_KEY_H
#define DB_OBJECTS_SORT_KEY_H

#include <gempool/value.h>

#include "db/core/buffer.h"

/* No value's spelling begins with this, so it sorts after whatever may follow a value. */
#define SORT_KEY_BEYOND 0xff

/* Appends a value. Raises LimitError once the buffer is past GEM_INDEX_KEY_LIMIT. */
void sort_key_add(struct buffer *key, gem_value value);

/* Appends what the spellings of the strings that begin with this one begin with. */
void sort_key_add_prefix(struct buffer *key, gem_value prefix);

/* The first bytes of the values that compare with this one: from *first up to, but not including, *end. */
void sort_key_type_bounds(gem_value value, uint8_t *first, uint8_t *end);

#endif

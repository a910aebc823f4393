/* Arrays and dicts, which keep each element in a record of its own. */
#ifndef DB_OBJECTS_ELEMENTS_H
#define DB_OBJECTS_ELEMENTS_H

#include "db/objects/layout.h"

int64_t elements_count(const struct found *collection);

/* The record of the element under a key, or NULL. */
struct record *elements_get(const struct found *collection, gem_value key);

/* The value that an element's record holds. It points into the record. */
gem_value element_value(const struct record *record);

void array_set(const struct found *array, gem_value index, gem_value value);
gem_value array_pop(const struct found *array);

void dict_set(const struct found *dict, gem_value key, gem_value value);
bool dict_remove(const struct found *dict, gem_value key);

#endif

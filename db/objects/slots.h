/* Plain objects, whose slots all live in their first record. */
#ifndef DB_OBJECTS_SLOTS_H
#define DB_OBJECTS_SLOTS_H

#include "db/objects/layout.h"

/* Reads the slots of an object that has been found, in the order they were added. */
struct reader slots_of(const struct found *object);
bool slots_next(struct reader *slots, gem_value *name, gem_value *value);

/* Whether the slot exists. The value points into the object's record. */
bool slots_get(const struct found *object, gem_value name, gem_value *value);

/* The same for any bytes as the name, without raising. It also gives the part of the record that is the slot.
 */
bool slots_find(const struct found *object, const char *name, size_t size, gem_value *value,
                struct slice *bytes);

/* Sets a slot, or with NULL removes it. Returns whether it existed. */
bool slots_change(const struct found *object, gem_value name, const gem_value *value);

int64_t slots_count(const struct found *object);

/* Finds the first or last slot of a table whose key would be in the range if the table were a dict. */
bool slots_seek(const struct found *table, struct range range, bool reverse, struct held_key *found,
                gem_value *value);

/* Gives an object with no slots all of these, whose names differ. */
void slots_fill(struct transaction *transaction, gem_object *object, const gem_value *names,
                const gem_value *values, size_t count);

/* Makes an object that has them from the start, and returns its id. The kind has any traits added to it. */
uint64_t slots_create(struct transaction *transaction, unsigned kind, gem_value class_name,
                      const gem_value *names, const gem_value *values, size_t count);

#endif

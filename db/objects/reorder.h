/* Moving an element of an array past others, for a binding. Both may raise as the public functions do. */
#ifndef DB_OBJECTS_REORDER_H
#define DB_OBJECTS_REORDER_H

#include <gempool/object.h>

/* The size of an array, or 0 for any other object. */
int64_t array_movable_size(gem_object *object);

/*
 * Moves the element at one index to another, and those between them one place the other way. If it raises,
 * the element may have gone part of the way.
 */
void array_move(gem_object *array, int64_t from, int64_t to);

#endif

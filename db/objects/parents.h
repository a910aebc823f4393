/*
 * Parts and their parents. An object with TRAIT_PART belongs to the object that it is first stored in, and a
 * reply includes it there. Anywhere else it is a reference to an independent object. A transaction that takes
 * a part out of its parent and stores it elsewhere has moved it, in whichever order it does the two.
 */
#ifndef DB_OBJECTS_PARENTS_H
#define DB_OBJECTS_PARENTS_H

#include "db/objects/layout.h"

/* Call these after a value has been stored in an object, and after one has been removed or overwritten. */
void parents_note_stored(struct transaction *transaction, uint64_t holder, gem_value value);
void parents_note_removed(struct transaction *transaction, uint64_t holder, gem_value value);

/* The id of an object's parent, counting this transaction's moves; 0 if it has none. */
uint64_t parent_of(struct transaction *transaction, gem_object *object);

#endif

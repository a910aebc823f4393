/* Finds out, writing nothing, whether an index can be built. */
#ifndef DB_OBJECTS_TRIAL_H
#define DB_OBJECTS_TRIAL_H

#include "db/objects/index.h"

/*
 * Raises if an element cannot be placed, or if elements have the same unique key, and names them. The
 * collection has about that many. Unless NULL, defaults has for each path what is to take the place of nil.
 */
void index_try(struct transaction *transaction, const struct index *index, int64_t size,
               const gem_value *defaults);

/* An element's key for a message, in gem_context: 7, "ann", or for a bag's, object 300. */
const char *element_phrase(struct slice subkey);

#endif

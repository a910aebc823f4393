/* The entries of an index of words, for text search. */
#ifndef DB_OBJECTS_POSTINGS_H
#define DB_OBJECTS_POSTINGS_H

#include "db/objects/placement.h"

/*
 * Adds an element's entries, at least one, and sets its weight. It is given the values at each of the index's
 * paths, and reads nothing. The entries must follow from those, the subkey and the index's first record.
 */
void postings_add(struct placement *placement, const struct index *index, struct reader *values,
                  struct slice subkey);

/*
 * What ends the name of an index of words in that language, and tells postings_add the language. It differs
 * whenever the entries would, as after an upgrade of a library. Raises UsageError for a language that is
 * unknown.
 */
const char *postings_name_ending(TALLOC_CTX *owner, const char *language);

#endif

/* Finds the records that have the words of a search, in an index of words (db/objects/postings.h). */
#ifndef DB_COLLECTIONS_SEARCH_H
#define DB_COLLECTIONS_SEARCH_H

#include "db/collections/query.h"

/* The id of the collection's index of words. Raises if it has none that can be used yet. */
uint64_t search_find_index(const struct collection *collection);

struct matches;

/* Unless ranked is set, they may come in any order. Their memory is counted as the query's. */
struct matches *matches_find(TALLOC_CTX *owner, gem_query *query, uint64_t index, bool ranked);

/* The next, best first: its subkey in the collection's dict, which lasts until the next call. False at the
 * end. */
bool matches_next(struct matches *matches, struct slice *subkey);

#endif

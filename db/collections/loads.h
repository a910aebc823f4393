/*
 * A *load* adds more records than one transaction can hold, and shows them all at once. While it lasts, the
 * collection's state has its *journal*, which says which objects it has made. Queries, look-ups by id and
 * refs pass over those records, so nobody builds on them. One commit ends the load by removing the journal.
 *
 * The loader holds a write lock on the journal. If nobody does, the load is abandoned, and anyone may undo
 * it.
 */
#ifndef DB_COLLECTIONS_LOADS_H
#define DB_COLLECTIONS_LOADS_H

#include "db/collections/stored.h"

/* The journal of the load that this process is running, whose records it sees; or 0. */
extern uint64_t own_load;

/* Whether the record is one of a load that has not ended. */
bool load_hides(const struct collection *collection, gem_object *record);

/* Gives a collection that has no journal one. The ids that it assigns from then on are above highest_id. */
gem_object *load_begin(const struct collection *collection, int64_t highest_id);

/* Each of a loader's transactions asks this. False if somebody has begun to undo the load. */
bool load_continue(const struct collection *collection, gem_object *journal);

/* Object ids, among which only the loader has made objects. Each transaction starts one as {0}. */
struct load_range {
    uint64_t first;
    uint64_t last;
    uint64_t block_end; /* of the session's block of ids that has them; 0 if that is not known */
};

/* Notes a record that has just been made. Before the commit, call it with NULL. */
void load_note(const struct collection *collection, struct load_range *range, gem_object *record);

void load_end(const struct collection *collection);

/* Removes some of the records of the collection's load, and after the last of them its journal. */
void load_undo_some(const struct collection *collection);

/* The same for any load that has been abandoned. False if there is none. */
bool loads_undo_abandoned(void);

#endif

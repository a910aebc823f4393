/*
 * Indexes. An index is an object of its own, with an entry for each element, in order. Bookkeeping records
 * lead back to it from all that could move an entry. A collection has one for each of its indexes. An element
 * has one *link* to the collection, for all those indexes. Any other object on a path has a *dependency* on
 * the index, for each element that was placed through it.
 */
#ifndef DB_OBJECTS_INDEX_H
#define DB_OBJECTS_INDEX_H

#include <gempool/index.h>

#include "db/objects/layout.h"

/* An index's first record. */
struct index {
    uint64_t id;
    uint64_t collection; /* 0 once it has been dropped */
    bool unique;
    bool of_format_1; /* it goes through no dicts but tables, and its elements have dependencies for links */
    int path_count;
    char name[GEM_KEY_LIMIT + 1];
    char paths[GEM_KEY_LIMIT + 1]; /* "a.b,c" */
};

/* index.c */

void index_read(const struct found *found, struct index *index);

/* How many paths an index has; 0 for any other object. */
int index_path_count(gem_object *object);

/* Raises UsageError if the index has been dropped. */
void index_require_live(const struct found *found);

/* The entry of the first element whose value at the first path equals this one, or NULL. Nil equals nothing.
 */
struct record *index_look_up(const struct found *found, gem_value value);

/* paths.c */

/* Copies a list of paths without the spaces around its names. Raises UsageError for one that cannot work. */
void paths_tidy(const char *given, char *paths);

/*
 * Raise TypeError if a path cannot go on from that object to the slot, which it lacks; and if it cannot end
 * at that object, which is in the holder.
 */
void path_check_step(const struct index *index, const struct found *from, gem_value slot);
void path_check_end(const struct index *index, const struct found *end, uint64_t holder, gem_value slot);

/* index_upkeep.c */

/* Whether any index depends on the object. It makes the commit fail if another has changed that. */
bool upkeep_needed(struct transaction *transaction, gem_object *object);

/* Calls change(data), which changes that key of the object, and updates the indexes: all or nothing. */
void upkeep_around(struct transaction *transaction, gem_object *object, gem_value key, gem_callback *change,
                   void *data);

/* Enters every element in a new index. */
void upkeep_fill(struct transaction *transaction, const struct index *index, gem_kind kind);

typedef void index_visitor(void *data, struct key key, struct slice record);

/*
 * Visits the records that the index should have for the element under this key: its entry, and then its
 * link and dependencies. It writes nothing and relies on nothing. The visitor may get and put records.
 */
void upkeep_describe(struct transaction *transaction, const struct index *index, struct key key,
                     gem_value element, index_visitor *visit, void *data);

#endif

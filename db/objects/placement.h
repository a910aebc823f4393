/* Works out where an element belongs in an index, and which objects decide that. */
#ifndef DB_OBJECTS_PLACEMENT_H
#define DB_OBJECTS_PLACEMENT_H

#include "db/objects/index.h"

struct placement {
    struct held_key entry;
    bool alone;            /* no other element may have that entry */
    uint64_t linked;       /* the element, if it is to have a link to the collection; or 0 */
    struct buffer watched; /* the ids (u64) of the objects that are to have a dependency on the index */
    struct buffer sort_key;
};

enum placing {
    PLACE_ANEW,    /* relies on all that it reads, and raises for a path that cannot work */
    PLACE_AS_IT_IS /* does neither, as the element is there already */
};

/*
 * Places the element that the collection has under that subkey. The element may point into a record: only one
 * that is a reference makes this read another.
 */
void placement_find(struct placement *placement, struct transaction *transaction, const struct index *index,
                    struct slice subkey, gem_value element, enum placing placing);

/* Appends the record of an element's entry. */
void placement_write_entry(struct buffer *record, struct slice subkey, gem_value element);

/* Whether a list like `watched` has the id. */
bool ids_have(struct slice ids, uint64_t id);

/* The key of an object's link, if the target is a collection, or of its dependency, if that is an index. */
struct key dependency_key(struct held_key *room, uint64_t object, uint64_t target, struct slice subkey);

#endif

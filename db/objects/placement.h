/* Works out which entries an element has in an index, and which objects decide that. */
#ifndef DB_OBJECTS_PLACEMENT_H
#define DB_OBJECTS_PLACEMENT_H

#include "db/objects/index.h"

struct entry {
    struct slice subkey;
    struct slice record;
    bool alone; /* no other element may have that subkey */
};

struct placement {
    struct buffer entries; /* one or more, as entry_write spells them, in the order of their subkeys */
    int64_t weight;        /* what it adds to the sum under weight_key */
    uint64_t linked;       /* the element, if it is to have a link to the collection; or 0 */
    struct buffer
        watched; /* the rising ids (u64) of the objects that are to have a dependency on the index */

    /*
     * If its id is not 0, that list is read only from this key on, but for an index of words. So an append
     * costs the same however long the list is.
     */
    struct key list_from;

    const gem_value *defaults; /* unless NULL, what stands for nil at each path */

    /* Room to work in. */
    struct buffer values;
    struct buffer subkey;
    struct buffer record;
    struct buffer unsorted;
};

void placement_init(struct placement *placement, TALLOC_CTX *owner);

enum placing {
    PLACE_ANEW,     /* relies on all that it reads, and raises for a path that cannot work */
    PLACE_ON_TRIAL, /* only raises */
    PLACE_AS_IT_IS  /* does neither. An element that could not have been placed gets no entries */
};

/* Places the element that the collection has under that subkey. */
void placement_find(struct placement *placement, struct transaction *transaction, const struct index *index,
                    struct slice subkey, gem_value element, enum placing placing);

/* Adds an entry. They may come in any order, and of those with one subkey only one is kept. */
void placement_add(struct placement *placement, struct entry entry);

void entry_write(struct buffer *entries, struct entry entry);
bool entry_read(struct reader *entries, struct entry *entry);

/* Whether a list like `watched` has the id. */
bool ids_have(struct slice ids, uint64_t id);

/* The key of an object's link, if the target is a collection, or of its dependency, if that is an index. */
struct key dependency_key(struct held_key *room, uint64_t object, uint64_t target, struct slice subkey);

/* Where an index of words keeps the total length of its texts. */
static inline struct key weight_key(uint64_t index)
{
    return (struct key){index, (const uint8_t *)"\1\1", 2};
}

typedef void index_visitor(void *data, struct key key, struct slice record);

/*
 * Visits the records that the index should have for the element under this key: its entries, and then its
 * link and dependencies. It writes nothing and relies on nothing. The visitor may get and put records.
 */
void placement_describe(struct placement *placement, struct transaction *transaction,
                        const struct index *index, struct key key, gem_value element, index_visitor *visit,
                        void *data);

#endif

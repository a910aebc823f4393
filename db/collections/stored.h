/*
 * A collection as the repository has it: a dict under the root, whose parent is the collection's *state*.
 * docs/storage.md lists the state's slots. Whoever writes a record relies on it, and so on the declaration.
 */
#ifndef DB_COLLECTIONS_STORED_H
#define DB_COLLECTIONS_STORED_H

#include "db/collections/declaration.h"

struct collection {
    struct transaction *transaction;
    uint64_t dict;
    uint64_t state;
    const struct declaration *declaration; /* it lasts as long as the session */
    int64_t id_offset;                     /* a new record's id is its object's id plus this */
    bool adopting;                         /* some of its elements are not records yet */
    uint64_t load;                         /* the journal of a load that has not ended (loads.h), or 0 */
};

/* False if the object is not the dict of a collection. */
bool collection_of_dict(struct transaction *transaction, uint64_t dict, struct collection *collection);

/* False if the object is no record, or its collection has been dropped. A deleted record has none. */
bool collection_of_record(const struct found *record, struct collection *collection);

/* False if the repository has none of that name. */
bool collection_find(struct transaction *transaction, const char *name, struct collection *collection);

void collection_rely(const struct collection *collection);

/* The dict from each collection's name to its state. Unless make is set, NULL if there has never been one. */
gem_object *collection_states(bool make);

/* What is under the root's key of that name. */
gem_value root_value(struct transaction *transaction, const char *name);

/* The JSON of a stored declaration, which the state has in that slot; or NULL. The caller releases it. */
json_t *state_declaration(gem_object *state, const char *slot);

/* The element with that id, which is an integer or a string; or NULL. */
gem_object *collection_get(const struct collection *collection, gem_value id, enum reading reading);

/* The same for an id from outside, where digits stand for an integer. It finds none of a load's. */
gem_object *collection_look_up(const struct collection *collection, gem_value id, enum reading reading);

/* The id of an index that the declaration wants, if it is there and ready; or 0. */
uint64_t collection_index(const struct collection *collection, const struct wanted_index *wanted);

#endif

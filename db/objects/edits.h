/* One change to one object, with the upkeep of its indexes. */
#ifndef DB_OBJECTS_EDITS_H
#define DB_OBJECTS_EDITS_H

#include "db/objects/layout.h"

enum edit_kind {
    EDIT_SET,
    EDIT_REMOVE,
    EDIT_ADD,
    EDIT_POP
};

struct edit {
    enum edit_kind kind;
    struct transaction *transaction;
    gem_object *object;
    gem_value key;
    gem_value value; /* a pop gives its element here */
    bool existed;    /* what a removal found */
};

/* Makes the edit as the public function of that name does, but asks no declaration. */
void edit_make(struct edit *edit);

#endif

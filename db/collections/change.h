/* What a change of declaration does to one collection's state and indexes. prepare.h says in which order. */
#ifndef DB_COLLECTIONS_CHANGE_H
#define DB_COLLECTIONS_CHANGE_H

#include "db/collections/stored.h"

struct change {
    struct declaration *next; /* what is to be stored; NULL if that is stored already */
    uint64_t dict;            /* 0 if there is none yet */
    bool adopts;              /* the dict has elements that are not records yet */
    bool needs_check;         /* the fields differ, and there are elements */
};

/* Raises UsageError if the root has something else under that name, or the fields cannot be matched. */
struct change change_survey(TALLOC_CTX *owner, const gem_declaration *own);

/* Raises if the stored records could not be entered in a unique index that the collection lacks. */
void change_try_indexes(const struct collection *collection);

bool change_is_stored(const gem_declaration *own);

/* Stores the declaration, making the collection if need be. For an adoption, `surveyed` is the JSON to store.
 */
void change_store(const gem_declaration *own, const json_t *surveyed);

/* While the records are yet to be checked again: an object whose `position` says how far that has come. */
gem_object *change_progress(const struct collection *collection);
void change_end_progress(const struct collection *collection);

/* Makes one index that is wanted and missing, and says whether there was any. */
bool change_add_index(const char *name);

/* Drops the indexes that are no longer wanted, and forgets the declaration before. */
void change_finish(const char *name);

/* Undoes a change_store that has not been finished. */
void change_take_back(const gem_declaration *own);

#endif

/* What the Lua binding and the templates need to know of collections, beyond the public functions. */
#ifndef DB_COLLECTIONS_ACCESS_H
#define DB_COLLECTIONS_ACCESS_H

#include <gempool/collection.h>

bool collection_exists(const char *name);

/* A JSON object of the stored declarations, by name. It lasts until the transaction ends. */
const char *collections_as_json(void);

struct field_facts {
    bool is_declared;
    bool is_private;
    bool is_time;
};

/* About the field that a record has under that name. All false if it has none, and for any other object. */
struct field_facts field_of_record(gem_object *object, gem_value name);

/* Raises ValidationError for one field. */
__attribute__((noreturn)) void raise_invalid(const char *field, const char *problem);

/*
 * For a shell, which has just declared the collection. With may_commit, it applies all its declarations. If
 * not, it makes this collection in the present transaction, and raises if that would change one. After an
 * error, the declarations made since the mark (own.h) are taken back.
 */
void own_apply_or_take_back(const char *name, const gem_declaration *mark, bool may_commit);

#endif

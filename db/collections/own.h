/* The declarations that this process's code has made. They never change once objects are in use. */
#ifndef DB_COLLECTIONS_OWN_H
#define DB_COLLECTIONS_OWN_H

#include <gempool/collection.h>
#include <jansson.h>
#include <stdatomic.h>

struct gem_declaration {
    const char *name;
    json_t *json;
    int64_t digest; /* of that */
    atomic_bool
        applied; /* the repository has been brought into line with it, and its own declaration now rules */
    atomic_bool replaced; /* by a later one of that name */
    bool taken_back;      /* it stays in the list, since another thread may be reading it */
    struct gem_declaration *older;
};

/* The next declaration after that one, or with NULL the first; NULL if there is no more. */
gem_declaration *own_next(const gem_declaration *after);

/* The declaration of that name, or NULL. */
gem_declaration *own_named(const char *name);

/* Whether any of them has a password field of that name. It allocates nothing, so a signal's handler may ask.
 */
bool own_has_password(const char *name);

/* Forgets the declarations that were made after the mark, and brings back those that they replaced. */
const gem_declaration *own_mark(void);
void own_take_back(const gem_declaration *mark);

/* A number that stands for the JSON. */
int64_t digest_of(const json_t *json);

#endif

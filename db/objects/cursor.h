/* A scan's state: cursor.c steps it, and bounds.c shapes it before its first step. */
#ifndef DB_OBJECTS_CURSOR_H
#define DB_OBJECTS_CURSOR_H

#include <gempool/cursor.h>

#include "db/objects/index.h"

struct cursor {
    struct keynode serial;
    TALLOC_CTX *memory;
    uint64_t id;
    gem_kind kind; /* a table that is an object is scanned as the dict that it may become */
    unsigned traits;
    bool in_slots; /* it may be such a table */
    bool reverse;
    bool started;
    uint64_t used_in; /* the transaction */
    size_t mark;      /* what has been lent above this was lent during the current step */

    struct buffer from; /* of a collection: the subkeys still to visit */
    struct buffer to;
    struct buffer place; /* the subkey of the current entry; before the first step, the one to resume after */
    int64_t repeats;     /* of a bag: how many more times the current element comes */
    struct buffer fixed; /* of an index: the sort key of the paths that GEM_EQUAL has fixed */
    struct index_path paths[GEM_INDEX_PART_LIMIT];
    int path_count;
    int paths_fixed;
    struct read_ahead *ahead; /* from its second step on */
    struct record *opened;    /* of an object: its record when the scan began, and the names still to visit */
    struct reader names;

    struct record *record; /* of the current entry */
    gem_value key;
    gem_value value;
    struct record *key_record; /* holds the key, once it has been asked for */
};

/* Raises unless the handle is of an open cursor of this session. */
struct cursor *cursor_of(struct transaction *transaction, const gem_cursor *handle);

/* The same, and raises unless it is at an entry. */
struct cursor *cursor_at_entry(struct transaction *transaction, const gem_cursor *handle);

/*
 * For a binding: gem_next, gem_cursor_key and gem_cursor_value in one, passing over entries that hold C's
 * nil. Strings last until the next call of the library, and a key may have no NUL after it.
 */
bool cursor_step(gem_cursor *cursor, gem_value *key, gem_value *value);

/* Narrow what is left to visit. */
void cursor_narrow_from(struct cursor *cursor, struct key key);
void cursor_narrow_to(struct cursor *cursor, struct key key);

#endif

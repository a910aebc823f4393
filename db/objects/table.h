/*
 * Tables: Lua's, and JSON's objects and arrays. A table takes any key, whatever it held at first. It starts
 * as the kind that stores its first contents best: a few named fields as an object, a sequence as an array,
 * anything else as a dict. When it is given a key that its kind cannot hold, it becomes a dict for good.
 */
#ifndef DB_OBJECTS_TABLE_H
#define DB_OBJECTS_TABLE_H

#include "db/objects/header.h"

#define TABLE_CLASS "Object" /* of a table with string keys only */

enum {
    TABLE_SLOT_LIMIT = 64 /* an object is searched and rewritten whole, so a table with more is a dict */
};

/* For a binding. Each of these works in the current session, and may raise as the public functions do. */

struct header object_header(gem_object *object);

/* What a script finds under a key. Its strings last until the next call of the library. */
struct member {
    struct header header;
    gem_value value;
    const char *class_name; /* if the value is nil and the object is of a class; otherwise NULL */
};

/*
 * Looks up any value as a key. An array's elements count from 1. As in a table, a key that cannot be there
 * gives nil, and so does any key of a kind that has none.
 */
void object_member(gem_object *object, const gem_value *key, struct member *member);

/* The kind has any traits added to it. Only an object has a class. */
gem_object *object_new(unsigned kind, const char *class_name);

struct contents {
    size_t count;
    const gem_value *keys; /* in a dict's order; NULL for an array */
    const gem_value *values;
    int64_t length;        /* of a table that is a dict */
    gem_object *outermost; /* of those being filled together. It is no part of one that refers back to it */
};

/* Gives an object that object_new has just made all its contents, at a cost that grows only with them. */
void object_fill(gem_object *object, const struct contents *contents);

/* Both of those in one write, for an object with slots that refers to no other new one. */
gem_object *object_make(unsigned kind, const char *class_name, const struct contents *contents);

/*
 * What a table holds now: GEM_ARRAY for the keys from 1 to some number, GEM_OBJECT for string keys only, and
 * otherwise GEM_DICT. Of any other object, its kind.
 */
gem_kind object_shape(gem_object *object);

/* Lua's # of a table: a key that is there and whose successor is not, or 0. */
int64_t table_length(gem_object *table);

/* Makes a table a dict. */
void table_spread(gem_object *table);

/* For db/objects, and what writes objects out. */

struct found;

/* Whether it has named fields, as opposed to elements: an object, or a table with string keys only. */
bool is_record(const struct found *found, bool asserted);

/* Makes a table a dict if it is an object that has no room for that key, and looks it up again. */
void table_make_room(struct found *table, gem_value key);

/* Call it after a key has come into or gone from a table that is a dict. */
void table_note_key(const struct found *table, gem_value key);

#endif

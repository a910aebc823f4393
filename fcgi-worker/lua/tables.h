/*
 * The three sorts of table. A plain one holds its contents. A sealed one (seal.h) has them in another table,
 * and a proxy (proxy.h) in the repository; each of those two holds only a mark, under a key that no script
 * can name.
 */
#ifndef FCGI_WORKER_LUA_TABLES_H
#define FCGI_WORKER_LUA_TABLES_H

#include "fcgi-worker/lua/vm.h"

/* Under this key a proxy has its object's id, and a sealed table its contents. */
extern const char table_mark;

/* Pushes the table that holds a plain or sealed table's contents, and returns its index. */
int contents_push(lua_State *L, int index);

/* How many keys such a table has. */
size_t contents_count(lua_State *L, int contents);

/* Whether the value on top is that one. */
bool top_is(lua_State *L, enum kept which);

/* Pushes the metatable that a script gave a plain or sealed table; or nothing, and returns false. */
bool own_metatable_push(lua_State *L, int index);

/* Moves every key of a plain table to another, or with 0 to nowhere. */
void table_move_all(lua_State *L, int from, int to);

/* Copies the keys that begin with two underscores. */
void table_copy_metamethods(lua_State *L, int from, int to);

/* Marks the plain table on top as a JSON array, which it then is even when empty. */
void table_mark_as_list(lua_State *L);

/* What a plain or sealed table holds, as object_shape says it of a persistent one. */
struct shape {
    gem_kind kind;
    unsigned traits; /* TRAIT_TABLE unless it was declared an array, a dict or of a class; TRAIT_LIST */
    const char *class_name; /* of an object. It lasts as long as the table's metatable */
    lua_Integer count;      /* of its keys */
    lua_Integer length;     /* its highest positive integer key */
    bool has_foreign_metatable;
    bool is_sealed;
    const char *fault; /* NULL, or what sort of table it is that cannot be one */
};

struct shape shape_of(lua_State *L, int index);

enum {
    FIELD_LIMIT = 16
};

/* The contents of a table that has only a few keys, all strings, in a dict's order. */
struct fields {
    size_t count;
    struct field {
        const char *name; /* not checked to be UTF-8 */
        size_t size;
        int value; /* its index on the stack */
    } each[FIELD_LIMIT];
};

/*
 * Reads such contents in one pass, and leaves their keys and values on the stack. For any other contents, or
 * none, it pushes nothing and returns false.
 */
bool fields_push(lua_State *L, int contents, struct fields *fields);

/* shape_of, for a table whose contents fields_push has read. */
struct shape shape_of_fields(lua_State *L, int index, int contents, const struct fields *fields);

/* A table's keys as a dict would order them: integers, then strings. Strings are not checked to be UTF-8. */
struct members {
    size_t count;
    gem_value *keys;
    gem_value few[16];
};

/* Pushes what holds the keys. False if one is of another type. The table must not change while they are used.
 */
bool members_list(lua_State *L, int contents, struct members *members);
int members_push_value(lua_State *L, int contents, gem_value key);

/* Orders two such keys. */
int keys_compare(gem_value left, gem_value right);

#endif

/* Plain copies of tables and of persistent objects. */
#ifndef FCGI_WORKER_LUA_COPY_H
#define FCGI_WORKER_LUA_COPY_H

#include "fcgi-worker/lua/vm.h"

/*
 * Pushes a copy of a value and of all that it leads to, with the same sharing, cycles and classes. A counter
 * becomes its value, and a queue, a bag or an index an array.
 */
void copy_push(lua_State *L, int index);

/* The same, and it makes each new table a key of the table at the index `noted`. */
void copy_push_noting(lua_State *L, int index, int noted);

/* gem.copy: the same, but a reply treats the copies' fields as the stored ones that they were. */
void copy_push_for_script(lua_State *L, int index);

/* Whether a plain table is such a copy of an object that had a field named as a secret, or of a record. */
bool copy_has_secrets(lua_State *L, int index);

/* Whether it is such a copy of a record, and has that field. If so, *is_private is set. */
bool copy_has_field(lua_State *L, int index, gem_value name, bool *is_private);

/* Pushes a copy of an object and of its parts. References to other objects stay references. */
void copy_push_with_parts(lua_State *L, gem_object *object);

#endif

/* Remembers the tables that a transaction has made persistent, so that none is left a proxy to nothing. */
#ifndef FCGI_WORKER_LUA_UNDO_H
#define FCGI_WORKER_LUA_UNDO_H

#include "fcgi-worker/lua/vm.h"

/* Empties a table that is about to become a proxy. */
void undo_empty(lua_State *L, int table);

/*
 * A table whose object goes with its transaction becomes plain again. After an abort, undo_abort gives those
 * that were stored above that level the contents that they were stored with; -1 is every level.
 */
void undo_abort(lua_State *L, int level);

/* Around a call that middleware may outlive, though the call's writes are undone. The first gives the mark.
 */
lua_Integer undo_open_savepoint(lua_State *L);
void undo_close_savepoint(lua_State *L, lua_Integer mark, bool undone);

/* After a nested commit, to that level; and after a sub-transaction, whose objects stay in its continuation.
 */
void undo_merge(lua_State *L, int level);
void undo_drop(lua_State *L, int level);

/* Around an outermost commit, for tables that nothing persistent leads to any more. */
void undo_before_commit(lua_State *L);
void undo_after_commit(lua_State *L);

/* Leaves every table as it is. It allocates nothing. */
void undo_forget(lua_State *L, struct undo *undo);

#endif

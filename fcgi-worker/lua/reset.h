/*
 * Puts back, as an attempt ends, the changes that sealing (seal.h) could not refuse or chose to allow. What
 * Lua assigns without asking a metamethod is *watched*, which costs a comparison in every attempt. The rest
 * is *saved* as it is first changed, which costs nothing until then.
 */
#ifndef FCGI_WORKER_LUA_RESET_H
#define FCGI_WORKER_LUA_RESET_H

#include "fcgi-worker/lua/vm.h"

#define STATE_HINT "keep it in a local of the handler, in gem.root, or in gem.cache"
#define LIBRARY_HINT STATE_HINT "; or, if it is a library's, move the library into the folder vendor"

/* Whether a change fails the attempt. It is undone either way. */
enum tolerance {
    TOLERATE_NOTHING,
    TOLERATE_CACHING, /* but not a number that changes: a counter that was reset in silence would repeat */
    TOLERATE_ALL
};

/* The indexes are absolute, here and below. Both last for this attempt, unless reset_keep_watches follows. */
void reset_watch_upvalue(lua_State *L, int function, int number, enum tolerance tolerance);
void reset_watch_field(lua_State *L, int table, int key, enum tolerance tolerance);
void reset_keep_watches(lua_State *L);

/* Call these before a plain table's field, or any part of the table, is changed. */
void reset_save_field(lua_State *L, int table, int key, enum tolerance tolerance);
void reset_save_table(lua_State *L, int table);

/* Whether this attempt has saved that field, so that it will be put back. */
bool reset_is_saved(lua_State *L, int table, const char *name);

/* Puts back a table's saved fields now. */
void reset_table(lua_State *L, int table);

/*
 * For changes that are to last. The first pushes what the watched places hold. The second takes that, and
 * makes what has changed since the value to go back to. It adds each such value to a list.
 */
void reset_push_present(lua_State *L);
void reset_accept_changes(lua_State *L, int earlier, int accepted);

/* Logs that a library's change to something is undone. source is the name of its chunk. */
void reset_warn(const char *source, int line, const char *what);

/* Returns false, with a complaint, if there was a change that is not tolerated. */
bool reset_all(struct vm *vm, gem_exception *complaint);

#endif

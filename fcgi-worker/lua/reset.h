/*
 * Keeps an attempt's changes to shared things to itself: those that sealing (seal.h) could not refuse, or
 * chose to allow. They are undone when the attempt ends. While it is suspended they are taken out, and they
 * are made again before it goes on.
 *
 * A place whose assignment can be intercepted is *saved* as it is first changed, which costs nothing until
 * then. The others are *watched* (watches.h).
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

/*
 * Call these before changing a plain table's field, any part of the table, or the bytes of a userdata. The
 * indexes are absolute.
 */
void reset_save_field(lua_State *L, int table, int key, enum tolerance tolerance);
void reset_save_table(lua_State *L, int table);
void reset_save_bytes(lua_State *L, int userdata);

/* Whether this attempt has saved that field, so that it will be put back. */
bool reset_is_saved(lua_State *L, int table, const char *name);

/* Puts back a table's saved fields now. */
void reset_table(lua_State *L, int table);

/* Logs that a library's change to something is undone. source is the name of its chunk. */
void reset_warn(const char *source, int line, const char *what);

/* Puts everything back. Returns false, with a complaint, if there was a change that is not tolerated. */
bool reset_all(struct vm *vm, gem_exception *complaint);

/* Take the present run's changes out, and make them again. Like reset_all, they cannot run a finalizer. */
void reset_suspend(lua_State *L);
void reset_resume(lua_State *L);

/* The rest is for watches.c. */

struct verdict {
    gem_exception *complaint;
    bool clean;
};

/* Judges a change. The present value and the old one are on top. what is "local" or "field". */
void verdict_add(struct verdict *verdict, lua_State *L, enum tolerance tolerance, const char *what,
                 const char *name);

/* Unlike ~=, it takes NaN to be the same as NaN. */
static inline bool top_two_differ(lua_State *L)
{
    return !lua_rawequal(L, -1, -2) && (lua_rawequal(L, -1, -1) || lua_rawequal(L, -2, -2));
}

/* Replace a nil on top with a mark that a table can hold, and that mark with nil. */
void top_wrap_nil(lua_State *L);
void top_unwrap_nil(lua_State *L);

#endif

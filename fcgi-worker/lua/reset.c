/* Keeps the list of watched places, and the old values of this attempt's saved ones. */
#include "fcgi-worker/lua/reset.h"

#include <stdio.h>

/* A watch is this many items of the list KEPT_WATCHED. */
enum {
    WATCH_OWNER = 1, /* a function or a table */
    WATCH_KEY,       /* for a function, the number of an upvalue */
    WATCH_VALUE,
    WATCH_TOLERANCE,
    WATCH_WARNED,
    WATCH_SIZE = WATCH_WARNED
};

/* In the registry: for each table that has been saved, a table of its old values. Or nil. */
static const char saved_key;

/* Among a table's old values: how it is to be judged; that it had no other keys; and an old value of nil. */
static const char tolerance_key, whole_key, was_nil;

struct verdict {
    gem_exception *complaint;
    bool clean;
};

/* Pops the key and the value. */
static void add_watch(lua_State *L, int owner, enum tolerance tolerance)
{
    lua_Integer base = vm_of(L)->watched * WATCH_SIZE;

    kept_push(L, KEPT_WATCHED);
    lua_insert(L, -3);
    lua_rawseti(L, -3, base + WATCH_VALUE);
    lua_rawseti(L, -2, base + WATCH_KEY);
    lua_pushvalue(L, owner);
    lua_rawseti(L, -2, base + WATCH_OWNER);
    lua_pushinteger(L, tolerance);
    lua_rawseti(L, -2, base + WATCH_TOLERANCE);
    lua_pushboolean(L, false);
    lua_rawseti(L, -2, base + WATCH_WARNED);
    lua_pop(L, 1);
    vm_of(L)->watched++;
}

void reset_watch_upvalue(lua_State *L, int function, int number, enum tolerance tolerance)
{
    lua_pushinteger(L, number);
    lua_getupvalue(L, function, number);
    add_watch(L, function, tolerance);
}

void reset_watch_field(lua_State *L, int table, int key, enum tolerance tolerance)
{
    lua_pushvalue(L, key);
    lua_pushvalue(L, key);
    lua_rawget(L, table);
    add_watch(L, table, tolerance);
}

void reset_keep_watches(lua_State *L)
{
    vm_of(L)->watched_for_good = vm_of(L)->watched;
}

/* Pushes a table's old values, and returns their index. */
static int push_old_values(lua_State *L, int table, enum tolerance tolerance)
{
    if (lua_rawgetp(L, LUA_REGISTRYINDEX, &saved_key) == LUA_TNIL) {
        lua_newtable(L);
        lua_copy(L, -1, -2);
        lua_rawsetp(L, LUA_REGISTRYINDEX, &saved_key);
    }
    lua_pushvalue(L, table);
    if (lua_rawget(L, -2) == LUA_TNIL) {
        lua_newtable(L);
        lua_replace(L, -2);
        lua_pushinteger(L, tolerance);
        lua_rawsetp(L, -2, &tolerance_key);
        lua_pushvalue(L, table);
        lua_pushvalue(L, -2);
        lua_rawset(L, -4);
    }
    lua_remove(L, -2);
    return lua_gettop(L);
}

static void save(lua_State *L, int table, int key, int old)
{
    lua_pushvalue(L, key);
    if (lua_rawget(L, old) == LUA_TNIL) {
        lua_pushvalue(L, key);
        lua_pushvalue(L, key);
        if (lua_rawget(L, table) == LUA_TNIL) {
            lua_pop(L, 1);
            lua_pushlightuserdata(L, (void *)&was_nil);
        }
        lua_rawset(L, old);
    }
    lua_pop(L, 1);
}

void reset_save_field(lua_State *L, int table, int key, enum tolerance tolerance)
{
    save(L, table, key, push_old_values(L, table, tolerance));
    lua_pop(L, 1);
}

bool reset_is_saved(lua_State *L, int table, const char *name)
{
    int top = lua_gettop(L);
    bool saved = lua_rawgetp(L, LUA_REGISTRYINDEX, &saved_key) != LUA_TNIL;

    lua_pushvalue(L, table);
    saved = saved && lua_rawget(L, -2) != LUA_TNIL && lua_getfield(L, -1, name) != LUA_TNIL;
    lua_settop(L, top);
    return saved;
}

void reset_save_table(lua_State *L, int table)
{
    int old = push_old_values(L, table, TOLERATE_ALL);

    if (lua_rawgetp(L, old, &whole_key) == LUA_TNIL) {
        for (lua_pushnil(L); lua_next(L, table); lua_pop(L, 1))
            save(L, table, lua_gettop(L) - 1, old);
        if (!lua_getmetatable(L, table))
            lua_pushboolean(L, false);
        lua_rawsetp(L, old, &whole_key);
    }
    lua_settop(L, old - 1);
}

/* The present value and the old one are on top. NaN differs from itself. */
static bool has_changed(lua_State *L)
{
    return !lua_rawequal(L, -1, -2) && (lua_rawequal(L, -1, -1) || lua_rawequal(L, -2, -2));
}

/* The same two are on top. */
static void judge(lua_State *L, enum tolerance tolerance, const char *what, const char *name,
                  struct verdict *verdict)
{
    bool counts = lua_type(L, -1) == LUA_TNUMBER && lua_type(L, -2) == LUA_TNUMBER;

    if (tolerance == TOLERATE_ALL || (tolerance == TOLERATE_CACHING && !counts))
        return;
    *verdict->complaint = tolerance == TOLERATE_NOTHING
                              ? (gem_exception){.class_name = GEM_USAGE_ERROR, .hint = STATE_HINT}
                              : (gem_exception){.class_name = GEM_USAGE_ERROR, .hint = LIBRARY_HINT};
    snprintf(verdict->complaint->message, sizeof verdict->complaint->message,
             "cannot assign the %s %.80s, which outlives this attempt", what, name);
    verdict->clean = false;
}

static const char *name_of_key(lua_State *L, int key)
{
    return lua_type(L, key) == LUA_TSTRING ? lua_tostring(L, key) : "of a table";
}

/* Pushes a watch's owner, its key and its present value. Returns the name, if it is an upvalue's. */
static const char *push_watched(lua_State *L, int list, lua_Integer base)
{
    bool is_field = lua_rawgeti(L, list, base + WATCH_OWNER) == LUA_TTABLE;

    lua_rawgeti(L, list, base + WATCH_KEY);
    if (!is_field)
        return lua_getupvalue(L, -2, (int)lua_tointeger(L, -1));
    lua_pushvalue(L, -1);
    lua_rawget(L, -3);
    return NULL;
}

static enum tolerance tolerance_at(lua_State *L, int list, lua_Integer base)
{
    lua_rawgeti(L, list, base + WATCH_TOLERANCE);

    enum tolerance tolerance = (enum tolerance)lua_tointeger(L, -1);
    lua_pop(L, 1);
    return tolerance;
}

void reset_push_present(lua_State *L)
{
    int present = lua_gettop(L) + 1;

    lua_newtable(L);
    lua_pushinteger(L, vm_of(L)->watched);
    lua_setfield(L, present, "count");
    kept_push(L, KEPT_WATCHED);
    for (lua_Integer at = 0; at < vm_of(L)->watched; at++, lua_pop(L, 2)) {
        push_watched(L, present + 1, at * WATCH_SIZE);
        lua_rawseti(L, present, at + 1);
    }
    lua_pop(L, 1);
}

void reset_accept_changes(lua_State *L, int earlier, int accepted)
{
    int list = lua_gettop(L) + 2;

    lua_getfield(L, earlier, "count");
    kept_push(L, KEPT_WATCHED);
    for (lua_Integer at = 0; at < lua_tointeger(L, list - 1); at++, lua_settop(L, list)) {
        push_watched(L, list, at * WATCH_SIZE);
        lua_rawgeti(L, earlier, at + 1);
        if (!has_changed(L) || tolerance_at(L, list, at * WATCH_SIZE) == TOLERATE_NOTHING)
            continue;
        lua_pop(L, 1);
        lua_pushvalue(L, -1);
        lua_rawseti(L, accepted, (lua_Integer)lua_rawlen(L, accepted) + 1);
        lua_rawseti(L, list, at * WATCH_SIZE + WATCH_VALUE);
    }
    lua_pop(L, 2);
}

void reset_warn(const char *source, int line, const char *what)
{
    gem_log(
        GEM_LOG_WARNING,
        "%s:%d: a change to %s is undone when its handler ends. That does no harm to a cache. Keep what must "
        "last in gem.root or gem.cache; a library in the folder vendor keeps its state",
        source + (source[0] == '@'), line, what);
}

/* Lua does not say where a local was assigned, so the line is that of a function which uses it. */
static void warn_once(lua_State *L, int list, lua_Integer base, const char *upvalue)
{
    char what[128];
    lua_Debug about;

    lua_rawgeti(L, list, base + WATCH_WARNED);

    bool warned = lua_toboolean(L, -1);
    lua_pop(L, 1);
    if (warned)
        return;
    lua_pushboolean(L, true);
    lua_rawseti(L, list, base + WATCH_WARNED);
    lua_rawgeti(L, list, base + WATCH_OWNER);
    lua_getinfo(L, ">S", &about);
    snprintf(what, sizeof what, "the local %.80s", upvalue);
    reset_warn(about.source, about.linedefined, what);
}

static void reset_watched(lua_State *L, int list, lua_Integer base, struct verdict *verdict)
{
    int owner = list + 1;
    int key = list + 2;
    int now = list + 3;
    const char *upvalue = push_watched(L, list, base);
    bool is_field = upvalue == NULL;

    lua_rawgeti(L, list, base + WATCH_VALUE);
    if (has_changed(L)) {
        /* A constructor's `self.__index = self` carries nothing. */
        enum tolerance tolerance =
            is_field && lua_rawequal(L, now, owner) ? TOLERATE_ALL : tolerance_at(L, list, base);
        judge(L, tolerance, is_field ? "field" : "local", is_field ? name_of_key(L, key) : upvalue, verdict);
        if (!is_field && verdict->clean)
            warn_once(L, list, base, upvalue);
        lua_remove(L, now);
        if (is_field)
            lua_rawset(L, owner);
        else
            lua_setupvalue(L, owner, (int)lua_tointeger(L, key));
    }
    lua_settop(L, list);
}

static void remove_new_keys(lua_State *L, int table, int old)
{
    for (lua_pushnil(L); lua_next(L, table); lua_pop(L, 2)) {
        lua_pushvalue(L, -2);
        if (lua_rawget(L, old) == LUA_TNIL) {
            lua_pushvalue(L, -3);
            lua_pushnil(L);
            lua_rawset(L, table);
        }
    }
}

static void reset_saved(lua_State *L, int table, int old, struct verdict *verdict)
{
    int key = old + 1;

    lua_rawgetp(L, old, &tolerance_key);

    enum tolerance tolerance = (enum tolerance)lua_tointeger(L, -1);
    if (lua_rawgetp(L, old, &whole_key) != LUA_TNIL) {
        if (!lua_istable(L, -1))
            lua_pushnil(L);
        lua_setmetatable(L, table);
        remove_new_keys(L, table, old);
    }
    lua_settop(L, old);
    for (lua_pushnil(L); lua_next(L, old); lua_settop(L, key)) {
        if (lua_touserdata(L, key) == &tolerance_key || lua_touserdata(L, key) == &whole_key)
            continue;
        lua_pushvalue(L, key);
        lua_pushvalue(L, key);
        lua_rawget(L, table);
        if (lua_touserdata(L, key + 1) == &was_nil)
            lua_pushnil(L);
        else
            lua_pushvalue(L, key + 1);
        if (!has_changed(L))
            continue;
        judge(L, tolerance, "field", name_of_key(L, key), verdict);
        lua_remove(L, -2);
        lua_rawset(L, table);
    }
}

void reset_table(lua_State *L, int table)
{
    gem_exception unheard;
    int old = push_old_values(L, table, TOLERATE_ALL);

    reset_saved(L, table, old, &(struct verdict){&unheard, true});
    lua_pop(L, 1);
}

bool reset_all(struct vm *vm, gem_exception *complaint)
{
    lua_State *L = vm->main;
    struct verdict verdict = {complaint, true};
    int list = lua_gettop(L) + 1;

    if (lua_rawgetp(L, LUA_REGISTRYINDEX, &saved_key) != LUA_TNIL) {
        for (lua_pushnil(L); lua_next(L, list); lua_pop(L, 1))
            reset_saved(L, list + 1, list + 2, &verdict);
        lua_pushnil(L);
        lua_rawsetp(L, LUA_REGISTRYINDEX, &saved_key);
    }
    lua_pop(L, 1);
    kept_push(L, KEPT_WATCHED);
    for (lua_Integer base = 0; base < vm->watched * WATCH_SIZE; base += WATCH_SIZE)
        reset_watched(L, list, base, &verdict);
    for (lua_Integer at = vm->watched * WATCH_SIZE; at > vm->watched_for_good * WATCH_SIZE; at--) {
        lua_pushnil(L);
        lua_rawseti(L, list, at);
    }
    vm->watched = vm->watched_for_good;
    lua_pop(L, 1);
    return verdict.clean;
}

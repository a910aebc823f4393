/*
 * Keeps the saved values. OWN_SAVED has, for each table that the run has changed, a table of the *other*
 * values of its fields: the old ones while the run is going, and the run's own while it is suspended. For a
 * userdata it has one with the other bytes.
 */
#include "fcgi-worker/lua/reset.h"

#include <stdio.h>

#include "fcgi-worker/lua/traversal.h"
#include "fcgi-worker/lua/watches.h"

/* Among a table's other values: how changes are judged; and, if all of it was saved, its metatable or false.
 */
static const char tolerance_key, whole_key;

static const char nil_mark;

void top_wrap_nil(lua_State *L)
{
    if (lua_isnil(L, -1)) {
        lua_pop(L, 1);
        lua_pushlightuserdata(L, (void *)&nil_mark);
    }
}

void top_unwrap_nil(lua_State *L)
{
    if (lua_touserdata(L, -1) == &nil_mark) {
        lua_pop(L, 1);
        lua_pushnil(L);
    }
}

/* Pushes OWN_SAVED, and what it has for a table or userdata. False if that is nil. */
static bool find_saved(lua_State *L, int index)
{
    own_push_table(L, OWN_SAVED);
    run_of(L)->has_saved = true;
    lua_pushvalue(L, index);
    return lua_rawget(L, -2) != LUA_TNIL;
}

/* After find_saved: replaces its nil with the value on top, which it also stores. */
static void add_saved(lua_State *L, int index)
{
    lua_replace(L, -2);
    lua_pushvalue(L, index);
    lua_pushvalue(L, -2);
    lua_rawset(L, -4);
}

/* Pushes a table's other values, and returns their index. */
static int push_others(lua_State *L, int table, enum tolerance tolerance)
{
    if (!find_saved(L, table)) {
        lua_newtable(L);
        lua_pushinteger(L, tolerance);
        lua_rawsetp(L, -2, &tolerance_key);
        add_saved(L, table);
    }
    lua_remove(L, -2);
    return lua_gettop(L);
}

static void save(lua_State *L, int table, int key, int others)
{
    lua_pushvalue(L, key);
    if (lua_rawget(L, others) == LUA_TNIL) {
        lua_pushvalue(L, key);
        lua_pushvalue(L, key);
        lua_rawget(L, table);
        top_wrap_nil(L);
        lua_rawset(L, others);
    }
    lua_pop(L, 1);
}

static void save_every_field(lua_State *L, int table, int others)
{
    for (lua_pushnil(L); lua_next(L, table); lua_pop(L, 1))
        save(L, table, lua_gettop(L) - 1, others);
}

static void push_metatable_or_false(lua_State *L, int table)
{
    if (!lua_getmetatable(L, table))
        lua_pushboolean(L, false);
}

static bool is_saved_whole(lua_State *L, int others)
{
    bool whole = lua_rawgetp(L, others, &whole_key) != LUA_TNIL;

    lua_pop(L, 1);
    return whole;
}

void reset_save_field(lua_State *L, int table, int key, enum tolerance tolerance)
{
    save(L, table, key, push_others(L, table, tolerance));
    lua_pop(L, 1);
}

void reset_save_table(lua_State *L, int table)
{
    int others = push_others(L, table, TOLERATE_ALL);

    if (!is_saved_whole(L, others)) {
        save_every_field(L, table, others);
        push_metatable_or_false(L, table);
        lua_rawsetp(L, others, &whole_key);
    }
    lua_pop(L, 1);
}

void reset_save_bytes(lua_State *L, int userdata)
{
    size_t size = lua_rawlen(L, userdata);

    if (!find_saved(L, userdata)) {
        void *copy = lua_newuserdatauv(L, size, 0);
        memcpy(copy, lua_touserdata(L, userdata), size);
        add_saved(L, userdata);
    }
    lua_pop(L, 2);
}

bool reset_is_saved(lua_State *L, int table, const char *name)
{
    int top = lua_gettop(L);
    bool saved = run_of(L)->has_saved && find_saved(L, table) && lua_getfield(L, -1, name) != LUA_TNIL;

    lua_settop(L, top);
    return saved;
}

void verdict_add(struct verdict *verdict, lua_State *L, enum tolerance tolerance, const char *what,
                 const char *name)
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

void reset_warn(const char *source, int line, const char *what)
{
    gem_log(
        GEM_LOG_WARNING,
        "%s:%d: a change to %s is undone when its handler ends. That does no harm to a cache. Keep what must "
        "last in gem.root or gem.cache; a library in the folder vendor keeps its state",
        source + (source[0] == '@'), line, what);
}

/* For a table that was saved whole: a key that was not saved is one that the run added. */
static void note_added_keys(lua_State *L, int table, int others)
{
    int key = lua_gettop(L) + 1;

    for (lua_pushnil(L); lua_next(L, table); lua_settop(L, key)) {
        lua_pushvalue(L, key);
        if (lua_rawget(L, others) != LUA_TNIL)
            continue;
        lua_pushvalue(L, key);
        lua_pushlightuserdata(L, (void *)&nil_mark);
        lua_rawset(L, others);
    }
}

static void exchange_metatable(lua_State *L, int table, int others)
{
    push_metatable_or_false(L, table);
    if (lua_rawgetp(L, others, &whole_key) != LUA_TTABLE) {
        lua_pop(L, 1);
        lua_pushnil(L);
    }
    lua_setmetatable(L, table);
    lua_rawsetp(L, others, &whole_key);
}

/* verdict may be NULL. */
static void exchange_fields(lua_State *L, int table, int others, struct verdict *verdict)
{
    int key = lua_gettop(L) + 1;
    int other = key + 1;
    int present = key + 2;

    lua_rawgetp(L, others, &tolerance_key);

    enum tolerance tolerance = (enum tolerance)lua_tointeger(L, -1);
    lua_pop(L, 1);
    for (lua_pushnil(L); lua_next(L, others); lua_settop(L, key)) {
        if (lua_touserdata(L, key) == &tolerance_key || lua_touserdata(L, key) == &whole_key)
            continue;
        top_unwrap_nil(L);
        lua_pushvalue(L, key);
        lua_rawget(L, table);
        if (!top_two_differ(L))
            continue;
        if (verdict != NULL)
            verdict_add(verdict, L, tolerance, "field",
                        lua_type(L, key) == LUA_TSTRING ? lua_tostring(L, key) : "of a table");
        lua_pushvalue(L, key);
        lua_pushvalue(L, other);
        traversal_restore(L, table);
        lua_pushvalue(L, key);
        lua_pushvalue(L, present);
        top_wrap_nil(L);
        lua_rawset(L, others);
    }
}

static void exchange_bytes(uint8_t *one, uint8_t *other, size_t size)
{
    for (size_t i = 0; i < size; i++) {
        uint8_t byte = one[i];
        one[i] = other[i];
        other[i] = byte;
    }
}

enum direction {
    TAKING_OUT,
    PUTTING_IN
};

static void exchange(lua_State *L, int place, int others, enum direction direction, struct verdict *verdict)
{
    if (!lua_istable(L, place)) {
        exchange_bytes(lua_touserdata(L, place), lua_touserdata(L, others), lua_rawlen(L, place));
        return;
    }
    if (is_saved_whole(L, others)) {
        /* A module that loaded during the suspension may have added keys, which are to stay. */
        if (direction == PUTTING_IN)
            save_every_field(L, place, others);
        else
            note_added_keys(L, place, others);
        exchange_metatable(L, place, others);
    }
    exchange_fields(L, place, others, verdict);
}

static void exchange_all(lua_State *L, enum direction direction, struct verdict *verdict)
{
    if (!run_of(L)->has_saved)
        return;

    int saved = lua_gettop(L) + 1;
    own_push(L, OWN_SAVED);
    for (lua_pushnil(L); lua_next(L, saved); lua_pop(L, 1))
        exchange(L, saved + 1, saved + 2, direction, verdict);
    lua_pop(L, 1);
}

void reset_table(lua_State *L, int table)
{
    int saved = lua_gettop(L) + 1;

    if (find_saved(L, table)) {
        exchange(L, table, saved + 1, TAKING_OUT, NULL);
        lua_pushvalue(L, table);
        lua_pushnil(L);
        lua_rawset(L, saved);
    }
    lua_settop(L, saved - 1);
}

bool reset_all(struct vm *vm, gem_exception *complaint)
{
    struct verdict verdict = {complaint, true};

    if (vm->run->has_saved) {
        exchange_all(vm->main, TAKING_OUT, &verdict);
        own_clear(vm->main, OWN_SAVED);
        vm->run->has_saved = false;
    }
    watches_reset(vm->main, &verdict);
    return verdict.clean;
}

/* A metatable's field may be both saved and watched, so these two go in opposite orders. */
void reset_suspend(lua_State *L)
{
    exchange_all(L, TAKING_OUT, NULL);
    watches_suspend(L);
}

void reset_resume(lua_State *L)
{
    watches_resume(L);
    exchange_all(L, PUTTING_IN, NULL);
}

/*
 * Lua asks a metatable only about keys that a table lacks, so a sealed table's contents move to another one.
 * Assigning an upvalue asks nothing at all, so those are compared after each handler.
 */
#include "fcgi-worker/lua/seal.h"

#include <stdio.h>

#include "fcgi-worker/lua/modules.h"
#include "fcgi-worker/lua/proxy.h"
#include "fcgi-worker/lua/tables.h"

#define HINT "keep it in a local of the handler, in gem.root, or in gem.cache"

enum sealing {
    SEAL_EVERYTHING,
    SEAL_TABLES,
    SEAL_CACHE
};

enum {
    WATCH_FUNCTION = 1,
    WATCH_NUMBER,
    WATCH_VALUE,
    WATCH_SIZE = WATCH_VALUE
};

struct walk {
    lua_State *L;
    enum sealing sealing;
    int list; /* what has been found, in order, and as keys */
    lua_Integer found;
};

static int set_in_cache(lua_State *L);

bool seal_is_on(lua_State *L, int index)
{
    bool sealed = lua_rawgetp(L, index, &table_mark) == LUA_TTABLE;

    lua_pop(L, 1);
    return sealed;
}

bool seal_is_cache(lua_State *L, int index)
{
    if (luaL_getmetafield(L, index, "__newindex") == LUA_TNIL)
        return false;

    bool is_cache = lua_tocfunction(L, -1) == set_in_cache;
    lua_pop(L, 1);
    return is_cache;
}

static int raise_frozen(lua_State *L)
{
    const char *name = lua_type(L, 2) == LUA_TSTRING ? lua_tostring(L, 2) : NULL;

    lua_pushglobaltable(L);
    if (name != NULL && lua_rawequal(L, 1, -1))
        gem_raise_hint(GEM_USAGE_ERROR, HINT,
                       "cannot assign the global %.80s once the application has loaded", name);
    gem_raise_hint(GEM_USAGE_ERROR, HINT,
                   "cannot change %s%.80s%sa table that outlives this attempt, as those made at load do",
                   name != NULL ? "the field " : "", name != NULL ? name : "", name != NULL ? " of " : "");
}

/* A system module keeps its own state, in its own way. */
static bool is_own_function(lua_State *L, int function)
{
    lua_Debug about;

    if (lua_iscfunction(L, function))
        return false;
    lua_pushvalue(L, function);
    lua_getinfo(L, ">S", &about);
    kept_push(L, KEPT_OWN_FILES);

    bool own = about.source[0] != '@' || lua_getfield(L, -1, about.source) != LUA_TNIL;
    lua_settop(L, function);
    return own;
}

/* Whether the running function was called by a system module: one in Lua, or one in C that is being required.
 */
static bool is_called_by_system(lua_State *L)
{
    lua_Debug frame;

    for (int level = 1; lua_getstack(L, level, &frame); level++, lua_pop(L, 1)) {
        lua_getinfo(L, "f", &frame);
        if (!lua_iscfunction(L, -1) || lua_tocfunction(L, -1) == modules_require)
            return !is_own_function(L, lua_gettop(L));
    }
    return false;
}

/* `self.__index = self` in a constructor carries nothing from one attempt to the next. */
static bool is_making_class(lua_State *L)
{
    return lua_rawequal(L, 1, 3) && lua_type(L, 2) == LUA_TSTRING &&
           strcmp(lua_tostring(L, 2), "__index") == 0;
}

/* Stores the assignment that a __newindex was called for. */
static void assign_in(lua_State *L, int table)
{
    lua_pushvalue(L, 2);
    lua_pushvalue(L, 3);
    lua_rawset(L, table);
}

static int refuse_change(lua_State *L)
{
    lua_pushglobaltable(L);
    if (is_making_class(L))
        assign_in(L, 1);
    else if (!lua_rawequal(L, 1, -1) || !is_called_by_system(L))
        return vm_guarded(L, raise_frozen);
    assign_in(L, contents_push(L, 1));
    return 0;
}

/* Pops a value, which the table takes unless it has that field. */
static void offer_field(lua_State *L, int table, const char *name)
{
    bool has = lua_getfield(L, table, name) != LUA_TNIL;

    lua_pop(L, 1);
    if (has)
        lua_pop(L, 1);
    else
        lua_setfield(L, table, name);
}

static int return_one(lua_State *L, int status, lua_KContext context)
{
    (void)L;
    (void)status;
    (void)context;
    return 1;
}

/* Its upvalues are an __index function and its sealed table. Given the contents, it could change them. */
static int index_as_sealed(lua_State *L)
{
    lua_pushvalue(L, lua_upvalueindex(1));
    lua_pushvalue(L, lua_upvalueindex(2));
    lua_pushvalue(L, 2);
    lua_callk(L, 2, 1, 0, return_one);
    return 1;
}

/* Moves to the contents what the old metatable said of missing keys and of weak ones. */
static void hand_down(lua_State *L, int table, int metatable, int contents)
{
    lua_createtable(L, 0, 2);
    if (lua_getfield(L, metatable, "__index") == LUA_TFUNCTION) {
        lua_pushvalue(L, table);
        lua_pushcclosure(L, index_as_sealed, 2);
    }
    lua_setfield(L, -2, "__index");
    lua_getfield(L, metatable, "__mode");
    lua_setfield(L, -2, "__mode");
    lua_setmetatable(L, contents);
    lua_pushnil(L);
    lua_setfield(L, metatable, "__mode");
}

static void seal(lua_State *L, int table, lua_CFunction on_assignment)
{
    int contents = lua_gettop(L) + 1;
    int metatable = contents + 1;

    lua_newtable(L);
    lua_newtable(L);
    table_move_all(L, table, contents);
    /* If it is some table's metatable, Lua will look for these in the table itself. */
    if (on_assignment == refuse_change)
        table_copy_metamethods(L, contents, table);
    if (lua_getmetatable(L, table)) {
        table_copy_metamethods(L, contents_push(L, -1), metatable);
        lua_pop(L, 1);
        hand_down(L, table, metatable, contents);
        lua_rawsetp(L, metatable, &table_mark);
    }
    lua_pushboolean(L, false);
    lua_setfield(L, metatable, "__metatable");
    lua_pushcfunction(L, contents_pairs);
    offer_field(L, metatable, "__pairs");
    lua_pushcfunction(L, contents_length);
    offer_field(L, metatable, "__len");
    lua_pushcfunction(L, on_assignment);
    lua_setfield(L, metatable, "__newindex");
    lua_pushvalue(L, contents);
    lua_setfield(L, metatable, "__index");
    lua_setmetatable(L, table);
    lua_rawsetp(L, table, &table_mark);
}

static bool is_key_of(lua_State *L, int set, int value)
{
    lua_pushvalue(L, value);

    bool found = lua_rawget(L, set) != LUA_TNIL;
    lua_pop(L, 1);
    return found;
}

static bool is_to_seal(const struct walk *walk, int value)
{
    lua_State *L = walk->L;

    if (lua_isfunction(L, value))
        return walk->sealing == SEAL_EVERYTHING && is_own_function(L, value);
    if (!lua_istable(L, value) || seal_is_on(L, value))
        return false;
    if (proxy_object(L, value) != NULL && walk->sealing == SEAL_CACHE)
        gem_raise_hint(GEM_TYPE_ERROR, "keep gem.copy() of it, or its gem.id()",
                       "gem.cache cannot hold a persistent object, which may be gone after an abort");
    kept_push(L, KEPT_EXEMPT);

    bool wanted = proxy_object(L, value) == NULL && !is_key_of(L, value + 1, value);
    lua_pop(L, 1);
    return wanted;
}

/* Pops a value. */
static void find(struct walk *walk)
{
    lua_State *L = walk->L;
    int value = lua_gettop(L);

    if (is_to_seal(walk, value) && !is_key_of(L, walk->list, value)) {
        lua_pushvalue(L, value);
        lua_rawseti(L, walk->list, ++walk->found);
        lua_pushboolean(L, true);
        lua_rawset(L, walk->list);
    }
    lua_settop(L, value - 1);
}

struct dump_reader {
    uint8_t window[sizeof(uint32_t)];
    bool found;
};

/*
 * Looks for what might be the instruction SETUPVAL: opcode 10, with k and C zero. Other bytes that look like
 * one only cost a comparison.
 */
static int look_for_assignment(lua_State *L, const void *bytes, size_t size, void *data)
{
    struct dump_reader *reader = data;
    uint32_t instruction;

    (void)L;
    for (size_t at = 0; at < size && !reader->found; at++) {
        memmove(reader->window, reader->window + 1, sizeof reader->window - 1);
        reader->window[sizeof reader->window - 1] = ((const uint8_t *)bytes)[at];
        memcpy(&instruction, reader->window, sizeof instruction);
        reader->found = (instruction & 0xff00807f) == 10;
    }
    return reader->found;
}

static void watch(lua_State *L, int function, int number)
{
    lua_Integer base = vm_of(L)->watched * WATCH_SIZE;

    kept_push(L, KEPT_WATCHED);
    lua_pushvalue(L, function);
    lua_rawseti(L, -2, base + WATCH_FUNCTION);
    lua_pushinteger(L, number);
    lua_rawseti(L, -2, base + WATCH_NUMBER);
    lua_getupvalue(L, function, number);
    lua_rawseti(L, -2, base + WATCH_VALUE);
    lua_pop(L, 1);
    vm_of(L)->watched++;
}

static void look_in_function(struct walk *walk, int function)
{
    lua_State *L = walk->L;
    struct dump_reader reader = {0};

    lua_dump(L, look_for_assignment, &reader, true);
    for (int number = 1; lua_getupvalue(L, function, number) != NULL; number++) {
        find(walk);

        const void *variable = lua_upvalueid(L, function, number);
        if (lua_rawgetp(L, walk->list, variable) == LUA_TNIL && reader.found) {
            watch(L, function, number);
            lua_pushboolean(L, true);
            lua_rawsetp(L, walk->list, variable);
        }
        lua_pop(L, 1);
    }
}

static void look_in_table(struct walk *walk, int table)
{
    lua_State *L = walk->L;

    for (lua_pushnil(L); lua_next(L, table);) {
        find(walk);
        lua_pushvalue(L, -1);
        find(walk);
    }
    if (walk->sealing == SEAL_EVERYTHING && lua_getmetatable(L, table))
        find(walk);
}

/* Nothing is sealed until all has been looked at, so a value that is refused is left as it was. */
static void seal_from(lua_State *L, int index, enum sealing sealing)
{
    struct walk walk = {L, sealing, lua_gettop(L) + 1, 0};
    int each = walk.list + 1;

    if (!lua_istable(L, index) && !lua_isfunction(L, index))
        return;
    index = lua_absindex(L, index);
    luaL_checkstack(L, LUA_MINSTACK, NULL);
    lua_newtable(L);
    lua_pushvalue(L, index);
    find(&walk);
    for (lua_Integer at = 1; at <= walk.found; at++, lua_pop(L, 1)) {
        if (lua_rawgeti(L, walk.list, at) == LUA_TFUNCTION)
            look_in_function(&walk, each);
        else
            look_in_table(&walk, each);
    }
    for (lua_Integer at = 1; at <= walk.found; at++, lua_pop(L, 1)) {
        if (lua_rawgeti(L, walk.list, at) == LUA_TTABLE)
            seal(L, each, sealing == SEAL_CACHE ? set_in_cache : refuse_change);
    }
    lua_pop(L, 1);
}

void seal_freeze_for_attempt(lua_State *L, int index)
{
    seal_from(L, index, SEAL_EVERYTHING);
}

void seal_freeze(lua_State *L, int index)
{
    seal_freeze_for_attempt(L, index);
    vm_of(L)->watched_for_good = vm_of(L)->watched;
}

void seal_freeze_tables(lua_State *L, int index)
{
    seal_from(L, index, SEAL_TABLES);
}

static int keep_in_cache(lua_State *L)
{
    seal_from(L, 2, SEAL_CACHE);
    seal_from(L, 3, SEAL_CACHE);
    assign_in(L, contents_push(L, 1));
    return 0;
}

static int set_in_cache(lua_State *L)
{
    return vm_guarded(L, keep_in_cache);
}

bool seal_restore_upvalues(struct vm *vm, gem_exception *complaint)
{
    lua_State *L = vm->main;
    int watched = lua_gettop(L) + 1;
    int function = watched + 1;
    bool untouched = true;

    if (vm->watched == 0)
        return true;
    kept_push(L, KEPT_WATCHED);
    for (lua_Integer base = 0; base < vm->watched * WATCH_SIZE; base += WATCH_SIZE) {
        lua_rawgeti(L, watched, base + WATCH_FUNCTION);
        lua_rawgeti(L, watched, base + WATCH_NUMBER);

        int number = (int)lua_tointeger(L, -1);
        const char *name = lua_getupvalue(L, function, number);
        lua_rawgeti(L, watched, base + WATCH_VALUE);
        /* NaN differs from itself. */
        if (!lua_rawequal(L, -1, -2) && (lua_rawequal(L, -1, -1) || lua_rawequal(L, -2, -2))) {
            lua_setupvalue(L, function, number);
            *complaint = (gem_exception){.class_name = GEM_USAGE_ERROR, .hint = HINT};
            snprintf(complaint->message, sizeof complaint->message,
                     "cannot assign the local %.80s, which outlives this attempt", name);
            untouched = false;
        }
        lua_settop(L, watched);
    }
    for (lua_Integer at = vm->watched * WATCH_SIZE; at > vm->watched_for_good * WATCH_SIZE; at--) {
        lua_pushnil(L);
        lua_rawseti(L, watched, at);
    }
    vm->watched = vm->watched_for_good;
    lua_pop(L, 1);
    return untouched;
}

void seal_open(lua_State *L)
{
    lua_newtable(L);
    seal(L, lua_gettop(L), set_in_cache);
    lua_setfield(L, -2, "cache");
}

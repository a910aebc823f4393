/*
 * Lua asks a metatable only about keys that a table lacks, so a sealed table's contents move to another one.
 * Assigning an upvalue or a metamethod asks nothing at all, so those are watched (watches.h).
 */
#include "fcgi-worker/lua/seal.h"

#include "fcgi-worker/lua/builtins.h"
#include "fcgi-worker/lua/finalizers.h"
#include "fcgi-worker/lua/frozen.h"
#include "fcgi-worker/lua/modules.h"
#include "fcgi-worker/lua/proxy.h"
#include "fcgi-worker/lua/request.h"
#include "fcgi-worker/lua/tables.h"
#include "fcgi-worker/lua/watches.h"

enum sealing {
    SEAL_EVERYTHING,
    SEAL_TABLES,
    SEAL_CACHE
};

struct walk {
    lua_State *L;
    enum sealing sealing;
    enum watch_life life;
    int list; /* what has been found, in order, and as keys */
    lua_Integer found;
    lua_Integer found_outside_libraries; /* later items of the list are reached only through a library */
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

/* Calls a table's own __index, upvalue 1, with the sealed table, upvalue 2, and not its open contents. */
static int index_as_sealed(lua_State *L)
{
    lua_pushvalue(L, lua_upvalueindex(1));
    lua_pushvalue(L, lua_upvalueindex(2));
    lua_pushvalue(L, 2);
    lua_callk(L, 2, 1, 0, return_one);
    return 1;
}

/* Gives the contents the old metatable's __index and __mode. */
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
    if (on_assignment != set_in_cache)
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
    lua_pushcfunction(L, on_assignment == set_in_cache               ? cache_keys_length
                         : on_assignment == frozen_assign_in_library ? frozen_length_in_library
                                                                     : contents_length);
    offer_field(L, metatable, "__len");
    lua_pushcfunction(L, on_assignment);
    lua_setfield(L, metatable, "__newindex");
    if (on_assignment == set_in_cache)
        lua_pushcfunction(L, cache_keys_index);
    else
        lua_pushvalue(L, contents);
    lua_setfield(L, metatable, "__index");
    finalizers_set_metatable(L, table);
    lua_rawsetp(L, table, &table_mark);
}

void seal_remove(lua_State *L, int table)
{
    int contents = contents_push(L, table);

    reset_table(L, contents);
    table_copy_metamethods(L, table, contents);
    if (!own_metatable_push(L, table))
        lua_pushnil(L);
    finalizers_set_metatable(L, table);
    lua_pushnil(L);
    lua_rawsetp(L, table, &table_mark);
    table_move_all(L, contents, table);
    lua_pop(L, 1);
}

static bool is_key_of(lua_State *L, int set, int value)
{
    lua_pushvalue(L, value);

    bool found = lua_rawget(L, set) != LUA_TNIL;
    lua_pop(L, 1);
    return found;
}

static bool is_unchecked_function(lua_State *L, int value)
{
    return lua_isfunction(L, value) && !lua_iscfunction(L, value) && modules_author(L, value) == BY_SYSTEM;
}

static bool is_to_seal(const struct walk *walk, int value)
{
    lua_State *L = walk->L;

    if (lua_isfunction(L, value) || lua_isthread(L, value))
        return walk->sealing == SEAL_EVERYTHING && !is_unchecked_function(L, value);
    if (walk->sealing == SEAL_CACHE && lua_type(L, value) == LUA_TUSERDATA && request_is_at(L, value))
        gem_raise_hint(GEM_TYPE_ERROR, "keep the values that you need",
                       "gem.cache cannot hold a request or its params, which end with it");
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
    } else if (walk->life == WATCH_FOR_GOOD && is_unchecked_function(L, value)) {
        /* It may be a closure that the module made for the application, with settings of its own. */
        library_settings_add(L, value);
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

static enum tolerance tolerance_of(enum author author)
{
    return author == BY_LIBRARY ? TOLERATE_CACHING : TOLERATE_NOTHING;
}

/* coroutine.wrap keeps its coroutine in an upvalue. */
static void look_in_c_function(struct walk *walk, int function)
{
    for (int number = 1; lua_getupvalue(walk->L, function, number) != NULL; number++) {
        if (lua_isthread(walk->L, -1))
            find(walk);
        else
            lua_pop(walk->L, 1);
    }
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
            watch_upvalue(L, function, number, tolerance_of(modules_author(L, function)), walk->life);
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

/* Pushes an item of the list, and says whose it is. */
static enum author push_found(const struct walk *walk, lua_Integer at)
{
    lua_rawgeti(walk->L, walk->list, at);
    return walk->sealing == SEAL_EVERYTHING &&
                   (at > walk->found_outside_libraries || modules_author(walk->L, -1) == BY_LIBRARY)
               ? BY_LIBRARY
               : BY_APPLICATION;
}

static void look_in_all(struct walk *walk, enum author author)
{
    lua_State *L = walk->L;
    int each = walk->list + 1;

    for (lua_Integer at = 1; at <= walk->found; at++, lua_pop(L, 1)) {
        if (push_found(walk, at) != author)
            continue;
        if (lua_iscfunction(L, each))
            look_in_c_function(walk, each);
        else if (lua_isfunction(L, each))
            look_in_function(walk, each);
        else if (lua_istable(L, each))
            look_in_table(walk, each);
    }
}

/* A sealed table holds nothing itself but its mark and its `__` fields. */
static void watch_metamethods(const struct walk *walk, int table, enum tolerance tolerance)
{
    lua_State *L = walk->L;

    for (lua_pushnil(L); lua_next(L, table); lua_pop(L, 1)) {
        if (lua_type(L, -2) == LUA_TSTRING)
            watch_field(L, table, lua_gettop(L) - 1, tolerance, walk->life);
    }
}

static void seal_found(const struct walk *walk, int table, enum author author)
{
    if (walk->sealing == SEAL_CACHE)
        seal(walk->L, table, set_in_cache);
    else
        seal(walk->L, table, author == BY_LIBRARY ? frozen_assign_in_library : frozen_assign);
    if (walk->sealing == SEAL_EVERYTHING)
        watch_metamethods(walk, table, tolerance_of(author));
}

/* Nothing is sealed until all has been looked at, so a value that is refused is left as it was. */
static void seal_from(lua_State *L, int index, enum sealing sealing, enum watch_life life)
{
    struct walk walk = {L, sealing, life, lua_gettop(L) + 1, 0, LUA_MAXINTEGER};
    int each = walk.list + 1;

    if (!lua_istable(L, index) && !lua_isfunction(L, index) && !lua_isuserdata(L, index))
        return;
    index = lua_absindex(L, index);
    luaL_checkstack(L, LUA_MINSTACK, NULL);
    lua_newtable(L);
    lua_pushvalue(L, index);
    find(&walk);
    look_in_all(&walk, BY_APPLICATION);
    walk.found_outside_libraries = walk.found;
    if (sealing == SEAL_EVERYTHING)
        look_in_all(&walk, BY_LIBRARY);
    for (lua_Integer at = 1; at <= walk.found; at++, lua_pop(L, 1)) {
        enum author author = push_found(&walk, at);
        if (lua_istable(L, each))
            seal_found(&walk, each, author);
        else if (lua_isthread(L, each))
            frozen_add_coroutine(L, each);
    }
    lua_pop(L, 1);
}

void seal_freeze_for_attempt(lua_State *L, int index)
{
    seal_from(L, index, SEAL_EVERYTHING, WATCH_FOR_ATTEMPT);
}

void seal_freeze(lua_State *L, int index)
{
    seal_from(L, index, SEAL_EVERYTHING, WATCH_FOR_GOOD);
}

void seal_freeze_tables(lua_State *L, int index)
{
    seal_from(L, index, SEAL_TABLES, WATCH_FOR_ATTEMPT);
}

void seal_package_table(lua_State *L, int index)
{
    seal(L, lua_absindex(L, index), frozen_assign_in_package);
}

static int keep_in_cache(lua_State *L)
{
    /* A request may be a key, since that uses only its identity. */
    if (!lua_isuserdata(L, 2))
        seal_from(L, 2, SEAL_CACHE, WATCH_FOR_ATTEMPT);
    seal_from(L, 3, SEAL_CACHE, WATCH_FOR_ATTEMPT);

    int contents = contents_push(L, 1);
    cache_keys_assign(L, contents, 2, 3);
    frozen_store(L, contents);
    return 0;
}

static int set_in_cache(lua_State *L)
{
    return vm_guarded(L, keep_in_cache);
}

void seal_open(lua_State *L)
{
    frozen_open(L);
    lua_newtable(L);
    seal(L, lua_gettop(L), set_in_cache);
    lua_setfield(L, -2, "cache");
}

/*
 * Lua is not told that the table has a finalizer. A userdata that dies with the table has one instead,
 * written in C, which calls the table's.
 */
#include "fcgi-worker/lua/finalizers.h"

#define SENTINEL "gempool.sentinel"   /* the metatable of that userdata, whose user value is the table */
#define SENTINELS "gempool.sentinels" /* in the registry: each one, under its table as a weak key */

/* Pops the sentinel, or nil. */
static void set_sentinel(lua_State *L, int table)
{
    lua_getfield(L, LUA_REGISTRYINDEX, SENTINELS);
    lua_pushvalue(L, table);
    lua_pushvalue(L, -3);
    lua_rawset(L, -3);
    lua_pop(L, 2);
}

/* As in Lua itself, a finalizer's error is dropped. */
static int finalize(lua_State *L)
{
    struct vm *vm = vm_of(L);
    struct account *paying = vm->heap.paying;
    gem_exception unheard;

    lua_getiuservalue(L, 1, 1);
    lua_pushnil(L);
    set_sentinel(L, 2);
    if (luaL_getmetafield(L, 2, "__gc") == LUA_TNIL)
        return 0;
    lua_insert(L, 2);
    luaL_checkstack(L, LUA_MINSTACK, NULL);

    struct run *interrupted = run_suspend(vm);
    if (run_prepare(vm)) {
        run_begin(vm);
        lua_pcall(L, 1, 0, 0);
        vm->run->account.refused = false;
        run_end(vm, &unheard);
    }
    run_resume(vm, interrupted);
    vm->heap.paying = paying;
    return 0;
}

static bool has_sentinel(lua_State *L, int table)
{
    lua_getfield(L, LUA_REGISTRYINDEX, SENTINELS);
    lua_pushvalue(L, table);

    bool found = lua_rawget(L, -2) != LUA_TNIL;
    lua_pop(L, 2);
    return found;
}

void finalizers_set_metatable(lua_State *L, int table)
{
    int metatable = lua_gettop(L);

    kept_push(L, KEPT_GC_NAME);
    if (!lua_istable(L, metatable) || lua_rawget(L, metatable) == LUA_TNIL || vm_of(L)->is_shell) {
        lua_pop(L, 1);
        lua_setmetatable(L, table);
        return;
    }
    if (!has_sentinel(L, table)) {
        lua_newuserdatauv(L, 0, 1);
        lua_pushvalue(L, table);
        lua_setiuservalue(L, -2, 1);
        luaL_setmetatable(L, SENTINEL);
        set_sentinel(L, table);
    }

    /* Lua looks for __gc only as a metatable is set, so the field is away for that moment. */
    kept_push(L, KEPT_GC_NAME);
    lua_pushnil(L);
    lua_rawset(L, metatable);
    lua_pushvalue(L, metatable);
    lua_setmetatable(L, table);
    kept_push(L, KEPT_GC_NAME);
    lua_insert(L, -2);
    lua_rawset(L, metatable);
    lua_pop(L, 1);
}

void finalizers_open(lua_State *L)
{
    lua_pushliteral(L, "__gc");
    kept_set(L, KEPT_GC_NAME);
    weak_table_push(L, "k");
    lua_setfield(L, LUA_REGISTRYINDEX, SENTINELS);
    luaL_newmetatable(L, SENTINEL);
    lua_pushcfunction(L, finalize);
    lua_setfield(L, -2, "__gc");
    lua_pop(L, 1);
}

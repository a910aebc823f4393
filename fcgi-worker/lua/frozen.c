/* Refuses a change, allows it until the attempt ends, or lets a module that is loading make it for good. */
#include "fcgi-worker/lua/frozen.h"

#include "fcgi-worker/lua/modules.h"
#include "fcgi-worker/lua/reset.h"
#include "fcgi-worker/lua/seal.h"
#include "fcgi-worker/lua/tables.h"

#define FROZEN_COROUTINES "gempool.frozen_coroutines"
#define NOTED_LIBRARIES "gempool.noted_libraries"

static bool is_globals(lua_State *L, int index)
{
    lua_pushglobaltable(L);

    bool same = lua_rawequal(L, index, -1);
    lua_pop(L, 1);
    return same;
}

static int raise_frozen(lua_State *L)
{
    const char *name = lua_type(L, 2) == LUA_TSTRING ? lua_tostring(L, 2) : NULL;

    if (name != NULL && is_globals(L, 1))
        gem_raise_hint(GEM_USAGE_ERROR, STATE_HINT,
                       "cannot assign the global %.80s once the application has loaded", name);
    gem_raise_hint(GEM_USAGE_ERROR, STATE_HINT,
                   "cannot change %s%.80s%sa table that outlives this attempt, as those made at load do",
                   name != NULL ? "the field " : "", name != NULL ? name : "", name != NULL ? " of " : "");
}

/* Whose is the nearest Lua function on the stack. A C module that is being required is the system's. */
static enum author find_caller(lua_State *L, const char **source)
{
    lua_Debug frame;

    for (int level = 1; lua_getstack(L, level, &frame); level++) {
        lua_getinfo(L, "Sf", &frame);

        bool found = !lua_iscfunction(L, -1) || lua_tocfunction(L, -1) == modules_require;
        enum author author = modules_author(L, -1);
        lua_pop(L, 1);
        *source = frame.source;
        if (found)
            return author;
    }
    return BY_APPLICATION;
}

/* `self.__index = self` in a constructor carries nothing from one attempt to the next. */
static bool is_making_class(lua_State *L)
{
    return lua_rawequal(L, 1, 3) && lua_type(L, 2) == LUA_TSTRING &&
           strcmp(lua_tostring(L, 2), "__index") == 0;
}

void frozen_store(lua_State *L, int table)
{
    lua_pushvalue(L, 2);
    lua_pushvalue(L, 3);
    lua_rawset(L, table);
}

static int allow(lua_State *L, enum tolerance tolerance)
{
    int contents = contents_push(L, 1);
    bool is_metamethod = lua_type(L, 2) == LUA_TSTRING && strncmp(lua_tostring(L, 2), "__", 2) == 0;
    bool lasts = modules_keep_if_loading(L, 3);

    if (!lasts)
        reset_save_field(L, contents, 2, tolerance);
    frozen_store(L, contents);
    if (!is_metamethod)
        return 0;
    if (!lasts)
        reset_save_field(L, 1, 2, tolerance);
    frozen_store(L, 1);
    return 0;
}

static int log_note(lua_State *L)
{
    gem_log(GEM_LOG_INFO,
            "%s changes a table of its own, and that is undone after each request. Keep what must last in "
            "gem.root or gem.cache; a library in the folder vendor keeps its state",
            lua_tostring(L, -1) + strlen("@"));
    return 0;
}

/* It is harmless to a cache. But the file may be the application's, and mean to keep something. */
static int allow_library(lua_State *L, const char *source)
{
    luaL_getsubtable(L, LUA_REGISTRYINDEX, NOTED_LIBRARIES);
    if (!modules_is_loading(L) && lua_getfield(L, -1, source) == LUA_TNIL) {
        lua_pushboolean(L, true);
        lua_setfield(L, -3, source);
        lua_pushstring(L, source);
        vm_guarded(L, log_note);
    }
    lua_settop(L, 3);
    return allow(L, TOLERATE_CACHING);
}

static int assign(lua_State *L, bool is_librarys)
{
    const char *source;

    if (is_making_class(L))
        return allow(L, TOLERATE_ALL);

    enum author caller = find_caller(L, &source);
    if (caller == BY_LIBRARY && (is_librarys || is_globals(L, 1)))
        return allow_library(L, source);
    if (caller != BY_SYSTEM || !is_globals(L, 1))
        return vm_guarded(L, raise_frozen);
    frozen_store(L, contents_push(L, 1));
    return 0;
}

int frozen_assign(lua_State *L)
{
    return assign(L, false);
}

int frozen_assign_in_library(lua_State *L)
{
    return assign(L, true);
}

int frozen_assign_in_package(lua_State *L)
{
    return allow(L, TOLERATE_ALL);
}

void frozen_add_coroutine(lua_State *L, int coroutine)
{
    lua_getfield(L, LUA_REGISTRYINDEX, FROZEN_COROUTINES);
    lua_pushvalue(L, coroutine);
    lua_pushboolean(L, true);
    lua_rawset(L, -3);
    lua_pop(L, 1);
}

static int raise_frozen_coroutine(lua_State *L)
{
    (void)L;
    gem_raise_hint(GEM_USAGE_ERROR, "make the coroutine in the handler",
                   "cannot run a coroutine that outlives this attempt, as those made at load do");
}

void frozen_check_coroutine(lua_State *L, int coroutine)
{
    lua_getfield(L, LUA_REGISTRYINDEX, FROZEN_COROUTINES);
    lua_pushvalue(L, coroutine);
    if (lua_rawget(L, -2) != LUA_TNIL)
        vm_guarded(L, raise_frozen_coroutine);
    lua_pop(L, 2);
}

static void save_unless_sealed(lua_State *L, int index)
{
    if (lua_istable(L, index) && !seal_is_on(L, index))
        reset_save_table(L, index);
}

/* Lua's own and gempool's have no upvalues, so they can run in this frame, and errors name the right
 * function. */
static int call_replaced(lua_State *L)
{
    return lua_tocfunction(L, lua_upvalueindex(1))(L);
}

/* Its upvalue is the getmetatable that it replaces. */
static int get_and_save_metatable(lua_State *L)
{
    const struct vm *vm = vm_of(L);

    if (lua_istable(L, 1) || vm->is_shell || vm->loading || modules_is_loading(L))
        return call_replaced(L);
    call_replaced(L);
    lua_insert(L, 1);
    if (lua_istable(L, 1)) {
        save_unless_sealed(L, 1);
        lua_pushliteral(L, "__index");
        lua_rawget(L, 1);
        save_unless_sealed(L, lua_gettop(L));
    }
    lua_settop(L, 1);
    return 1;
}

static bool is_librarys_table(lua_State *L, int index)
{
    if (!lua_istable(L, index) || luaL_getmetafield(L, index, "__newindex") == LUA_TNIL)
        return false;

    bool found = lua_tocfunction(L, -1) == frozen_assign_in_library;
    lua_pop(L, 1);
    return found;
}

/*
 * Its upvalue is the setmetatable that it replaces. A part of a library that loads late may finish a class
 * that an earlier part began, as Penlight's Set does. The table is frozen again with the module.
 */
static int set_metatable(lua_State *L)
{
    if (is_librarys_table(L, 1) && modules_keep_if_loading(L, 1)) {
        seal_remove(L, 1);
        modules_give_to_library(L, 1);
    }
    return call_replaced(L);
}

void frozen_open(lua_State *L)
{
    lua_newtable(L);
    lua_createtable(L, 0, 1);
    lua_pushliteral(L, "k");
    lua_setfield(L, -2, "__mode");
    lua_setmetatable(L, -2);
    lua_setfield(L, LUA_REGISTRYINDEX, FROZEN_COROUTINES);
    lua_getglobal(L, "getmetatable");
    lua_pushcclosure(L, get_and_save_metatable, 1);
    lua_setglobal(L, "getmetatable");
    lua_getglobal(L, "setmetatable");
    lua_pushcclosure(L, set_metatable, 1);
    lua_setglobal(L, "setmetatable");
}

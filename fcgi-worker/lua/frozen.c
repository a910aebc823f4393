/* Refuses a change, allows it until the attempt ends, or lets a module that is loading make it for good. */
#include "fcgi-worker/lua/frozen.h"

#include <lualib.h>

#include "fcgi-worker/lua/builtins.h"
#include "fcgi-worker/lua/finalizers.h"
#include "fcgi-worker/lua/modules.h"
#include "fcgi-worker/lua/reset.h"
#include "fcgi-worker/lua/seal.h"
#include "fcgi-worker/lua/tables.h"
#include "fcgi-worker/lua/traversal.h"

#define FROZEN_COROUTINES "gempool.frozen_coroutines"
#define WARNED_LINES "gempool.warned_lines"

/* In the metatable of a library's table: its length has been taken. */
static const char list_mark;

static bool is_globals(lua_State *L, int index)
{
    lua_pushglobaltable(L);

    bool same = lua_rawequal(L, index, -1);
    lua_pop(L, 1);
    return same;
}

static int raise_with_hint(lua_State *L, const char *hint)
{
    const char *name = lua_type(L, 2) == LUA_TSTRING ? lua_tostring(L, 2) : NULL;

    if (name != NULL && is_globals(L, 1))
        gem_raise_hint(GEM_USAGE_ERROR, hint,
                       "cannot assign the global %.80s once the application has loaded", name);
    gem_raise_hint(GEM_USAGE_ERROR, hint,
                   "cannot change %s%.80s%sa table that outlives this attempt, as those made at load do",
                   name != NULL ? "the field " : "", name != NULL ? name : "", name != NULL ? " of " : "");
}

static int raise_frozen(lua_State *L)
{
    return raise_with_hint(L, STATE_HINT);
}

static int raise_frozen_in_library(lua_State *L)
{
    return raise_with_hint(L, LIBRARY_HINT);
}

/* The author of the nearest Lua function on the stack. A C module that is being required is the system's. */
static enum author find_caller(lua_State *L, lua_Debug *frame)
{
    for (int level = 1; lua_getstack(L, level, frame); level++) {
        lua_getinfo(L, "Slf", frame);

        bool found = !lua_iscfunction(L, -1) || lua_tocfunction(L, -1) == modules_require;
        enum author author = modules_author(L, -1);
        lua_pop(L, 1);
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
    traversal_set(L, table);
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

int frozen_length_in_library(lua_State *L)
{
    if (lua_getmetatable(L, 1)) {
        lua_pushboolean(L, true);
        lua_rawsetp(L, -2, &list_mark);
    }
    return contents_length(L);
}

static bool changes_a_list(lua_State *L)
{
    bool found = lua_isinteger(L, 2) && lua_getmetatable(L, 1) && lua_rawgetp(L, -1, &list_mark) != LUA_TNIL;

    lua_settop(L, 3);
    return found;
}

/* Whether the value is in a named local of the caller, other than a parameter. */
static bool is_own_result(lua_State *L, lua_Debug *caller)
{
    const char *name;
    bool found = false;

    lua_getinfo(L, "u", caller);
    for (int at = caller->nparams + 1; (name = lua_getlocal(L, caller, at)) != NULL; at++, lua_pop(L, 1))
        found |= name[0] != '(' && lua_rawequal(L, -1, 3);
    return found;
}

/*
 * A cache keeps something that it has built, or a result that it holds in a local in order to return it, as
 * Penlight's memoize does. A list, a set, a tally and a store of what the function was given are no caches.
 */
static bool may_be_caching(lua_State *L, lua_Debug *caller)
{
    /* Penlight's lexer sets a flag in the table that its module returned. */
    bool is_plain = lua_isboolean(L, 3) ? modules_author(L, 1) != BY_LIBRARY : lua_isstring(L, 3);

    contents_push(L, 1);
    lua_pushvalue(L, 2);
    lua_rawget(L, -2);

    bool is_same = lua_rawequal(L, -1, 3);
    lua_settop(L, 3);
    return is_same || (!changes_a_list(L) && (!is_plain || is_own_result(L, caller)));
}

/* Logs the warning. The chunk's name and the line are on top of the stack. */
static int warn_of_table(lua_State *L)
{
    reset_warn(lua_tostring(L, -2), (int)lua_tointeger(L, -1), "a table");
    return 0;
}

/* Undoing a change does a cache no harm. It warns all the same, as the module may mean the value to last. */
static int allow_library(lua_State *L, lua_Debug *caller)
{
    if (modules_is_loading(L))
        return allow(L, TOLERATE_CACHING);
    if (!may_be_caching(L, caller))
        return vm_guarded(L, raise_frozen_in_library);
    luaL_getsubtable(L, LUA_REGISTRYINDEX, WARNED_LINES);
    luaL_getsubtable(L, -1, caller->source);
    /* A finalizer has no entry, and cannot log. */
    if (lua_rawgeti(L, -1, caller->currentline) == LUA_TNIL && run_of(L)->entry != NULL) {
        lua_pushboolean(L, true);
        lua_rawseti(L, -3, caller->currentline);
        lua_pushstring(L, caller->source);
        lua_pushinteger(L, caller->currentline);
        vm_guarded(L, warn_of_table);
    }
    lua_settop(L, 3);
    return allow(L, TOLERATE_CACHING);
}

static int assign(lua_State *L, bool is_librarys)
{
    lua_Debug frame;

    if (is_making_class(L))
        return allow(L, TOLERATE_ALL);

    enum author caller = find_caller(L, &frame);
    if (caller == BY_LIBRARY && (is_librarys || is_globals(L, 1)))
        return allow_library(L, &frame);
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

/* Whether a change made now is to be undone. */
static bool is_in_handler(lua_State *L)
{
    const struct vm *vm = vm_of(L);

    return !vm->is_shell && !vm->loading && !modules_is_loading(L);
}

/* Runs upvalue 1, a C function with no upvalues, in this frame, so that its errors name the right function.
 */
static int call_replaced(lua_State *L)
{
    return lua_tocfunction(L, lua_upvalueindex(1))(L);
}

/* Its upvalue is the getmetatable that it replaces. */
static int get_and_save_metatable(lua_State *L)
{
    if (lua_istable(L, 1) || !is_in_handler(L))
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
    if (modules_is_loading(L) && is_librarys_table(L, 1)) {
        modules_keep_if_loading(L, 1);
        seal_remove(L, 1);
        modules_give_to_library(L, 1);
    }
    /* Lua's own raises the errors. */
    if (!lua_istable(L, 1) || !lua_istable(L, 2) || luaL_getmetafield(L, 1, "__metatable") != LUA_TNIL)
        return call_replaced(L);
    lua_settop(L, 2);
    finalizers_set_metatable(L, 1);
    return 1;
}

/* Its upvalues are io.input or io.output, and the key under which the registry has that default file. */
static int set_default_file(lua_State *L)
{
    if (!lua_isnoneornil(L, 1) && is_in_handler(L))
        reset_save_field(L, LUA_REGISTRYINDEX, lua_upvalueindex(2), TOLERATE_ALL);
    return call_replaced(L);
}

/* Its upvalues are the generator's state, where Lua's own math.randomseed expects it, and that function. */
static int set_seed(lua_State *L)
{
    if (is_in_handler(L))
        reset_save_bytes(L, lua_upvalueindex(1));
    return lua_tocfunction(L, lua_upvalueindex(2))(L);
}

static void wrap_default_file(lua_State *L, const char *name)
{
    lua_getglobal(L, LUA_IOLIBNAME);
    lua_getfield(L, -1, name);
    lua_pushfstring(L, "_IO_%s", name);
    lua_pushcclosure(L, set_default_file, 2);
    lua_setfield(L, -2, name);
    lua_pop(L, 1);
}

static void wrap_seed(lua_State *L)
{
    lua_getglobal(L, LUA_MATHLIBNAME);
    lua_getfield(L, -1, "randomseed");
    lua_getupvalue(L, -1, 1);
    lua_insert(L, -2);
    lua_pushcclosure(L, set_seed, 2);
    lua_setfield(L, -2, "randomseed");
    lua_pop(L, 1);
}

void frozen_open(lua_State *L)
{
    weak_table_push(L, "k");
    lua_setfield(L, LUA_REGISTRYINDEX, FROZEN_COROUTINES);
    lua_getglobal(L, "getmetatable");
    lua_pushcclosure(L, get_and_save_metatable, 1);
    lua_setglobal(L, "getmetatable");
    lua_getglobal(L, "setmetatable");
    lua_pushcclosure(L, set_metatable, 1);
    lua_setglobal(L, "setmetatable");
    wrap_default_file(L, "input");
    wrap_default_file(L, "output");
    wrap_seed(L);
}

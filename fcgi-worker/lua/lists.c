/*
 * Replaces table.insert, table.remove and table.sort with ones that know dicts, and that do not read and
 * write a stored list one step at a time. Each has Lua's own as its first upvalue, and leaves odd arguments
 * to that.
 */
#include <lualib.h>
#include <math.h>

#include "fcgi-worker/lua/proxy.h"
#include "fcgi-worker/lua/tables.h"

static int call_original(lua_State *L)
{
    return lua_tocfunction(L, lua_upvalueindex(1))(L);
}

/* The highest positive key of a dict from gem.dict, or 0; and -1 for any other table. */
static int find_end_of_dict(lua_State *L)
{
    gem_object *object = proxy_object(L, 1);
    lua_Integer end = -1;

    if (object == NULL) {
        end = shape_of(L, 1).length;
    } else if (gem_kind_of(object) == GEM_DICT && (BINDING.object_header(object).traits & TRAIT_TABLE) == 0) {
        gem_cursor *last = gem_scan_where(gem_scan_where(gem_scan(object), GEM_FROM, 1), GEM_TO, INT64_MAX);
        end = gem_next(gem_scan_reverse(last)) ? gem_cursor_key(last).integer : 0;
        gem_cursor_close(last);
    }
    lua_pushinteger(L, end);
    return 1;
}

static bool may_be_dict(lua_State *L)
{
    if (!lua_istable(L, 1) || !lua_getmetatable(L, 1))
        return false;

    bool may = top_is(L, KEPT_DICT_MARK) || proxy_object(L, 1) != NULL;
    lua_pop(L, 1);
    return may;
}

/*
 * Lua's own functions take # for the end of a list. A dict's # counts its keys, so with a gap or a named key
 * they would overwrite or remove the wrong element.
 */
static int change_list(lua_State *L, bool appends)
{
    int arguments = lua_gettop(L);

    if (may_be_dict(L)) {
        vm_guarded(L, find_end_of_dict);

        lua_Integer end = lua_tointeger(L, -1);
        lua_settop(L, arguments);
        if (end >= 0 && end < LUA_MAXINTEGER && appends) {
            lua_seti(L, 1, end + 1);
            return 0;
        }
        if (end >= 0 && end != luaL_len(L, 1))
            return luaL_error(L,
                              "this dict's keys are not those of a list, so its elements cannot be shifted: "
                              "assign to the key instead");
    }
    return call_original(L);
}

static int push_array_size(lua_State *L)
{
    lua_pushinteger(L, BINDING.array_movable_size(proxy_object(L, 1)));
    return 1;
}

/* The size of the stored array at 1, if the argument at 2 is a position in it; and otherwise 0. */
static lua_Integer size_to_shift(lua_State *L)
{
    if (proxy_object(L, 1) == NULL || !lua_isinteger(L, 2) || lua_tointeger(L, 2) < 1)
        return 0;
    vm_guarded(L, push_array_size);

    lua_Integer size = lua_tointeger(L, -1);
    lua_pop(L, 1);
    return lua_tointeger(L, 2) <= size ? size : 0;
}

/* It takes the two positions from the top of the stack. */
static int move_guarded(lua_State *L)
{
    BINDING.array_move(proxy_object(L, 1), lua_tointeger(L, -2) - 1, lua_tointeger(L, -1) - 1);
    return 0;
}

static void move_element(lua_State *L, lua_Integer from, lua_Integer to)
{
    lua_pushinteger(L, from);
    lua_pushinteger(L, to);
    vm_guarded(L, move_guarded);
    lua_pop(L, 2);
}

static int insert_into_any(lua_State *L)
{
    lua_Integer size = lua_gettop(L) == 3 && !lua_isnil(L, 3) ? size_to_shift(L) : 0;

    if (size == 0)
        return change_list(L, lua_gettop(L) == 2);
    lua_seti(L, 1, size + 1);
    move_element(L, size + 1, lua_tointeger(L, 2));
    return 0;
}

static int push_whether_in_field(lua_State *L)
{
    lua_pushboolean(L, (BINDING.object_header(proxy_object(L, 1)).traits & TRAIT_IN_FIELD) != 0);
    return 1;
}

/* A record may refuse to have its list shortened, so that comes before anything is moved. */
static int remove_from_field(lua_State *L, lua_Integer position, lua_Integer size)
{
    lua_geti(L, 1, position);
    lua_geti(L, 1, size);
    lua_pushnil(L);
    lua_seti(L, 1, size);
    lua_seti(L, 1, position);
    move_element(L, position, size - 1);
    return 1;
}

static int remove_from_any(lua_State *L)
{
    lua_Integer size = size_to_shift(L);

    if (size == 0)
        return change_list(L, false);
    vm_guarded(L, push_whether_in_field);
    if (lua_toboolean(L, -1) && lua_tointeger(L, 2) < size)
        return remove_from_field(L, lua_tointeger(L, 2), size);
    lua_geti(L, 1, lua_tointeger(L, 2));
    move_element(L, lua_tointeger(L, 2), size);
    lua_pushnil(L);
    lua_seti(L, 1, size);
    return 1;
}

/* Whether the two values on top would be stored alike, as 1 and 1.0 would not. It pops the upper. */
static bool top_is_alike(lua_State *L)
{
    bool alike =
        lua_rawequal(L, -1, -2) &&
        (lua_type(L, -1) != LUA_TNUMBER || (lua_isinteger(L, -1) == lua_isinteger(L, -2) &&
                                            !signbit(lua_tonumber(L, -1)) == !signbit(lua_tonumber(L, -2))));

    lua_pop(L, 1);
    return alike;
}

/* The upvalues of store_order. */
enum {
    SORTING_LIST = 1,
    SORTING_BEFORE,
    SORTING_AFTER
};

static bool list_is_as_before(lua_State *L, lua_Integer size)
{
    bool same = luaL_len(L, lua_upvalueindex(SORTING_LIST)) == size;

    for (lua_Integer i = 1; same && i <= size; i++, lua_pop(L, 1)) {
        lua_geti(L, lua_upvalueindex(SORTING_LIST), i);
        lua_rawgeti(L, lua_upvalueindex(SORTING_BEFORE), i);
        same = top_is_alike(L);
    }
    return same;
}

/*
 * A __close, so that an error leaves the list half sorted, as it does a plain one, and keeps its own stack. A
 * coroutine that fails may be closed much later, when that would undo other changes.
 */
static int store_order(lua_State *L)
{
    lua_Integer size = (lua_Integer)lua_rawlen(L, lua_upvalueindex(SORTING_BEFORE));

    if (run_is_unwinding(run_of(L)) || (!lua_isnil(L, 2) && !list_is_as_before(L, size)))
        return 0;
    for (lua_Integer i = 1; i <= size; i++, lua_settop(L, 0)) {
        lua_rawgeti(L, lua_upvalueindex(SORTING_AFTER), i);
        lua_rawgeti(L, lua_upvalueindex(SORTING_BEFORE), i);
        if (!top_is_alike(L))
            lua_seti(L, lua_upvalueindex(SORTING_LIST), i);
    }
    return 0;
}

/* Pushes two plain copies of the list at 1; or, if it has a gap, nothing. */
static bool push_copies(lua_State *L, lua_Integer size)
{
    int before = lua_gettop(L) + 1;

    lua_newtable(L);
    lua_newtable(L);
    for (lua_Integer i = 1; i <= size; i++) {
        if (lua_geti(L, 1, i) == LUA_TNIL) {
            lua_settop(L, before - 1);
            return false;
        }
        lua_pushvalue(L, -1);
        lua_rawseti(L, before, i);
        lua_rawseti(L, before + 1, i);
    }
    return true;
}

static int sort_any(lua_State *L)
{
    enum {
        ORDER = 2,
        BEFORE,
        AFTER,
        CLOSER
    };

    if (proxy_object(L, 1) == NULL || !(lua_isnoneornil(L, ORDER) || lua_isfunction(L, ORDER)))
        return call_original(L);
    lua_settop(L, ORDER);

    lua_Integer size = luaL_len(L, 1);
    if (size < 2 || size >= INT_MAX || !push_copies(L, size))
        return call_original(L);
    lua_newuserdatauv(L, 0, 0);
    lua_createtable(L, 0, 1);
    lua_pushvalue(L, 1);
    lua_pushvalue(L, BEFORE);
    lua_pushvalue(L, AFTER);
    lua_pushcclosure(L, store_order, SORTING_AFTER);
    lua_setfield(L, -2, "__close");
    lua_setmetatable(L, CLOSER);
    lua_toclose(L, CLOSER);

    lua_pushvalue(L, lua_upvalueindex(1));
    lua_pushvalue(L, AFTER);
    lua_pushvalue(L, ORDER);
    lua_call(L, 2, 0);
    lua_closeslot(L, CLOSER);
    return 0;
}

void lists_open(lua_State *L)
{
    static const luaL_Reg wrappers[] = {
        {"insert", insert_into_any}, {"remove", remove_from_any}, {"sort", sort_any}, {0}};

    lua_getglobal(L, LUA_TABLIBNAME);
    for (const luaL_Reg *each = wrappers; each->name != NULL; each++) {
        lua_getfield(L, -1, each->name);
        lua_pushcclosure(L, each->func, 1);
        lua_setfield(L, -2, each->name);
    }
    lua_pop(L, 1);
}

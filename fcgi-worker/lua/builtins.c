/*
 * Replaces next, pairs, getmetatable and the raw functions with ones that know all three sorts of table
 * (tables.h). Adds gem.array, gem.dict and gem.size.
 */
#include "fcgi-worker/lua/builtins.h"

#include "fcgi-worker/lua/proxy.h"
#include "fcgi-worker/lua/scan.h"
#include "fcgi-worker/lua/seal.h"
#include "fcgi-worker/lua/tables.h"
#include "fcgi-worker/lua/traversal.h"

/* Does `next` for the table at 1 and the key at 2, with that function if the table is a proxy. */
static int next_with(lua_State *L, lua_CFunction next_of_proxy)
{
    luaL_checktype(L, 1, LUA_TTABLE);
    lua_settop(L, 2);

    int mark = lua_rawgetp(L, 1, &table_mark);
    if (mark == LUA_TNUMBER) {
        lua_settop(L, 2);
        return vm_guarded(L, next_of_proxy);
    }
    lua_pushvalue(L, 2);
    if (!(mark == LUA_TTABLE ? traversal_next(L, 3) : lua_next(L, 1))) {
        lua_pushnil(L);
        return 1;
    }
    if (mark == LUA_TTABLE && seal_is_cache(L, 1))
        cache_keys_read(L, 3, lua_gettop(L) - 1);
    return 2;
}

static int next_of_any(lua_State *L)
{
    return next_with(L, scan_next_after);
}

/* The table was stored during the loop. Only a sequence has its keys in the same order as an object. */
static int next_after_storing(lua_State *L)
{
    if (gem_kind_of(proxy_object(L, 1)) != GEM_ARRAY && !lua_isnil(L, 2))
        gem_raise_hint(GEM_USAGE_ERROR, "store it before the loop, or after",
                       "a table became persistent while pairs was going through it");
    return scan_next_after(L);
}

static int next_of_plain(lua_State *L)
{
    return next_with(L, next_after_storing);
}

int contents_pairs(lua_State *L)
{
    kept_push(L, KEPT_NEXT_PLAIN);
    lua_pushvalue(L, 1);
    lua_pushnil(L);
    return 3;
}

static int return_four(lua_State *L, int status, lua_KContext context)
{
    (void)L;
    (void)status;
    (void)context;
    return 4;
}

/* Lua's own pairs drops the fourth result of __pairs, which closes the cursor when a loop is left early. */
static int pairs_of_any(lua_State *L)
{
    luaL_checkany(L, 1);
    if (luaL_getmetafield(L, 1, "__pairs") == LUA_TNIL) {
        luaL_checktype(L, 1, LUA_TTABLE);
        return contents_pairs(L);
    }
    lua_pushvalue(L, 1);
    lua_callk(L, 1, 4, 0, return_four);
    return 4;
}

int contents_length(lua_State *L)
{
    lua_pushinteger(L, (lua_Integer)lua_rawlen(L, contents_push(L, 1)));
    return 1;
}

static int raw_length(lua_State *L)
{
    luaL_argexpected(L, lua_istable(L, 1) || lua_type(L, 1) == LUA_TSTRING, 1, "table or string");
    if (lua_istable(L, 1) && proxy_object(L, 1) == NULL)
        return seal_is_cache(L, 1) ? cache_keys_length(L) : contents_length(L);
    lua_len(L, 1);
    return 1;
}

static int raw_get(lua_State *L)
{
    luaL_checktype(L, 1, LUA_TTABLE);
    luaL_checkany(L, 2);
    lua_settop(L, 2);
    if (proxy_object(L, 1) != NULL)
        return vm_guarded(L, proxy_get);

    int contents = contents_push(L, 1);
    if (seal_is_cache(L, 1))
        cache_keys_read(L, contents, 2);
    lua_pushvalue(L, 2);
    lua_rawget(L, contents);
    return 1;
}

static int raw_set(lua_State *L)
{
    luaL_checktype(L, 1, LUA_TTABLE);
    luaL_checkany(L, 3);
    lua_settop(L, 3);
    if (proxy_object(L, 1) == NULL && !seal_is_on(L, 1)) {
        lua_rawset(L, 1);
    } else {
        luaL_getmetafield(L, 1, "__newindex");
        lua_pushvalue(L, 1);
        lua_rotate(L, 2, 2);
        lua_call(L, 3, 0);
    }
    return 1;
}

/* A table answers as it did before it was sealed or stored, so that `getmetatable(x) == Class` holds. */
static int get_metatable(lua_State *L)
{
    luaL_checkany(L, 1);
    lua_settop(L, 1);
    if (proxy_object(L, 1) != NULL)
        return vm_guarded(L, proxy_class);
    if (!(lua_istable(L, 1) ? own_metatable_push(L, 1) : lua_getmetatable(L, 1)) || top_is(L, KEPT_LIST_MARK))
        return value_push(L, gem_nil());
    lua_pushliteral(L, "__metatable");
    if (lua_rawget(L, 2) == LUA_TNIL)
        lua_pop(L, 1);
    return 1;
}

/* Its upvalues are the keys in order, and how many have been given. */
static int next_in_order(lua_State *L)
{
    for (lua_Integer at = lua_tointeger(L, lua_upvalueindex(2)) + 1;
         lua_rawgeti(L, lua_upvalueindex(1), at) != LUA_TNIL; at++) {
        lua_pushinteger(L, at);
        lua_replace(L, lua_upvalueindex(2));
        lua_pushvalue(L, -1);
        if (lua_gettable(L, 1) != LUA_TNIL)
            return 2;
        lua_pop(L, 2);
    }
    return 1;
}

static int dict_pairs(lua_State *L)
{
    struct members members;

    if (!members_list(L, contents_push(L, 1), &members))
        return luaL_error(L, "a dict's keys must be integers or strings");
    lua_newtable(L);
    for (size_t i = 0; i < members.count; i++) {
        value_push(L, members.keys[i]);
        lua_rawseti(L, -2, (lua_Integer)i + 1);
    }
    lua_pushinteger(L, 0);
    lua_pushcclosure(L, next_in_order, 2);
    lua_pushvalue(L, 1);
    return 2;
}

static int dict_length(lua_State *L)
{
    lua_pushinteger(L, (lua_Integer)contents_count(L, contents_push(L, 1)));
    return 1;
}

static int mark_table(lua_State *L, enum kept mark)
{
    if (lua_isnoneornil(L, 1)) {
        lua_newtable(L);
    } else {
        luaL_checktype(L, 1, LUA_TTABLE);
        luaL_argcheck(L, !lua_getmetatable(L, 1) || top_is(L, KEPT_LIST_MARK), 1,
                      "it must be a new, plain table");
        lua_settop(L, 1);
    }
    kept_push(L, mark);
    lua_setmetatable(L, -2);
    return 1;
}

static int new_array(lua_State *L)
{
    return mark_table(L, KEPT_ARRAY_MARK);
}

static int new_dict(lua_State *L)
{
    return mark_table(L, KEPT_DICT_MARK);
}

static int count_members(lua_State *L)
{
    luaL_checktype(L, 1, LUA_TTABLE);
    if (proxy_object(L, 1) == NULL)
        return dict_length(L);
    lua_pushinteger(L, gem_size(proxy_object(L, 1)));
    return 1;
}

void builtins_open(lua_State *L)
{
    static const luaL_Reg globals[] = {{"next", next_of_any},
                                       {"pairs", pairs_of_any},
                                       {"rawget", raw_get},
                                       {"rawset", raw_set},
                                       {"rawlen", raw_length},
                                       {"getmetatable", get_metatable},
                                       {0}};
    static const luaL_Reg functions[] = {{"array", new_array}, {"dict", new_dict}, {0}};
    static const luaL_Reg of_dict[] = {{"__pairs", dict_pairs}, {"__len", dict_length}, {0}};

    lua_pushglobaltable(L);
    luaL_setfuncs(L, globals, 0);
    lua_pop(L, 1);
    luaL_setfuncs(L, functions, 0);
    vm_push_function(L, count_members, 0);
    lua_setfield(L, -2, "size");
    lua_newtable(L);
    kept_set(L, KEPT_LIST_MARK);
    lua_pushcfunction(L, next_of_plain);
    kept_set(L, KEPT_NEXT_PLAIN);
    lua_newtable(L);
    kept_set(L, KEPT_ARRAY_MARK);
    luaL_newlib(L, of_dict);
    kept_set(L, KEPT_DICT_MARK);
}

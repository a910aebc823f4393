/* Looks inside tables, whatever their sort. */
#include "fcgi-worker/lua/tables.h"

#include <lualib.h>
#include <stdlib.h>

#include "fcgi-worker/lua/proxy.h"
#include "fcgi-worker/lua/scan.h"

const char table_mark;

/* Under this key the registry has the metatable of decoded JSON arrays, which no script sees. */
static const char list_mark;

static int mark_type(lua_State *L, int index)
{
    int type = lua_rawgetp(L, index, &table_mark);

    lua_pop(L, 1);
    return type;
}

int contents_push(lua_State *L, int index)
{
    index = lua_absindex(L, index);
    if (lua_rawgetp(L, index, &table_mark) != LUA_TTABLE)
        lua_copy(L, index, -1);
    return lua_gettop(L);
}

bool own_metatable_push(lua_State *L, int index)
{
    index = lua_absindex(L, index);
    if (!lua_getmetatable(L, index))
        return false;
    if (mark_type(L, index) != LUA_TTABLE)
        return true;

    bool has_one = lua_rawgetp(L, -1, &table_mark) == LUA_TTABLE;
    lua_remove(L, -2);
    if (!has_one)
        lua_pop(L, 1);
    return has_one;
}

void table_move_all(lua_State *L, int from, int to)
{
    for (lua_pushnil(L); lua_next(L, from);) {
        if (to != 0) {
            lua_pushvalue(L, -2);
            lua_pushvalue(L, -2);
            lua_rawset(L, to);
        }
        lua_pop(L, 1);
        lua_pushvalue(L, -1);
        lua_pushnil(L);
        lua_rawset(L, from);
    }
}

void table_copy_metamethods(lua_State *L, int from, int to)
{
    for (lua_pushnil(L); lua_next(L, from);) {
        if (lua_type(L, -2) == LUA_TSTRING && strncmp(lua_tostring(L, -2), "__", 2) == 0) {
            lua_pushvalue(L, -2);
            lua_pushvalue(L, -2);
            lua_rawset(L, to);
        }
        lua_pop(L, 1);
    }
}

static bool top_is(lua_State *L, enum kept which)
{
    kept_push(L, which);

    bool same = lua_rawequal(L, -1, -2);
    lua_pop(L, 1);
    return same;
}

static bool top_is_list_mark(lua_State *L)
{
    lua_rawgetp(L, LUA_REGISTRYINDEX, &list_mark);

    bool same = lua_rawequal(L, -1, -2);
    lua_pop(L, 1);
    return same;
}

void table_mark_as_list(lua_State *L)
{
    lua_rawgetp(L, LUA_REGISTRYINDEX, &list_mark);
    lua_setmetatable(L, -2);
}

static void read_metatable(lua_State *L, int index, struct shape *shape)
{
    if (!own_metatable_push(L, index))
        return;
    if (top_is(L, KEPT_ARRAY_MARK)) {
        shape->kind = GEM_ARRAY;
    } else if (top_is(L, KEPT_DICT_MARK)) {
        shape->kind = GEM_DICT;
    } else if (top_is_list_mark(L)) {
        shape->traits = TRAIT_LIST;
    } else {
        lua_pushliteral(L, "__class");
        shape->has_foreign_metatable = lua_rawget(L, -2) != LUA_TSTRING;
        if (!shape->has_foreign_metatable) {
            shape->kind = GEM_OBJECT;
            shape->class_name = lua_tostring(L, -1);
        }
        lua_pop(L, 1);
    }
    lua_pop(L, 1);
}

struct shape shape_of(lua_State *L, int index)
{
    struct shape shape = {.class_name = TABLE_CLASS};
    int contents = contents_push(L, index);
    lua_Integer count = 0;
    lua_Integer positive = 0;
    lua_Integer strings = 0;

    for (lua_pushnil(L); lua_next(L, contents); lua_pop(L, 1), count++) {
        if (lua_type(L, -2) == LUA_TSTRING) {
            strings++;
        } else if (!lua_isinteger(L, -2)) {
            shape.fault = "a table with a key that is neither an integer nor a string";
        } else if (lua_tointeger(L, -2) > 0) {
            positive++;
            shape.length = lua_tointeger(L, -2) > shape.length ? lua_tointeger(L, -2) : shape.length;
        }
    }
    lua_pop(L, 1);
    read_metatable(L, index, &shape);
    shape.count = count;
    shape.traits |= shape.kind == 0 ? TRAIT_TABLE : 0;
    if (shape.kind == GEM_ARRAY && positive < count)
        shape.fault = "an array with a key that is not a positive integer";
    else if (shape.kind == GEM_OBJECT && strings < count)
        shape.fault = "an instance of a class with a key that is not a string";
    else if (shape.kind == 0 && (count > 0 || (shape.traits & TRAIT_LIST) != 0) && positive == count &&
             shape.length == count)
        shape.kind = GEM_ARRAY;
    else if (shape.kind == 0)
        shape.kind = count > 0 && strings == count ? GEM_OBJECT : GEM_DICT;
    return shape;
}

int keys_compare(gem_value left, gem_value right)
{
    if (left.type != right.type)
        return left.type == GEM_INT ? -1 : 1;
    if (left.type == GEM_INT)
        return (left.integer > right.integer) - (left.integer < right.integer);

    int order = memcmp(left.string, right.string, left.size < right.size ? left.size : right.size);
    return order != 0 ? order : (left.size > right.size) - (left.size < right.size);
}

static int compare_members(const void *left, const void *right)
{
    return keys_compare(*(const gem_value *)left, *(const gem_value *)right);
}

static size_t count_keys(lua_State *L, int contents)
{
    size_t count = 0;

    for (lua_pushnil(L); lua_next(L, contents); lua_pop(L, 1))
        count++;
    return count;
}

bool members_list(lua_State *L, int contents, struct members *members)
{
    size_t room = count_keys(L, contents);

    members->count = 0;
    if (room <= sizeof members->few / sizeof members->few[0]) {
        members->keys = members->few;
        lua_pushnil(L);
    } else {
        members->keys = lua_newuserdatauv(L, room * sizeof(gem_value), 0);
    }
    for (lua_pushnil(L); lua_next(L, contents); lua_pop(L, 1)) {
        gem_value key = {.type = lua_isinteger(L, -2) ? GEM_INT : GEM_STRING};
        if (members->count == room || (key.type == GEM_STRING && lua_type(L, -2) != LUA_TSTRING)) {
            lua_pop(L, 2);
            return false;
        }
        if (key.type == GEM_INT)
            key.integer = lua_tointeger(L, -2);
        else
            key.string = lua_tolstring(L, -2, &key.size);
        members->keys[members->count++] = key;
    }
    qsort(members->keys, members->count, sizeof(gem_value), compare_members);
    return true;
}

int members_push_value(lua_State *L, int contents, gem_value key)
{
    value_push(L, key);
    return lua_rawget(L, contents);
}

static int step_in(lua_State *L, int contents)
{
    lua_pushvalue(L, 2);
    if (lua_next(L, contents))
        return 2;
    lua_pushnil(L);
    return 1;
}

static int next_of_any(lua_State *L)
{
    luaL_checktype(L, 1, LUA_TTABLE);
    lua_settop(L, 2);
    return proxy_object(L, 1) != NULL ? vm_guarded(L, scan_next_after) : step_in(L, contents_push(L, 1));
}

/* Only in a sequence is the order of a table's keys that of its object's. */
static int next_after_storing(lua_State *L)
{
    if (gem_kind_of(proxy_object(L, 1)) != GEM_ARRAY && !lua_isnil(L, 2))
        gem_raise_hint(GEM_USAGE_ERROR, "store it before the loop, or after",
                       "a table became persistent while pairs was going through it");
    return scan_next_after(L);
}

static int next_of_plain(lua_State *L)
{
    luaL_checktype(L, 1, LUA_TTABLE);
    lua_settop(L, 2);
    return proxy_object(L, 1) != NULL ? vm_guarded(L, next_after_storing) : step_in(L, contents_push(L, 1));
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

/* Lua's own drops a fourth result, which is what closes a cursor when a loop is left early. */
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
        return contents_length(L);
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
    lua_pushvalue(L, 2);
    lua_rawget(L, contents);
    return 1;
}

static int raw_set(lua_State *L)
{
    luaL_checktype(L, 1, LUA_TTABLE);
    luaL_checkany(L, 3);
    lua_settop(L, 3);
    if (mark_type(L, 1) == LUA_TNIL) {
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
    if (!(lua_istable(L, 1) ? own_metatable_push(L, 1) : lua_getmetatable(L, 1)) || top_is_list_mark(L))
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
    lua_pushinteger(L, (lua_Integer)count_keys(L, contents_push(L, 1)));
    return 1;
}

static int mark_table(lua_State *L, enum kept mark)
{
    if (lua_isnoneornil(L, 1)) {
        lua_newtable(L);
    } else {
        luaL_checktype(L, 1, LUA_TTABLE);
        luaL_argcheck(L, !lua_getmetatable(L, 1) || top_is_list_mark(L), 1, "it must be a new, plain table");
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
 * Lua's own functions, in the first upvalue, take # for the end of a list. A dict's # counts its keys, so
 * with a gap or a named key they would overwrite or remove the wrong element.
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
    return lua_tocfunction(L, lua_upvalueindex(1))(L);
}

static int insert_into_any(lua_State *L)
{
    return change_list(L, lua_gettop(L) == 2);
}

static int remove_from_any(lua_State *L)
{
    return change_list(L, false);
}

static void wrap_table_function(lua_State *L, const char *name, lua_CFunction wrapper)
{
    lua_getglobal(L, LUA_TABLIBNAME);
    lua_getfield(L, -1, name);
    lua_pushcclosure(L, wrapper, 1);
    lua_setfield(L, -2, name);
    lua_pop(L, 1);
}

void tables_open(lua_State *L)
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
    wrap_table_function(L, "insert", insert_into_any);
    wrap_table_function(L, "remove", remove_from_any);
    lua_newtable(L);
    lua_rawsetp(L, LUA_REGISTRYINDEX, &list_mark);
    lua_pushcfunction(L, next_of_plain);
    kept_set(L, KEPT_NEXT_PLAIN);
    lua_newtable(L);
    kept_set(L, KEPT_ARRAY_MARK);
    luaL_newlib(L, of_dict);
    kept_set(L, KEPT_DICT_MARK);
}

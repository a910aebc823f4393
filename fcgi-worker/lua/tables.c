/* Looks inside tables, whatever their sort. */
#include "fcgi-worker/lua/tables.h"

#include <stdlib.h>

#include "db/core/value.h"
#include "fcgi-worker/lua/proxy.h"

const char table_mark;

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

bool top_is(lua_State *L, enum kept which)
{
    kept_push(L, which);

    bool same = lua_rawequal(L, -1, -2);
    lua_pop(L, 1);
    return same;
}

void table_mark_as_list(lua_State *L)
{
    kept_push(L, KEPT_LIST_MARK);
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
    } else if (top_is(L, KEPT_LIST_MARK)) {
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

/* Completes a shape that has its count and length, given how many keys are of each sort. */
static void classify(lua_State *L, int table, struct shape *shape, lua_Integer positive, lua_Integer strings)
{
    lua_Integer count = shape->count;

    read_metatable(L, table, shape);
    shape->traits |= shape->kind == 0 ? TRAIT_TABLE : 0;
    if (shape->kind == GEM_ARRAY && positive < count)
        shape->fault = "an array with a key that is not a positive integer";
    else if (shape->kind == GEM_OBJECT && strings < count)
        shape->fault = "an instance of a class with a key that is not a string";
    else if (shape->kind == 0 && (count > 0 || (shape->traits & TRAIT_LIST) != 0) && positive == count &&
             shape->length == count)
        shape->kind = GEM_ARRAY;
    else if (shape->kind == 0)
        shape->kind = count > 0 && strings == count ? GEM_OBJECT : GEM_DICT;
}

struct shape shape_of(lua_State *L, int index)
{
    struct shape shape = {.class_name = TABLE_CLASS};
    int table = lua_absindex(L, index);
    lua_Integer positive = 0;
    lua_Integer strings = 0;

    shape.is_sealed = lua_rawgetp(L, table, &table_mark) == LUA_TTABLE;

    int contents = shape.is_sealed ? lua_gettop(L) : table;
    for (lua_pushnil(L); lua_next(L, contents); lua_pop(L, 1), shape.count++) {
        if (lua_isinteger(L, -2)) {
            lua_Integer key = lua_tointeger(L, -2);
            positive += key > 0;
            shape.length = key > shape.length ? key : shape.length;
        } else if (lua_type(L, -2) == LUA_TSTRING) {
            strings++;
        } else {
            shape.fault = "a table with a key that is neither an integer nor a string";
        }
    }
    lua_pop(L, 1);
    classify(L, table, &shape, positive, strings);
    return shape;
}

static bool comes_before(const struct field *left, const struct field *right)
{
    /* Lua ends every string with a NUL. */
    if (left->name[0] != right->name[0])
        return (uint8_t)left->name[0] < (uint8_t)right->name[0];
    return keys_compare(gem_string_sized(left->name, left->size),
                        gem_string_sized(right->name, right->size)) < 0;
}

bool fields_push(lua_State *L, int contents, struct fields *fields)
{
    int top = lua_gettop(L);
    size_t count = 0;

    luaL_checkstack(L, 2 * FIELD_LIMIT + LUA_MINSTACK, NULL);
    for (lua_pushnil(L); lua_next(L, contents); lua_pushvalue(L, -2)) {
        if (count == FIELD_LIMIT || lua_type(L, -2) != LUA_TSTRING) {
            lua_settop(L, top);
            return false;
        }

        struct field field = {.value = top + 2 * (int)count + 2};
        size_t at = count++;
        field.name = lua_tolstring(L, -2, &field.size);
        for (; at > 0 && comes_before(&field, &fields->each[at - 1]); at--)
            fields->each[at] = fields->each[at - 1];
        fields->each[at] = field;
    }
    fields->count = count;
    return count > 0;
}

struct shape shape_of_fields(lua_State *L, int index, int contents, const struct fields *fields)
{
    struct shape shape = {.class_name = TABLE_CLASS,
                          .count = (lua_Integer)fields->count,
                          .is_sealed = !lua_rawequal(L, index, contents)};

    classify(L, index, &shape, 0, shape.count);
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

size_t contents_count(lua_State *L, int contents)
{
    size_t count = 0;

    for (lua_pushnil(L); lua_next(L, contents); lua_pop(L, 1))
        count++;
    return count;
}

bool members_list(lua_State *L, int contents, struct members *members)
{
    size_t room = contents_count(L, contents);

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

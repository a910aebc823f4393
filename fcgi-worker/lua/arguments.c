/* Converts arguments and options for C. */
#include "fcgi-worker/lua/arguments.h"

#include <ctype.h>

#include "fcgi-worker/lua/proxy.h"
#include "fcgi-worker/lua/tables.h"

enum {
    LIST_LIMIT = 10000
};

const char *text_at(lua_State *L, int index)
{
    size_t size;
    const char *text = luaL_checklstring(L, index, &size);

    luaL_argcheck(L, strlen(text) == size, index, "it contains a zero byte");
    return text;
}

const char *text_or(lua_State *L, int index, const char *otherwise)
{
    return lua_isnoneornil(L, index) ? otherwise : text_at(L, index);
}

gem_value string_at(lua_State *L, int index)
{
    size_t size;
    const char *text = luaL_checklstring(L, index, &size);

    return BINDING.utf8_valid(text, size) ? gem_string_sized(text, size) : gem_bytes(text, size);
}

void need_only_space(lua_State *L)
{
    if (vm_of(L)->is_shell)
        BINDING.space_stand_in();
}

/* Its user value is a table that keeps the strings. */
static const char **list_push(lua_State *L, lua_Integer count)
{
    if (count > LIST_LIMIT)
        luaL_error(L, "a list may have %d strings, not %I", LIST_LIMIT, count);

    const char **list = lua_newuserdatauv(L, ((size_t)count + 1) * sizeof *list, 1);
    list[count] = NULL;
    return list;
}

const char *const *texts_from(lua_State *L, int first)
{
    int count = lua_gettop(L) >= first ? lua_gettop(L) - first + 1 : 0;

    if (count == 0) {
        lua_pushnil(L);
        return NULL;
    }

    const char **list = list_push(L, count);
    for (int i = 0; i < count; i++)
        list[i] = text_at(L, first + i);
    return list;
}

static int position_in(const char *const *names, const char *name)
{
    for (int i = 0; names[i] != NULL; i++) {
        if (strcmp(names[i], name) == 0)
            return i;
    }
    return -1;
}

static const char *joined(lua_State *L, const char *const *names)
{
    lua_pushstring(L, names[0]);
    while (*++names != NULL) {
        lua_pushfstring(L, ", %s", *names);
        lua_concat(L, 2);
    }
    return lua_tostring(L, -1);
}

void option_check_name(lua_State *L, const char *name, const char *const *names, const char *owner)
{
    const char *nearest = NULL;
    int best = 0;

    if (position_in(names, name) >= 0)
        return;
    for (const char *const *each = names; *each != NULL; each++)
        nearest = BINDING.spelling_nearer(name, *each, &best) ? *each : nearest;
    luaL_checkstack(L, LUA_MINSTACK, NULL);
    luaL_error(L, "there is no option %s%s: there are %s%s", name,
               owner != NULL ? lua_pushfstring(L, " for %s", owner) : "", joined(L, names),
               nearest != NULL ? lua_pushfstring(L, "; did you mean %s?", nearest) : "");
}

void options_check(lua_State *L, int index, const char *const *names)
{
    if (lua_isnoneornil(L, index) || proxy_object(L, index) != NULL)
        return;
    luaL_checktype(L, index, LUA_TTABLE);

    int contents = contents_push(L, index);
    for (lua_pushnil(L); lua_next(L, contents); lua_pop(L, 1)) {
        const char *name = lua_type(L, -2) == LUA_TSTRING ? lua_tostring(L, -2) : "without a name";
        option_check_name(L, name, names, NULL);
    }
    lua_pop(L, 1);
}

static int get_field(lua_State *L)
{
    lua_gettable(L, 1);
    return 1;
}

/* Pops a key. */
static int member_push(lua_State *L, int index)
{
    lua_pushcfunction(L, get_field);
    lua_pushvalue(L, index);
    lua_rotate(L, -3, 2);
    vm_call(L, 2, 1);
    return lua_type(L, -1);
}

int option_push(lua_State *L, int index, const char *name)
{
    luaL_checkstack(L, LUA_MINSTACK, NULL);
    if (!lua_istable(L, index)) {
        lua_pushnil(L);
        return LUA_TNIL;
    }
    if (!lua_getmetatable(L, index))
        return lua_getfield(L, index, name);
    lua_pop(L, 1);
    lua_pushstring(L, name);
    return member_push(L, index);
}

static int refuse_option(lua_State *L, const char *name, const char *wanted)
{
    return luaL_error(L, "the option %s must be %s", name, wanted);
}

lua_Integer option_integer(lua_State *L, int index, const char *name, lua_Integer otherwise)
{
    int is_integer = false;

    if (option_push(L, index, name) == LUA_TNIL)
        return otherwise;

    lua_Integer integer = lua_tointegerx(L, -1, &is_integer);
    return is_integer ? integer : refuse_option(L, name, "an integer");
}

bool option_flag(lua_State *L, int index, const char *name)
{
    if (option_push(L, index, name) != LUA_TNIL && !lua_isboolean(L, -1))
        refuse_option(L, name, "true or false");
    return lua_toboolean(L, -1);
}

static const char *text_on_top(lua_State *L, const char *name, const char *wanted)
{
    size_t size;
    const char *text = lua_tolstring(L, -1, &size);

    if (text == NULL || strlen(text) != size)
        refuse_option(L, name, wanted);
    return text;
}

const char *option_text(lua_State *L, int index, const char *name)
{
    return option_push(L, index, name) != LUA_TNIL ? text_on_top(L, name, "a string with no zero byte")
                                                   : NULL;
}

int option_choice(lua_State *L, int index, const char *name, const char *const *choices, int otherwise)
{
    const char *given = option_text(L, index, name);

    if (given == NULL)
        return otherwise;

    int position = position_in(choices, given);
    return position >= 0 ? position
                         : refuse_option(L, name, lua_pushfstring(L, "one of %s", joined(L, choices)));
}

/* Moves the string on top to a list, which is under the table that keeps its strings. */
static void list_take(lua_State *L, const char **list, lua_Integer at, const char *name)
{
    list[at] = text_on_top(L, name, "made of strings with no zero byte");
    lua_rawseti(L, -2, at + 1);
}

static int get_length(lua_State *L)
{
    return return_integer(L, luaL_len(L, 1));
}

/* It may run a __len. */
static lua_Integer length_of(lua_State *L, int index)
{
    lua_pushcfunction(L, get_length);
    lua_pushvalue(L, index);
    vm_call(L, 1, 1);

    lua_Integer length = lua_tointeger(L, -1);
    lua_pop(L, 1);
    return length;
}

const char *const *option_list(lua_State *L, int index, const char *name)
{
    int type = option_push(L, index, name);
    int given = lua_gettop(L);

    if (type == LUA_TNIL)
        return NULL;

    lua_Integer count = type == LUA_TTABLE ? length_of(L, given) : 1;
    const char **list = list_push(L, count > 0 ? count : 0);
    lua_newtable(L);
    for (lua_Integer i = 0; i < count; i++) {
        if (type == LUA_TTABLE) {
            lua_pushinteger(L, i + 1);
            member_push(L, given);
        } else {
            lua_pushvalue(L, given);
        }
        list_take(L, list, i, name);
    }
    lua_setiuservalue(L, -2, 1);
    return list;
}

const char *const *option_pairs(lua_State *L, int index, const char *name)
{
    struct members members;

    if (option_push(L, index, name) == LUA_TNIL)
        return NULL;
    if (!lua_istable(L, -1) || proxy_object(L, -1) != NULL)
        refuse_option(L, name, "a plain table");

    int contents = contents_push(L, lua_gettop(L));
    if (!members_list(L, contents, &members))
        refuse_option(L, name, "a table of strings by name");

    const char **list = list_push(L, 2 * (lua_Integer)members.count);
    lua_newtable(L);
    for (size_t i = 0; i < members.count; i++) {
        value_push(L, members.keys[i]);
        list_take(L, list, 2 * (lua_Integer)i, name);
        members_push_value(L, contents, members.keys[i]);
        list_take(L, list, 2 * (lua_Integer)i + 1, name);
    }
    lua_setiuservalue(L, -2, 1);
    return list;
}

void field_set_text(lua_State *L, const char *name, const char *text)
{
    lua_pushstring(L, text);
    lua_setfield(L, -2, name);
}

void field_set_integer(lua_State *L, const char *name, lua_Integer integer)
{
    lua_pushinteger(L, integer);
    lua_setfield(L, -2, name);
}

/* Adds a value to the list under the name on top, in the table at that index. */
static void add_to_header_list(lua_State *L, int lists, const char *value)
{
    luaL_getsubtable(L, lists, lua_tostring(L, -1));
    lua_pushstring(L, value);
    lua_rawseti(L, -2, (lua_Integer)lua_rawlen(L, -2) + 1);
    lua_pop(L, 1);
}

/* A cookie may have commas in it, so those alone cannot be joined. */
static void join_header(lua_State *L, int joined, const char *value)
{
    const char *name = lua_tostring(L, -1);

    if (lua_getfield(L, joined, name) == LUA_TNIL)
        lua_pushstring(L, value);
    else if (strcmp(name, "set-cookie") != 0)
        lua_pushfstring(L, "%s, %s", lua_tostring(L, -1), value);
    else
        lua_pushvalue(L, -1);
    lua_setfield(L, joined, name);
    lua_pop(L, 1);
}

void fields_set_headers(lua_State *L, const char *const *headers)
{
    int reply = lua_gettop(L);
    luaL_Buffer name;

    lua_newtable(L);
    lua_newtable(L);
    for (; headers[0] != NULL; headers += 2) {
        luaL_buffinit(L, &name);
        for (const char *at = headers[0]; *at != '\0'; at++)
            luaL_addchar(&name, (char)tolower((unsigned char)*at));
        luaL_pushresult(&name);
        join_header(L, reply + 1, headers[1]);
        add_to_header_list(L, reply + 2, headers[1]);
        lua_pop(L, 1);
    }
    lua_setfield(L, reply, "header_lists");
    lua_setfield(L, reply, "headers");
}

void type_declare(lua_State *L, const char *name, const luaL_Reg *methods)
{
    luaL_newmetatable(L, name);
    lua_newtable(L);
    vm_add_functions(L, methods);
    lua_setfield(L, -2, "__index");
    lua_pop(L, 1);
}

int return_text(lua_State *L, const char *text)
{
    lua_pushstring(L, text);
    return 1;
}

int return_integer(lua_State *L, lua_Integer integer)
{
    lua_pushinteger(L, integer);
    return 1;
}

int return_flag(lua_State *L, bool flag)
{
    lua_pushboolean(L, flag);
    return 1;
}

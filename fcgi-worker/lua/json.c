/* Walks tables for the library's JSON writer, and makes tables of what jansson reads. */
#include "fcgi-worker/lua/json.h"

#include <jansson.h>

#include "db/core/value.h"
#include "fcgi-worker/http/reply.h"
#include "fcgi-worker/lua/arguments.h"
#include "fcgi-worker/lua/copy.h"
#include "fcgi-worker/lua/proxy.h"
#include "fcgi-worker/lua/request.h"
#include "fcgi-worker/lua/sharing.h"
#include "fcgi-worker/lua/store.h"
#include "fcgi-worker/lua/tables.h"

#define JSON_ERROR "JsonError"
#define DOCUMENT "gempool.json"

enum {
    CHARGE_STEP = 16 << 10
};

struct writing {
    lua_State *L;
    struct json_output output;
    const char *const *follow;
    size_t charged;
};

static void charge(void *data, size_t more)
{
    struct writing *writing = data;
    size_t size = writing->output.buffer->size + more;

    if (size <= writing->charged)
        return;
    if (size > REPLY_BODY_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "the JSON is longer than %d bytes", REPLY_BODY_LIMIT);
    if (BINDING.space_room() != SIZE_MAX)
        BINDING.space_expect(size);
    writing->charged = size + CHARGE_STEP;
}

static void put(struct writing *writing, char byte)
{
    struct buffer *buffer = writing->output.buffer;

    charge(writing, 1);
    if (buffer->size == buffer->capacity)
        BINDING.buffer_grow(buffer, 1);
    buffer->data[buffer->size++] = (uint8_t)byte;
}

static void put_key(struct writing *writing, gem_value key)
{
    if (key.type == GEM_INT)
        put(writing, '"');
    BINDING.json_add_value(&writing->output, key, NULL);
    if (key.type == GEM_INT)
        put(writing, '"');
    put(writing, ':');
}

static void put_top(struct writing *writing, int depth);

/*
 * A handler that puts a token in a table of its own means to send it. One that has a hash there does not, and
 * nor does one that has copied a stored record. In a copy of a dict, only text is a field and not data.
 */
static bool is_top_withheld(const struct writing *writing, gem_value key, bool is_copy, struct shape shape)
{
    lua_State *L = writing->L;
    gem_value value = {.type = lua_isnumber(L, -1) ? GEM_INT : lua_istable(L, -1) ? GEM_REFERENCE : GEM_NIL};
    bool is_record = shape.kind == GEM_OBJECT || (shape.traits & TRAIT_TABLE) != 0;

    if (lua_type(L, -1) == LUA_TSTRING) {
        value.type = GEM_STRING;
        value.string = lua_tolstring(L, -1, &value.size);
    }
    return (BINDING.is_password_hash(value) ||
            (is_copy && (is_record || value.type == GEM_STRING) && BINDING.is_secret_field(key, value))) &&
           !BINDING.json_is_named(writing->follow, key);
}

static void put_table(struct writing *writing, int depth)
{
    lua_State *L = writing->L;
    struct members members = {0};

    if (depth == NESTING_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "a table for JSON contains itself, or is nested more than %d deep",
                  NESTING_LIMIT);
    luaL_checkstack(L, LUA_MINSTACK, NULL);

    struct shape shape = shape_of(L, -1);
    bool is_array = shape.kind == GEM_ARRAY;
    bool is_copy = !is_array && copy_has_secrets(L, -1);
    int contents = contents_push(L, -1);
    bool was_in_sealed_table = sharing_enter_table(L, shape.is_sealed);
    if (shape.fault != NULL)
        gem_raise(GEM_TYPE_ERROR, "cannot write as JSON %s", shape.fault);
    if (!is_array)
        members_list(L, contents, &members);
    put(writing, is_array ? '[' : '{');
    for (size_t i = 0, written = 0; i < (is_array ? (size_t)shape.length : members.count); i++) {
        gem_value key = is_array ? gem_int((int64_t)i + 1) : members.keys[i];
        if (members_push_value(L, contents, key) == LUA_TFUNCTION && key.type == GEM_STRING)
            gem_raise(GEM_TYPE_ERROR, "cannot write as JSON a function, under the key %.80s", key.string);
        if (!is_array && is_top_withheld(writing, key, is_copy, shape)) {
            lua_pop(L, 1);
            continue;
        }
        if (written++ > 0)
            put(writing, ',');
        if (!is_array)
            put_key(writing, key);
        put_top(writing, depth + 1);
    }
    put(writing, is_array ? ']' : '}');
    sharing_leave_table(L, was_in_sealed_table);
}

/* Pops the value. */
static void put_top(struct writing *writing, int depth)
{
    lua_State *L = writing->L;
    int value = lua_gettop(L);
    int type = request_expand_params(L);
    struct vm *vm = vm_of(L);

    if (type == LUA_TTABLE && proxy_object(L, value) == NULL) {
        put_table(writing, depth);
    } else if (type == LUA_TFUNCTION || type == LUA_TTHREAD || type == LUA_TUSERDATA) {
        gem_raise(GEM_TYPE_ERROR, "cannot write as JSON a %s", lua_typename(L, type));
    } else {
        if (type == LUA_TTABLE && vm->is_shell)
            vm_use(vm, proxy_login(L, value));
        BINDING.json_add_value(&writing->output, value_at(L, value), writing->follow);
    }
    lua_settop(L, value - 1);
}

struct slice json_write(lua_State *L, int index)
{
    struct buffer *text = &run_of(L)->entry->text;
    struct writing writing = {L, {text, charge, &writing, true}, texts_from(L, index + 1), CHARGE_STEP};

    text->size = 0;
    lua_pushvalue(L, index);
    put_top(&writing, 0);
    lua_pop(L, 1);
    return buffer_slice(text);
}

static int encode(lua_State *L)
{
    luaL_checkany(L, 1);

    struct slice text = json_write(L, 1);
    lua_pushlstring(L, (const char *)text.data, text.size);
    return 1;
}

static void push_json(lua_State *L, json_t *json, int depth)
{
    if (depth > NESTING_LIMIT)
        gem_raise(JSON_ERROR, "the JSON is nested more than %d deep", NESTING_LIMIT);
    luaL_checkstack(L, 4, NULL);
    if (json_is_string(json))
        lua_pushlstring(L, json_string_value(json), json_string_length(json));
    else if (json_is_integer(json))
        lua_pushinteger(L, json_integer_value(json));
    else if (json_is_real(json))
        lua_pushnumber(L, json_real_value(json));
    else if (json_is_boolean(json))
        lua_pushboolean(L, json_is_true(json));
    else if (json_is_null(json))
        json_push_lua_null(L);
    else
        lua_newtable(L);
    if (!lua_istable(L, -1))
        return;
    for (size_t i = 0; i < json_array_size(json); i++) {
        push_json(L, json_array_get(json, i), depth + 1);
        lua_rawseti(L, -2, (lua_Integer)i + 1);
    }
    for (void *each = json_object_iter(json); each != NULL; each = json_object_iter_next(json, each)) {
        push_json(L, json_object_iter_value(each), depth + 1);
        lua_setfield(L, -2, json_object_iter_key(each));
    }
    if (json_is_array(json))
        table_mark_as_list(L);
}

static int free_document(lua_State *L)
{
    json_t **document = lua_touserdata(L, 1);

    json_decref(*document);
    *document = NULL;
    return 0;
}

void json_read(lua_State *L, const char *text, size_t size)
{
    size_t skipped = utf8_mark_size(text, size);
    json_t **document = lua_newuserdatauv(L, sizeof(json_t *), 0);
    int holder = lua_gettop(L);
    json_error_t error;

    *document = NULL;
    luaL_setmetatable(L, DOCUMENT);
    lua_toclose(L, holder);
    *document = json_loadb(text + skipped, size - skipped, JSON_DECODE_ANY | JSON_ALLOW_NUL, &error);
    if (*document == NULL)
        gem_raise(JSON_ERROR, "line %d, column %d: %s", error.line, error.column, error.text);
    push_json(L, *document, 0);
    lua_closeslot(L, holder);
    lua_remove(L, holder);
}

static int decode(lua_State *L)
{
    size_t size;
    const char *text = luaL_checklstring(L, 1, &size);

    json_read(L, text, size);
    return 1;
}

static int name_null(lua_State *L)
{
    if (json_is_lua_null(L, 1))
        lua_pushliteral(L, "null");
    else
        lua_pushfstring(L, "userdata: %p", lua_touserdata(L, 1));
    return 1;
}

static int refuse_null(lua_State *L)
{
    return luaL_error(L, "this value is JSON's null, and not a table, a string or a number: compare it with "
                         "gem.json.null first");
}

void json_open(lua_State *L)
{
    static const luaL_Reg functions[] = {{"encode", encode}, {"decode", decode}, {0}};
    static const luaL_Reg of_document[] = {{"__close", free_document}, {"__gc", free_document}, {0}};

    luaL_newmetatable(L, DOCUMENT);
    luaL_setfuncs(L, of_document, 0);
    lua_pop(L, 1);
    lua_newtable(L);
    vm_add_functions(L, functions);
    json_push_lua_null(L);
    /* Every light userdata shares this metatable. */
    lua_newtable(L);
    lua_pushcfunction(L, name_null);
    lua_setfield(L, -2, "__tostring");
    for (const char *const *use = GEM_LIST("__index", "__newindex", "__len", "__concat", "__add", "__sub",
                                           "__mul", "__div", "__lt", "__le");
         *use != NULL; use++) {
        lua_pushcfunction(L, refuse_null);
        lua_setfield(L, -2, *use);
    }
    lua_pushboolean(L, false);
    lua_setfield(L, -2, "__metatable");
    lua_setmetatable(L, -2);
    lua_setfield(L, -2, "null");
    lua_setfield(L, -2, "json");
}

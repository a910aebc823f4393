/* Walks tables for the library's JSON writer, and makes tables of what jansson reads. */
#include "fcgi-worker/lua/json.h"

#include <jansson.h>

#include "db/core/value.h"
#include "fcgi-worker/http/reply.h"
#include "fcgi-worker/lua/arguments.h"
#include "fcgi-worker/lua/collections.h"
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

static inline void charge(void *data, size_t more)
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

static void put_value(struct writing *writing, int index, int type, int depth);

/* A table that is being written as an object. */
struct table {
    int index;
    bool is_copy; /* of something stored, with secrets */
    bool is_record;
    bool any;
};

/*
 * A handler that puts a token in a table of its own means to send it. One that has a hash there does not, and
 * nor does one that has copied a stored record. In a copy of a dict, only text is a field and not data.
 */
static bool is_withheld(const struct writing *writing, const struct table *table, gem_value key,
                        gem_value value)
{
    bool is_private;

    if (table->is_copy && copy_has_field(writing->L, table->index, key, &is_private))
        return is_private;

    bool is_secret =
        (value.type == GEM_STRING && value.string[0] == '$' && BINDING.is_password_hash(value)) ||
        (table->is_copy && (table->is_record || value.type == GEM_STRING) &&
         BINDING.is_secret_field(key, value));

    return is_secret && !BINDING.json_is_named(writing->follow, key);
}

static void put_member(struct writing *writing, struct table *table, gem_value key, int index, int depth)
{
    lua_State *L = writing->L;
    int type = lua_type(L, index);
    gem_value value = {.type = type == LUA_TNUMBER ? GEM_INT : type == LUA_TTABLE ? GEM_REFERENCE : GEM_NIL};

    if (type == LUA_TFUNCTION && key.type == GEM_STRING)
        gem_raise(GEM_TYPE_ERROR, "cannot write as JSON a function, under the key %.80s", key.string);
    if (type == LUA_TSTRING) {
        value.type = GEM_STRING;
        value.string = lua_tolstring(L, index, &value.size);
    }
    if (is_withheld(writing, table, key, value))
        return;
    BINDING.json_add_key(&writing->output, key, !table->any);
    table->any = true;
    if (type == LUA_TSTRING)
        BINDING.json_add_value(&writing->output, value, NULL);
    else
        put_value(writing, index, type, depth + 1);
}

static void put_elements(struct writing *writing, int contents, lua_Integer length, int depth)
{
    lua_State *L = writing->L;
    int element = lua_gettop(L) + 1;

    for (lua_Integer i = 1; i <= length; i++, lua_pop(L, 1)) {
        if (i > 1)
            put(writing, ',');
        put_value(writing, element, lua_rawgeti(L, contents, i), depth + 1);
    }
}

static void put_many_members(struct writing *writing, struct table *table, int contents, int depth)
{
    lua_State *L = writing->L;
    struct members members;

    members_list(L, contents, &members);
    for (size_t i = 0; i < members.count; i++, lua_pop(L, 1)) {
        members_push_value(L, contents, members.keys[i]);
        put_member(writing, table, members.keys[i], lua_gettop(L), depth);
    }
}

static void put_table(struct writing *writing, int index, int contents, int depth)
{
    lua_State *L = writing->L;
    struct fields fields;

    if (depth == NESTING_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "a table for JSON contains itself, or is nested more than %d deep",
                  NESTING_LIMIT);

    bool has_few = fields_push(L, contents, &fields);
    struct shape shape = has_few ? shape_of_fields(L, index, contents, &fields) : shape_of(L, index);
    bool is_array = shape.kind == GEM_ARRAY;
    struct table table = {.index = index,
                          .is_copy = !is_array && copy_has_secrets(L, index),
                          .is_record = shape.kind == GEM_OBJECT || (shape.traits & TRAIT_TABLE) != 0};
    bool was_in_sealed_table = sharing_enter_table(L, shape.is_sealed);
    if (shape.fault != NULL)
        gem_raise(GEM_TYPE_ERROR, "cannot write as JSON %s", shape.fault);
    put(writing, is_array ? '[' : '{');
    if (is_array)
        put_elements(writing, contents, shape.length, depth);
    else if (!has_few)
        put_many_members(writing, &table, contents, depth);
    for (size_t i = 0; has_few && i < fields.count; i++)
        put_member(writing, &table, gem_string_sized(fields.each[i].name, fields.each[i].size),
                   fields.each[i].value, depth);
    put(writing, is_array ? ']' : '}');
    sharing_leave_table(L, was_in_sealed_table);
}

static void put_any_table(struct writing *writing, int index, int depth)
{
    lua_State *L = writing->L;
    int mark = lua_gettop(L) + 1;
    int type = lua_rawgetp(L, index, &table_mark);

    if (type != LUA_TNUMBER) {
        put_table(writing, index, type == LUA_TTABLE ? mark : index, depth);
    } else {
        if (vm_of(L)->is_shell)
            vm_use(vm_of(L), proxy_login(L, index));
        BINDING.json_add_value(&writing->output, gem_reference(handle_of((uint64_t)lua_tointeger(L, mark))),
                               writing->follow);
    }
    lua_settop(L, mark - 1);
}

/* The index is absolute, and the type is that of its value. */
static void put_value(struct writing *writing, int index, int type, int depth)
{
    lua_State *L = writing->L;

    if (type == LUA_TUSERDATA) {
        if (is_query(L, index))
            gem_raise_hint(GEM_TYPE_ERROR, "run it, as with :list()", "cannot write as JSON a query");
        lua_pushvalue(L, index);
        type = request_expand_params(L);
        lua_replace(L, index);
    }
    if (type == LUA_TTABLE)
        put_any_table(writing, index, depth);
    else if (type == LUA_TFUNCTION || type == LUA_TTHREAD || type == LUA_TUSERDATA)
        gem_raise(GEM_TYPE_ERROR, "cannot write as JSON a %s", lua_typename(L, type));
    else
        BINDING.json_add_value(&writing->output, value_at(L, index), NULL);
}

struct slice json_write(lua_State *L, int index)
{
    struct buffer *text = &run_of(L)->entry->text;
    struct writing writing = {L, {text, charge, &writing, true}, texts_from(L, index + 1), CHARGE_STEP};

    text->size = 0;
    lua_pushvalue(L, index);
    put_value(&writing, lua_gettop(L), lua_type(L, -1), 0);
    lua_pop(L, 2);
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

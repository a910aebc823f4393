/*
 * Makes objects of plain tables, breadth first, so that a list may be any length. The plan has the tables in
 * the order they were found, and each one's id under the table itself. The usual record, which holds no other
 * plain table, needs none of that, and its plan is just its id.
 */
#include "fcgi-worker/lua/store.h"

#include <ctype.h>

#include "db/core/value.h"
#include "db/wire/message.h"
#include "fcgi-worker/lua/arguments.h"
#include "fcgi-worker/lua/json.h"
#include "fcgi-worker/lua/proxy.h"
#include "fcgi-worker/lua/request.h"
#include "fcgi-worker/lua/seal.h"
#include "fcgi-worker/lua/sharing.h"
#include "fcgi-worker/lua/tables.h"
#include "fcgi-worker/lua/undo.h"

enum {
    STEP_LIMIT = 12 /* of a path in a message */
};

struct storing {
    lua_State *L;
    int plan;
    int first_key; /* or 0 */
    bool in_place;
    lua_Integer found;
    gem_object *outermost;
    lua_Integer at; /* the table being filled, whose present key is under its value; or 0 */
};

/* Replaces a key on top with its step in a path. */
static void spell_step(lua_State *L)
{
    const char *name = lua_type(L, -1) == LUA_TSTRING ? lua_tostring(L, -1) : NULL;
    bool is_word = name != NULL && name[0] != '\0' && !isdigit((unsigned char)name[0]);

    for (const char *at = name; is_word && *at != '\0'; at++)
        is_word = isalnum((unsigned char)*at) || *at == '_';
    if (name == NULL)
        lua_pushfstring(L, "[%I]", lua_tointeger(L, -1));
    else
        lua_pushfstring(L, is_word ? ".%s" : "[\"%s\"]", name);
    lua_remove(L, -2);
}

/* Pushes the key under which an earlier table of the plan holds this one, and returns that table's number. */
static lua_Integer find_holder(const struct storing *storing, lua_Integer number)
{
    lua_State *L = storing->L;
    int held = lua_gettop(L) + 1;

    lua_rawgeti(L, storing->plan, number);
    while (--number > 0) {
        lua_rawgeti(L, storing->plan, number);
        int contents = contents_push(L, -1);
        for (lua_pushnil(L); lua_next(L, contents); lua_pop(L, 1)) {
            if (lua_rawequal(L, -1, held)) {
                lua_copy(L, -2, held);
                lua_settop(L, held);
                return number;
            }
        }
        lua_settop(L, held);
    }
    return 0;
}

static void prepend_step(lua_State *L)
{
    spell_step(L);
    lua_insert(L, -2);
    lua_concat(L, 2);
}

/* The culprit is on top. */
static _Noreturn void refuse(const struct storing *storing, const char *what, const char *hint)
{
    lua_State *L = storing->L;
    lua_Integer number = storing->at;

    lua_pushliteral(L, "");
    if (number > 0) {
        lua_pushvalue(L, -3);
        prepend_step(L);
    }
    for (int steps = 1; number > 1 && steps < STEP_LIMIT; steps++) {
        number = find_holder(storing, number);
        prepend_step(L);
    }
    if (number <= 1 && storing->first_key != 0) {
        lua_pushvalue(L, storing->first_key);
        prepend_step(L);
    }

    const char *path = lua_tostring(L, -1);
    gem_raise_hint(GEM_TYPE_ERROR, hint, "cannot store %s%s%s%s", what, path[0] != '\0' ? ", at " : "",
                   number > 1 ? "..." : "", path + (path[0] == '.'));
}

static gem_object *object_for(struct storing *storing)
{
    lua_State *L = storing->L;
    int table = lua_gettop(L);

    lua_pushvalue(L, table);
    lua_rawget(L, storing->plan);
    gem_object *object = handle_of((uint64_t)lua_tointeger(L, -1));
    lua_pop(L, 1);
    if (object != NULL)
        return object;

    struct shape shape = shape_of(L, table);
    /* The object is filled later, and the table must still have this shape then. */
    sharing_enter_table(L, shape.is_sealed);
    if (shape.fault != NULL)
        refuse(storing, shape.fault, NULL);
    if (shape.has_foreign_metatable && storing->in_place)
        refuse(storing, "a table with a metatable", "make its class with gem.class");
    if (storing->in_place && seal_is_cache(L, table))
        refuse(storing, "a table of gem.cache", "store gem.copy() of it");
    if (shape.kind == GEM_OBJECT && (shape.traits & TRAIT_TABLE) != 0 && shape.count > TABLE_SLOT_LIMIT)
        shape.kind = GEM_DICT;
    object = BINDING.object_new(shape.kind | shape.traits | (storing->in_place ? TRAIT_PART : 0),
                                shape.class_name);
    lua_pushvalue(L, table);
    lua_pushinteger(L, (lua_Integer)id_of(object));
    lua_rawset(L, storing->plan);
    lua_pushvalue(L, table);
    lua_rawseti(L, storing->plan, ++storing->found);
    return object;
}

static bool is_simple(int type)
{
    return type == LUA_TNIL || type == LUA_TBOOLEAN || type == LUA_TNUMBER || type == LUA_TSTRING;
}

static gem_value simple_value_at(lua_State *L, int index, int type)
{
    if (type == LUA_TSTRING)
        return string_at(L, index);
    if (type == LUA_TNUMBER)
        return lua_isinteger(L, index) ? gem_int(lua_tointeger(L, index))
                                       : gem_double(lua_tonumber(L, index));
    return type == LUA_TBOOLEAN ? gem_bool(lua_toboolean(L, index)) : gem_nil();
}

/* Converts the value on top. */
static gem_value convert(struct storing *storing)
{
    lua_State *L = storing->L;
    int type = request_expand_params(L);
    gem_object *object;

    if (is_simple(type))
        return simple_value_at(L, -1, type);
    switch (type) {
    case LUA_TTABLE:
        object = proxy_object(L, -1);
        if (object != NULL && vm_of(L)->is_shell && !logins_share_home(proxy_login(L, -1), vm_of(L)->login))
            refuse(storing, "an object of another home", "store gem.copy() of it");
        return gem_reference(object != NULL ? object : object_for(storing));
    case LUA_TFUNCTION:
        refuse(storing, "a function", "methods belong in a class: see gem.class");
    default:
        if (json_is_lua_null(L, -1))
            return JSON_NULL_VALUE;
        refuse(storing,
               lua_isthread(L, -1)                             ? "a coroutine"
               : luaL_testudata(L, -1, LUA_FILEHANDLE) != NULL ? "a file"
                                                               : "a userdata",
               NULL);
    }
}

static gem_value convert_member(struct storing *storing, int contents, gem_value key)
{
    lua_State *L = storing->L;
    gem_value checked;

    value_push(L, key);
    members_push_value(L, contents, key);
    if (!key_at(L, -2, &checked))
        refuse(storing, "a key that is not UTF-8, or is longer than 1024 bytes", NULL);

    gem_value value = convert(storing);
    lua_pop(L, 2);
    return value;
}

static void fill(struct storing *storing)
{
    lua_State *L = storing->L;
    int top = lua_gettop(L);
    struct members members = {0};
    gem_value few[sizeof members.few / sizeof members.few[0]];

    lua_rawgeti(L, storing->plan, storing->at);
    gem_object *object = object_for(storing);
    int contents = contents_push(L, top + 1);

    if (gem_kind_of(object) == GEM_ARRAY)
        members.count = (size_t)shape_of(L, top + 1).length;
    else
        members_list(L, contents, &members);
    if (members.count > COMMIT_WRITE_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "one commit cannot store a table of %zu elements", members.count);

    gem_value *values = members.count <= sizeof few / sizeof few[0]
                            ? few
                            : lua_newuserdatauv(L, members.count * sizeof *values, 0);
    for (size_t i = 0; i < members.count; i++)
        values[i] = convert_member(storing, contents,
                                   members.keys != NULL ? members.keys[i] : gem_int((int64_t)i + 1));
    BINDING.object_fill(object, &(struct contents){members.count, members.keys, values,
                                                   (int64_t)lua_rawlen(L, contents), storing->outermost});
    lua_settop(L, top);
}

static bool is_ascii_name(const struct field *field)
{
    unsigned bits = 0;

    for (size_t i = 0; i < field->size; i++)
        bits |= (uint8_t)field->name[i];
    return bits < 0x80 && field->size <= GEM_KEY_LIMIT;
}

static bool convert_flat_field(lua_State *L, const struct field *field, gem_value *value)
{
    int type = lua_type(L, field->value);

    if (is_simple(type))
        *value = simple_value_at(L, field->value, type);
    else
        *value = gem_reference(proxy_object(L, field->value));
    return value->type != GEM_NIL && is_ascii_name(field) &&
           (type != LUA_TTABLE || !vm_of(L)->is_shell ||
            logins_share_home(proxy_login(L, field->value), vm_of(L)->login));
}

/* Makes the object of a plain table with a few fields, if there is nothing odd in it. Otherwise NULL. */
static gem_object *store_flat_record(lua_State *L, int table, bool in_place)
{
    int top = lua_gettop(L);
    gem_value names[FIELD_LIMIT];
    gem_value values[FIELD_LIMIT];
    gem_object *object = NULL;
    struct fields fields;

    if (!fields_push(L, table, &fields))
        return NULL;

    struct shape shape = shape_of_fields(L, table, table, &fields);
    bool is_flat = shape.kind == GEM_OBJECT && !shape.has_foreign_metatable;
    for (size_t i = 0; is_flat && i < fields.count; i++) {
        names[i] = gem_string_sized(fields.each[i].name, fields.each[i].size);
        is_flat = convert_flat_field(L, &fields.each[i], &values[i]);
    }
    if (is_flat)
        object =
            BINDING.object_make(shape.kind | shape.traits | (in_place ? TRAIT_PART : 0), shape.class_name,
                                &(struct contents){.count = fields.count, .keys = names, .values = values});
    lua_settop(L, top);
    return object;
}

/* Pushes the plan and returns true; or, for a value that needs a full one, pushes nothing. */
static bool convert_quickly(lua_State *L, int index, bool in_place, gem_value *value)
{
    int type = lua_type(L, index);

    if (is_simple(type)) {
        *value = simple_value_at(L, index, type);
        lua_pushnil(L);
        return true;
    }
    if (type != LUA_TTABLE)
        return false;

    bool is_plain = lua_rawgetp(L, index, &table_mark) == LUA_TNIL;
    lua_pop(L, 1);
    *value = gem_reference(is_plain ? store_flat_record(L, index, in_place) : NULL);
    if (value->type == GEM_REFERENCE)
        lua_pushinteger(L, (lua_Integer)id_of(value->object));
    return value->type == GEM_REFERENCE;
}

static gem_value convert_all(lua_State *L, int index, int key, bool in_place)
{
    struct storing storing = {L, lua_gettop(L) + 1, key, in_place, 0, NULL, 0};
    gem_value value;

    index = lua_absindex(L, index);
    luaL_checkstack(L, LUA_MINSTACK, NULL);
    if (convert_quickly(L, index, in_place, &value))
        return value;

    bool was_in_sealed_table = sharing_enter_table(L, false);
    if (lua_type(L, index) == LUA_TUSERDATA || (lua_istable(L, index) && proxy_object(L, index) == NULL))
        lua_createtable(L, 1, 1);
    else
        lua_pushnil(L);
    lua_pushvalue(L, index);
    value = convert(&storing);
    lua_pop(L, 1);
    storing.outermost = value.object;
    while (storing.at++ < storing.found)
        fill(&storing);
    sharing_leave_table(L, was_in_sealed_table);
    return value;
}

gem_value store_begin(lua_State *L, int index, int key)
{
    return convert_all(L, index, key, true);
}

void store_end(lua_State *L, int index)
{
    int plan = lua_gettop(L);
    int table = plan + 1;

    /* Of several plans that end together, an earlier one may have had the same table. */
    if (lua_isinteger(L, plan) && proxy_object(L, index) == NULL) {
        undo_empty(L, index);
        proxy_adopt(L, index, handle_of((uint64_t)lua_tointeger(L, plan)));
    }
    for (lua_Integer i = 1; lua_istable(L, plan) && lua_rawgeti(L, plan, i) != LUA_TNIL; i++) {
        /* A frozen table stays as it is. Nothing can assign to it, so no write can miss the object. */
        if (!seal_is_on(L, table) && proxy_object(L, table) == NULL) {
            lua_pushvalue(L, table);
            lua_rawget(L, plan);
            gem_object *object = handle_of((uint64_t)lua_tointeger(L, -1));
            undo_empty(L, table);
            proxy_adopt(L, table, object);
        }
        lua_settop(L, plan);
    }
    lua_settop(L, plan - 1);
}

gem_value value_at(lua_State *L, int index)
{
    int type = lua_type(L, index);

    if (is_simple(type))
        return simple_value_at(L, index, type);

    gem_value value = convert_all(L, index, 0, false);
    lua_pop(L, 1);
    return value;
}

gem_value value_lasting(gem_value value)
{
    if (value.type == GEM_STRING || value.type == GEM_BYTES)
        value.bytes = memcpy(gem_alloc(value.size + 1), value.bytes, value.size);
    return value;
}

gem_object *object_at(lua_State *L, int index)
{
    luaL_checktype(L, index, LUA_TTABLE);
    index = lua_absindex(L, index);

    gem_object *object = store_begin(L, index, 0).object;
    store_end(L, index);
    return object;
}

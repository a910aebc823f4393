/* The metamethods of proxies. Lua counts an array's elements from 1, and the library from 0. */
#include "fcgi-worker/lua/proxy.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <sys/stat.h>

#include "db/core/value.h"
#include "fcgi-worker/lua/json.h"
#include "fcgi-worker/lua/objects.h"
#include "fcgi-worker/lua/scan.h"
#include "fcgi-worker/lua/store.h"
#include "fcgi-worker/lua/tables.h"

gem_object *proxy_object(lua_State *L, int index)
{
    if (!lua_istable(L, index))
        return NULL;

    /* Any other type gives 0. */
    lua_rawgetp(L, index, &table_mark);
    uint64_t id = (uint64_t)lua_tointeger(L, -1);
    lua_pop(L, 1);
    return handle_of(id);
}

struct login *proxy_login(lua_State *L, int index)
{
    if (proxy_object(L, index) == NULL || !lua_getmetatable(L, index))
        return NULL;
    lua_rawgetp(L, -1, &table_mark);

    struct login *login = lua_touserdata(L, -1);
    lua_pop(L, 2);
    return login;
}

static inline void adopt(lua_State *L, struct vm *vm, int table, int proxies, lua_Integer id)
{
    lua_pushinteger(L, id);
    lua_rawsetp(L, table, &table_mark);
    lua_rawgeti(L, LUA_REGISTRYINDEX, vm->login->metatable);
    lua_setmetatable(L, table);
    lua_pushvalue(L, table);

    /* That table grows with the proxies of all requests, so none of them pays for it. */
    struct account *paying = heap_charge_to(&vm->heap, &vm->heap.binding);
    lua_rawseti(L, proxies, id);
    heap_charge_to(&vm->heap, paying);
}

void proxy_adopt(lua_State *L, int index, gem_object *object)
{
    struct vm *vm = vm_of(L);

    lua_rawgeti(L, LUA_REGISTRYINDEX, vm->login->proxies);
    adopt(L, vm, index, -2, (lua_Integer)id_of(object));
    lua_pop(L, 1);
}

void proxy_disown(lua_State *L, int index, const struct login *login)
{
    lua_Integer id = (lua_Integer)id_of(proxy_object(L, index));

    lua_rawgeti(L, LUA_REGISTRYINDEX, login->proxies);
    lua_pushnil(L);
    lua_rawseti(L, -2, id);
    lua_pushnil(L);
    lua_rawsetp(L, index, &table_mark);
    lua_pushnil(L);
    lua_setmetatable(L, index);
    lua_pop(L, 1);
}

int proxy_push(lua_State *L, gem_object *object)
{
    if (object == NULL) {
        lua_pushnil(L);
        return 1;
    }

    struct vm *vm = vm_of(L);
    int proxies = lua_gettop(L) + 1;
    lua_rawgeti(L, LUA_REGISTRYINDEX, vm->login->proxies);
    if (lua_rawgeti(L, proxies, (lua_Integer)id_of(object)) == LUA_TNIL) {
        lua_createtable(L, 0, 1);
        adopt(L, vm, proxies + 2, proxies, (lua_Integer)id_of(object));
    }
    lua_copy(L, -1, proxies);
    lua_settop(L, proxies);
    return 1;
}

int value_push(lua_State *L, gem_value value)
{
    switch (value.type) {
    case GEM_BOOL:
        lua_pushboolean(L, value.boolean);
        break;
    case GEM_INT:
        lua_pushinteger(L, value.integer);
        break;
    case GEM_DOUBLE:
        lua_pushnumber(L, value.real);
        break;
    case GEM_STRING:
    case GEM_BYTES:
        lua_pushlstring(L, value.bytes, value.size);
        break;
    case GEM_REFERENCE:
        return proxy_push(L, value.object);
    default:
        if (value_is_json_null(value))
            json_push_lua_null(L);
        else
            lua_pushnil(L);
    }
    return 1;
}

/* An integer or a string, unchecked; or nil. */
static inline void read_lua_key(lua_State *L, int index, gem_value *key)
{
    int is_integer = false;

    key->size = 0;
    if (lua_type(L, index) == LUA_TSTRING) {
        key->type = GEM_STRING;
        key->string = lua_tolstring(L, index, &key->size);
    } else {
        key->integer = lua_tointegerx(L, index, &is_integer);
        key->type = is_integer ? GEM_INT : GEM_NIL;
    }
}

bool key_at(lua_State *L, int index, gem_value *key)
{
    read_lua_key(L, index, key);
    if (key->type == GEM_STRING)
        return key->size <= GEM_KEY_LIMIT && BINDING.utf8_valid(key->string, key->size);

    bool is_integer = key->type == GEM_INT;
    key->type = GEM_INT;
    return is_integer;
}

bool class_push(lua_State *L, const char *name)
{
    kept_push(L, KEPT_CLASSES);

    bool found = lua_getfield(L, -1, name) != LUA_TNIL;
    lua_remove(L, -2);
    if (!found)
        lua_pop(L, 1);
    return found;
}

int proxy_get(lua_State *L)
{
    struct member member;
    gem_value key;

    read_lua_key(L, 2, &key);
    BINDING.object_member(proxy_object(L, 1), &key, &member);
    return value_push(L, member.value);
}

static bool is_table(struct header header)
{
    return (header.traits & TRAIT_TABLE) != 0;
}

/* Pushes an object's class and returns true, or pushes nothing. */
static bool class_of_push(lua_State *L, gem_object *object, struct header header)
{
    if (header.kind != GEM_OBJECT || is_table(header))
        return false;

    size_t mark = BINDING.mark_strings();
    bool found = class_push(L, gem_class_of(object));

    BINDING.give_back_strings(mark);
    return found;
}

int proxy_class(lua_State *L)
{
    gem_object *object = proxy_object(L, 1);

    if (!class_of_push(L, object, BINDING.object_header(object)))
        lua_pushnil(L);
    return 1;
}

static int get_member_or_method(lua_State *L)
{
    gem_object *object = proxy_object(L, 1);
    struct member member;
    gem_value key;

    read_lua_key(L, 2, &key);
    BINDING.object_member(object, &key, &member);
    if (member.header.kind > GEM_DICT)
        return method_push(L, object, member.header.kind, 2);
    if (member.class_name == NULL || !class_push(L, member.class_name))
        return value_push(L, member.value);
    lua_pushvalue(L, 2);
    lua_gettable(L, -2);
    return 1;
}

static bool is_hole(gem_value element)
{
    return element.type == GEM_NIL && !value_is_json_null(element);
}

static void remove_member(gem_object *object, gem_kind kind, gem_value key)
{
    if (kind != GEM_ARRAY) {
        if (kind == GEM_DICT || key.type == GEM_STRING)
            gem_remove_with(object, key);
        return;
    }

    int64_t size = gem_size(object);
    if (key.type != GEM_INT || key.integer < 1 || key.integer > size)
        return;
    if (key.integer < size) {
        gem_set_with(object, gem_int(key.integer - 1), gem_nil());
        return;
    }
    /* Trailing nils go too, as in a table. Otherwise t[#t + 1] = x would leave a gap. */
    do
        gem_pop(object);
    while (--size > 0 && is_hole(gem_get_with(object, gem_int(size - 1))));
}

static gem_value position_in_array(gem_object *array, gem_value key)
{
    if (key.type != GEM_INT)
        gem_raise(GEM_TYPE_ERROR, "an array's index must be an integer, not \"%.80s\"", key.string);

    int64_t size = gem_size(array);
    if (key.integer < 1 || key.integer > size + 1)
        gem_raise_hint(GEM_RANGE_ERROR, "for keys with gaps, use a plain table or gem.dict()",
                       "an array of %" PRId64 " takes an index from 1 to %" PRId64 ", not %" PRId64, size,
                       size + 1, key.integer);
    return gem_int(key.integer - 1);
}

/* Whether a sequence is still one once the key has been assigned, or removed. */
static bool stays_sequence(gem_object *array, gem_value key, bool removes)
{
    int64_t size = gem_size(array);
    bool is_position = key.type == GEM_INT && key.integer >= 1;

    return removes ? !is_position || key.integer >= size : is_position && key.integer <= size + 1;
}

static int set_member(lua_State *L)
{
    gem_object *object = proxy_object(L, 1);
    struct header header = BINDING.object_header(object);
    gem_kind kind = header.kind;
    gem_value key;
    bool possible = key_at(L, 2, &key);

    if (kind == GEM_ARRAY && is_table(header) && (possible || !lua_isnil(L, 3)) &&
        !stays_sequence(object, key, lua_isnil(L, 3))) {
        BINDING.table_spread(object);
        kind = GEM_DICT;
    }
    if (kind > GEM_DICT)
        gem_raise_hint(GEM_TYPE_ERROR, "use its methods", "a %s has no keys to assign", gem_class_of(object));
    if (lua_isnil(L, 3)) {
        if (possible)
            remove_member(object, kind, key);
        return 0;
    }
    /* The library says what is wrong with a string. */
    if (!possible && key.type != GEM_STRING)
        gem_raise(GEM_TYPE_ERROR, "a key must be an integer or a string, not %s %s",
                  lua_isnil(L, 2) ? "the value" : "a", lua_isnumber(L, 2) ? "fraction" : luaL_typename(L, 2));
    if (kind == GEM_OBJECT && !is_table(header) && key.type == GEM_INT)
        gem_raise_hint(GEM_TYPE_ERROR, "for keys of both types, use a table with no class",
                       "an object's slots have names, so it cannot take the key %" PRId64, key.integer);
    if (kind == GEM_ARRAY)
        key = position_in_array(object, key);
    gem_set_with(object, key, store_begin(L, 3, 2));
    store_end(L, 3);
    return 0;
}

static int equals(lua_State *L)
{
    lua_pushboolean(L, proxy_object(L, 1) == proxy_object(L, 2) &&
                           logins_share_home(proxy_login(L, 1), proxy_login(L, 2)));
    return 1;
}

static bool metamethod_push(lua_State *L, int index, const char *name)
{
    gem_object *object = proxy_object(L, index);

    if (object == NULL || !class_of_push(L, object, BINDING.object_header(object)))
        return false;
    lua_pushstring(L, name);

    bool found = lua_rawget(L, -2) != LUA_TNIL;
    lua_remove(L, -2);
    if (!found)
        lua_pop(L, 1);
    return found;
}

static int get_length(lua_State *L)
{
    gem_object *object = proxy_object(L, 1);
    struct header header = BINDING.object_header(object);

    if (header.kind == GEM_OBJECT && metamethod_push(L, 1, "__len")) {
        lua_pushvalue(L, 1);
        vm_call(L, 1, 1);
    } else {
        lua_pushinteger(L, is_table(header) || header.kind == GEM_OBJECT ? BINDING.table_length(object)
                                                                         : gem_size(object));
    }
    return 1;
}

static int forward_to_class(lua_State *L)
{
    const char *name = lua_tostring(L, lua_upvalueindex(2));
    gem_object *object = proxy_object(L, proxy_object(L, 1) != NULL ? 1 : 2);

    if (metamethod_push(L, 1, name) || (strcmp(name, "__call") != 0 && metamethod_push(L, 2, name))) {
        lua_insert(L, 1);
        vm_call(L, lua_gettop(L) - 1, LUA_MULTRET);
        return lua_gettop(L);
    }
    if (strcmp(name, "__tostring") != 0 && gem_kind_of(object) == GEM_COUNTER)
        return luaL_error(L, "a counter is not a number: read it with :value(), and change it with :add(n)");
    if (strcmp(name, "__tostring") != 0)
        return luaL_error(L, "a persistent %s has no %s", gem_class_of(object), name);
    lua_pushfstring(L, "%s #%I", gem_class_of(object), (lua_Integer)id_of(object));
    return 1;
}

static int metatable_new(lua_State *L, struct login *login)
{
    static const luaL_Reg own[] = {{"__index", get_member_or_method},
                                   {"__newindex", set_member},
                                   {"__len", get_length},
                                   {"__pairs", scan_pairs},
                                   {0}};
    static const char *const forwarded[] = {"__tostring", "__lt",  "__le",  "__concat", "__call", "__add",
                                            "__sub",      "__mul", "__div", "__unm",    NULL};

    lua_newtable(L);
    vm_add_functions(L, own);
    for (const char *const *name = forwarded; *name != NULL; name++) {
        lua_pushstring(L, *name);
        vm_push_function(L, forward_to_class, 1);
        lua_setfield(L, -2, *name);
    }
    lua_pushcfunction(L, equals);
    lua_setfield(L, -2, "__eq");
    lua_pushboolean(L, false);
    lua_setfield(L, -2, "__metatable");
    lua_pushlightuserdata(L, login);
    lua_rawsetp(L, -2, &table_mark);
    return luaL_ref(L, LUA_REGISTRYINDEX);
}

void login_attach(struct login *login, gem_session *session, const char *home)
{
    struct stat status;

    login->session = session;
    if (stat(home, &status) != 0)
        gem_raise(GEM_ERROR, "cannot look at %s: %s", home, strerror(errno));
    login->device = status.st_dev;
    login->inode = status.st_ino;
}

struct login *login_new(lua_State *L)
{
    struct login *login = lua_newuserdatauv(L, sizeof *login, 0);

    *login = (struct login){0};
    luaL_ref(L, LUA_REGISTRYINDEX);
    login->metatable = metatable_new(L, login);
    weak_table_push(L, "v");
    login->proxies = luaL_ref(L, LUA_REGISTRYINDEX);
    lua_pushboolean(L, false);
    login->undo.list = luaL_ref(L, LUA_REGISTRYINDEX);
    return login;
}

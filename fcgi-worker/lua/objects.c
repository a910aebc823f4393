/* Classes, the kinds of object that are not tables, and indexes. */
#include "fcgi-worker/lua/objects.h"

#include "fcgi-worker/lua/arguments.h"
#include "fcgi-worker/lua/copy.h"
#include "fcgi-worker/lua/finalizers.h"
#include "fcgi-worker/lua/proxy.h"
#include "fcgi-worker/lua/scan.h"
#include "fcgi-worker/lua/store.h"
#include "fcgi-worker/lua/tables.h"

static const char *const kind_names[] = {
    [GEM_OBJECT] = "object", [GEM_ARRAY] = "array", [GEM_DICT] = "dict",  [GEM_COUNTER] = "counter",
    [GEM_QUEUE] = "queue",   [GEM_BAG] = "bag",     [GEM_INDEX] = "index"};

static gem_object *self_of(lua_State *L)
{
    gem_object *object = proxy_object(L, 1);

    luaL_argexpected(L, object != NULL, 1, "persistent object");
    return object;
}

static int counter_value(lua_State *L)
{
    return return_integer(L, gem_counter_value(self_of(L)));
}

static int counter_add(lua_State *L)
{
    gem_counter_add(self_of(L), luaL_optinteger(L, 2, 1));
    return 0;
}

static int counter_take(lua_State *L)
{
    return return_flag(L, gem_counter_take(self_of(L), luaL_optinteger(L, 2, 1), luaL_optinteger(L, 3, 0)));
}

static int add_element(lua_State *L)
{
    gem_object *collection = self_of(L);

    luaL_checkany(L, 2);
    gem_add_with(collection, store_begin(L, 2, 0));
    store_end(L, 2);
    return 0;
}

static int queue_peek(lua_State *L)
{
    return value_push(L, gem_queue_peek(self_of(L)));
}

static int queue_take(lua_State *L)
{
    return value_push(L, gem_queue_take(self_of(L)));
}

static gem_value second_argument(lua_State *L)
{
    luaL_checkany(L, 2);
    return value_at(L, 2);
}

static int bag_count(lua_State *L)
{
    return return_integer(L, gem_bag_count_with(self_of(L), second_argument(L)));
}

static int bag_remove(lua_State *L)
{
    return return_flag(L, gem_remove_with(self_of(L), second_argument(L)));
}

static int index_find(lua_State *L)
{
    return value_push(L, gem_get_with(self_of(L), second_argument(L)));
}

static const luaL_Reg counter_methods[] = {
    {"value", counter_value}, {"add", counter_add}, {"take", counter_take}, {0}};
static const luaL_Reg queue_methods[] = {
    {"add", add_element}, {"peek", queue_peek}, {"take", queue_take}, {0}};
static const luaL_Reg bag_methods[] = {
    {"add", add_element}, {"count", bag_count}, {"remove", bag_remove}, {0}};
static const luaL_Reg index_methods[] = {{"find", index_find}, {"scan", scan_range}, {0}};
static const luaL_Reg *const methods[] = {[GEM_COUNTER] = counter_methods,
                                          [GEM_QUEUE] = queue_methods,
                                          [GEM_BAG] = bag_methods,
                                          [GEM_INDEX] = index_methods};

int method_push(lua_State *L, gem_object *object, gem_kind kind, int name)
{
    const luaL_Reg *own = methods[kind];

    lua_rawgetp(L, LUA_REGISTRYINDEX, own);
    lua_pushvalue(L, name);
    if (lua_rawget(L, -2) == LUA_TNIL)
        gem_raise(GEM_TYPE_ERROR, "a persistent %s has no keys, but the methods %s, %s%s%s",
                  gem_class_of(object), own[0].name, own[1].name, own[2].name != NULL ? ", " : "",
                  own[2].name != NULL ? own[2].name : "");
    return 1;
}

static int new_counter(lua_State *L)
{
    lua_Integer value = luaL_optinteger(L, 1, 0);
    gem_object *counter = BINDING.object_new(GEM_COUNTER | TRAIT_PART, NULL);

    if (value != 0)
        gem_counter_add(counter, value);
    return proxy_push(L, counter);
}

static int new_queue(lua_State *L)
{
    return proxy_push(L, BINDING.object_new(GEM_QUEUE | TRAIT_PART, NULL));
}

static int new_bag(lua_State *L)
{
    return proxy_push(L, BINDING.object_new(GEM_BAG | TRAIT_PART, NULL));
}

static int instantiate(lua_State *L)
{
    lua_settop(L, 2);
    if (lua_isnil(L, 2)) {
        lua_newtable(L);
    } else {
        luaL_checktype(L, 2, LUA_TTABLE);
        luaL_argcheck(L, !lua_getmetatable(L, 2), 1, "it must be a new, plain table");
    }
    lua_pushvalue(L, 1);
    finalizers_set_metatable(L, lua_gettop(L) - 1);
    return 1;
}

static int find_or_make_class(lua_State *L)
{
    const char *name = text_at(L, 1);
    const struct vm *vm = vm_of(L);
    const int class = 3;

    lua_settop(L, 2);
    luaL_argexpected(L, lua_isnil(L, 2) || lua_istable(L, 2), 2, "class");
    if (class_push(L, name))
        return 1;
    if (!vm->loading && !vm->is_shell)
        gem_raise_hint(GEM_USAGE_ERROR, "make it as the application loads", "there is no class %s", name);
    lua_newtable(L);
    /* Lua finds a metamethod only in the metatable itself. */
    if (lua_istable(L, 2))
        table_copy_metamethods(L, contents_push(L, 2), class);
    lua_settop(L, class);
    field_set_text(L, "__class", name);
    field_set_text(L, "__name", name);
    lua_pushvalue(L, class);
    lua_setfield(L, class, "__index");

    lua_createtable(L, 0, 2);
    lua_pushcfunction(L, instantiate);
    lua_setfield(L, -2, "__call");
    lua_pushvalue(L, 2);
    lua_setfield(L, -2, "__index");
    lua_setmetatable(L, class);

    kept_push(L, KEPT_CLASSES);
    lua_pushvalue(L, class);
    lua_setfield(L, -2, name);
    lua_pop(L, 1);
    return 1;
}

static int kind_of(lua_State *L)
{
    gem_object *object = proxy_object(L, 1);

    if (!lua_istable(L, 1))
        return return_text(L, NULL);
    return return_text(L, kind_names[object != NULL ? BINDING.object_shape(object) : shape_of(L, 1).kind]);
}

static int class_of(lua_State *L)
{
    gem_object *object = proxy_object(L, 1);

    if (!lua_istable(L, 1))
        return return_text(L, NULL);
    if (object != NULL && (BINDING.object_header(object).traits & TRAIT_TABLE) == 0)
        return return_text(L, gem_class_of(object));

    struct shape shape = object != NULL
                             ? (struct shape){.kind = BINDING.object_shape(object), .class_name = TABLE_CLASS}
                             : shape_of(L, 1);
    return return_text(L, shape.kind == GEM_OBJECT  ? shape.class_name
                          : shape.kind == GEM_ARRAY ? "Array"
                                                    : "Dict");
}

static int id_of_object(lua_State *L)
{
    gem_object *object = proxy_object(L, 1);

    return value_push(L, object != NULL ? gem_int((int64_t)gem_id(object)) : gem_nil());
}

static int find_by_id(lua_State *L)
{
    return proxy_push(L, gem_find((uint64_t)luaL_checkinteger(L, 1)));
}

static int copy_deeply(lua_State *L)
{
    luaL_checkany(L, 1);
    copy_push_for_script(L, 1);
    return 1;
}

static int touch(lua_State *L)
{
    gem_touch(object_at(L, 1));
    return 0;
}

static int new_index(lua_State *L)
{
    const char *name = text_at(L, 2);
    const char *paths = text_at(L, 3);

    lua_settop(L, 4);
    options_check(L, 4, GEM_LIST("unique"));

    bool unique = option_flag(L, 4, "unique");
    return proxy_push(L, gem_new_index(object_at(L, 1), name, paths, .unique = unique));
}

static int find_index(lua_State *L)
{
    return proxy_push(L, gem_index(object_at(L, 1), text_at(L, 2)));
}

static int drop_index(lua_State *L)
{
    return return_flag(L, gem_drop_index(object_at(L, 1), text_at(L, 2)));
}

/* Its upvalues are the ids, the login, and how many ids have been given. */
static int next_instance(lua_State *L)
{
    lua_Integer given = lua_tointeger(L, lua_upvalueindex(4));
    gem_object *object = NULL;

    vm_use(vm_of(L), lua_touserdata(L, lua_upvalueindex(3)));
    for (; object == NULL && lua_rawgeti(L, lua_upvalueindex(2), given + 1) != LUA_TNIL; given++) {
        object = gem_find((uint64_t)lua_tointeger(L, -1));
        lua_pop(L, 1);
    }
    lua_pushinteger(L, given);
    lua_replace(L, lua_upvalueindex(4));
    return proxy_push(L, object);
}

int ids_iterator_push(lua_State *L)
{
    lua_pushlightuserdata(L, vm_of(L)->login);
    lua_pushinteger(L, 0);
    vm_push_function(L, next_instance, 3);
    return 1;
}

/* The ids are listed first, so that a loop that commits as it goes does not search again each time. */
static int instances(lua_State *L)
{
    const char *name = text_at(L, 1);
    lua_Integer count = 0;

    lua_newtable(L);
    for (gem_object *each = NULL; (each = gem_next_instance(name, gem_id(each))) != NULL;) {
        lua_pushinteger(L, (lua_Integer)gem_id(each));
        lua_rawseti(L, -2, ++count);
    }
    return ids_iterator_push(L);
}

void objects_open(lua_State *L)
{
    static const luaL_Reg functions[] = {{"counter", new_counter}, {"queue", new_queue},
                                         {"bag", new_bag},         {"class", find_or_make_class},
                                         {"kind", kind_of},        {"class_of", class_of},
                                         {"id", id_of_object},     {"find", find_by_id},
                                         {"copy", copy_deeply},    {"touch", touch},
                                         {"scan", scan_range},     {"new_index", new_index},
                                         {"index", find_index},    {"drop_index", drop_index},
                                         {"instances", instances}, {0}};

    vm_add_functions(L, functions);
    lua_pushlightuserdata(L, (void *)&scan_missing);
    lua_setfield(L, -2, "missing");
    for (gem_kind kind = GEM_COUNTER; kind <= GEM_INDEX; kind++) {
        lua_newtable(L);
        vm_add_functions(L, methods[kind]);
        lua_rawsetp(L, LUA_REGISTRYINDEX, methods[kind]);
    }
}

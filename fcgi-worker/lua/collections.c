/* gem.collection: reads a declaration from its table, and hands it to the library. */
#include "fcgi-worker/lua/collections.h"

#include "fcgi-worker/lua/arguments.h"
#include "fcgi-worker/lua/json.h"
#include "fcgi-worker/lua/pool.h"
#include "fcgi-worker/lua/proxy.h"
#include "fcgi-worker/lua/store.h"
#include "fcgi-worker/lua/tables.h"
#include "fcgi-worker/lua/undo.h"

/* The arguments of gem.collection. */
enum {
    NAME = 1,
    SPEC
};

/* In the shell, the registry has under this key the names that are declared (true) or only referred to. */
static const char named_in_shell;

/* As options_check, but the table may begin with a string, which is pushed and returned. */
static const char *read_head(lua_State *L, int index, const char *what, const char *const *names)
{
    if (lua_type(L, index) == LUA_TSTRING)
        return text_at(L, index);
    if (!lua_istable(L, index))
        luaL_error(L, "%s must be a string, or a table that begins with one", what);

    int contents = contents_push(L, index);
    for (lua_pushnil(L); lua_next(L, contents); lua_pop(L, 1)) {
        if (lua_type(L, -2) == LUA_TSTRING)
            option_check_name(L, lua_tostring(L, -2), names, what);
        else if (!lua_isinteger(L, -2) || lua_tointeger(L, -2) != 1)
            luaL_error(L, "%s takes one string, and then only options with names", what);
    }
    if (lua_rawgeti(L, contents, 1) != LUA_TSTRING)
        luaL_error(L, "%s must be a string, or a table that begins with one", what);
    return text_at(L, lua_gettop(L));
}

static gem_value option_scalar(lua_State *L, int index, const char *name)
{
    int type = option_push(L, index, name);

    if (type != LUA_TNIL && type != LUA_TBOOLEAN && type != LUA_TNUMBER && type != LUA_TSTRING)
        luaL_error(L, "the option %s cannot be a %s", name, lua_typename(L, type));
    return value_at(L, -1);
}

static void read_default(lua_State *L, int index, gem_field_options *options)
{
    if (option_push(L, index, "default") != LUA_TTABLE) {
        options->default_value = option_scalar(L, index, "default");
        return;
    }

    struct slice json = json_write(L, lua_gettop(L));
    options->default_json = lua_pushlstring(L, (const char *)json.data, json.size);
}

static void note_name(lua_State *L, const char *name, bool is_declared)
{
    if (!vm_of(L)->is_shell)
        return;
    lua_rawgetp(L, LUA_REGISTRYINDEX, &named_in_shell);
    lua_getfield(L, -1, name);
    lua_pushboolean(L, is_declared || lua_toboolean(L, -1));
    lua_setfield(L, -3, name);
    lua_pop(L, 2);
}

/* Its description is on top. */
static void declare_field(lua_State *L, gem_declaration *declaration, const char *name)
{
    int given = lua_gettop(L);
    gem_field_options options = {
        .type = read_head(L, given, lua_pushfstring(L, "the field %s of %s", name, lua_tostring(L, NAME)),
                          GEM_LIST("optional", "default", "min", "max", "unique", "private", "nocase", "of",
                                   "to", "on_delete", "values", "was"))};

    options.of = option_text(L, given, "of");
    options.to = option_text(L, given, "to");
    options.on_delete = option_text(L, given, "on_delete");
    options.was = option_text(L, given, "was");
    options.values = option_list(L, given, "values");
    options.min = option_scalar(L, given, "min");
    options.max = option_scalar(L, given, "max");
    options.optional = option_flag(L, given, "optional");
    options.private = option_flag(L, given, "private");
    options.unique = option_flag(L, given, "unique");
    options.nocase = option_flag(L, given, "nocase");
    read_default(L, given, &options);
    gem_declare_field_with(declaration, name, &options, sizeof options);
    if (options.to != NULL)
        note_name(L, options.to, false);
}

/* In the order of their names, since that of a table differs from one process to the next. */
static void declare_fields(lua_State *L, gem_declaration *declaration)
{
    struct members members;

    if (option_push(L, SPEC, "fields") != LUA_TTABLE || proxy_object(L, -1) != NULL)
        luaL_error(L, "a collection needs fields, a table from each field's name to its type");

    int contents = contents_push(L, -1);
    if (!members_list(L, contents, &members) || (members.count > 0 && members.keys[0].type != GEM_STRING))
        luaL_error(L, "each field needs a name, as in fields = { title = \"string\" }");

    int top = lua_gettop(L);
    for (size_t i = 0; i < members.count; i++, lua_settop(L, top)) {
        members_push_value(L, contents, members.keys[i]);
        declare_field(L, declaration, members.keys[i].string);
    }
}

static void declare_indexes(lua_State *L, gem_declaration *declaration)
{
    int type = option_push(L, SPEC, "indexes");

    if (type == LUA_TNIL)
        return;

    struct shape shape = type == LUA_TTABLE ? shape_of(L, -1) : (struct shape){.count = -1};
    if (shape.count != shape.length)
        luaL_error(L,
                   "indexes must be a list, as in { \"score desc\", { \"author, title\", unique = true } }");

    int contents = contents_push(L, -1);
    for (lua_Integer i = 1; i <= shape.length; i++, lua_settop(L, contents)) {
        lua_rawgeti(L, contents, i);

        const char *fields = read_head(L, contents + 1, "an index", GEM_LIST("unique"));
        gem_declare_index(declaration, fields, .unique = option_flag(L, contents + 1, "unique"));
    }
}

static void declare_search(lua_State *L, gem_declaration *declaration)
{
    const char *language = option_text(L, SPEC, "language");
    const char *const *fields = option_list(L, SPEC, "search");

    if (fields == NULL || fields[0] == NULL) {
        if (language != NULL)
            luaL_error(L, "the option language needs search, a list of fields");
        return;
    }
    lua_pushstring(L, fields[0]);
    while (*++fields != NULL) {
        lua_pushfstring(L, ", %s", *fields);
        lua_concat(L, 2);
    }
    gem_declare_search(declaration, lua_tostring(L, -1), language);
}

static const char *read_class(lua_State *L)
{
    if (option_push(L, SPEC, "class") != LUA_TTABLE)
        return option_text(L, SPEC, "class");

    const char *name = option_text(L, lua_gettop(L), "__class");
    if (name == NULL)
        luaL_error(L, "the option class must be what gem.class returns, or its name");
    return name;
}

static void declare(lua_State *L)
{
    options_check(L, SPEC, GEM_LIST("fields", "indexes", "search", "language", "class"));

    gem_declaration *declaration = gem_declare_collection(lua_tostring(L, NAME), .class_name = read_class(L));
    declare_fields(L, declaration);
    declare_indexes(L, declaration);
    declare_search(L, declaration);
    note_name(L, lua_tostring(L, NAME), true);
}

static int declare_protected(lua_State *L)
{
    declare(L);
    return 0;
}

/* A declaration that is only half read must not take the place of the one before. */
static void declare_whole_or_not(lua_State *L)
{
    sigjmp_buf *landing = run_of(L)->entry->barrier.landing;
    const gem_declaration *mark = BINDING.own_mark();

    vm_push_function(L, declare_protected, 0);
    lua_pushvalue(L, NAME);
    lua_pushvalue(L, SPEC);
    vm_of(L)->forced = vm_of(L)->login;

    int status = lua_pcall(L, 2, 0, 0);
    run_of(L)->entry->barrier.landing = landing;
    if (status == LUA_OK)
        return;
    BINDING.own_take_back(mark);
    lua_error(L);
}

/* Two collections that refer to each other can be stored only once both are declared. */
static bool awaits_a_target(lua_State *L)
{
    lua_rawgetp(L, LUA_REGISTRYINDEX, &named_in_shell);
    for (lua_pushnil(L); lua_next(L, -2); lua_pop(L, 1)) {
        if (!lua_toboolean(L, -1) && !BINDING.collection_exists(lua_tostring(L, -2)))
            return true;
    }
    return false;
}

/* Applying ends the transaction. A new collection needs none of its own, and is made in the present one. */
static void declare_in_shell(lua_State *L)
{
    const char *name = lua_tostring(L, NAME);
    bool has_session = BINDING.can_use_objects();
    bool is_idle = has_session && !BINDING.has_changes() &&
                   gem_transaction_level() <= (gem_get_mode() == GEM_AUTOMATIC ? 1 : 0);
    const gem_declaration *mark = BINDING.own_mark();

    declare_whole_or_not(L);
    if (!has_session || awaits_a_target(L))
        return;
    if (is_idle)
        undo_abort(L, -1);
    BINDING.own_apply_or_take_back(name, mark, is_idle);
}

static void declare_in_application(lua_State *L)
{
    kept_push(L, KEPT_DECLARATIONS);

    const char *label = lua_pushfstring(L, "collection %s", lua_tostring(L, NAME));
    if (lua_getfield(L, -2, label) != LUA_TNIL && !vm_of(L)->is_shell)
        gem_raise_hint(GEM_USAGE_ERROR, "gem.collection(name) gives one that is declared elsewhere",
                       "the %s is declared twice", label);
    lua_pushboolean(L, true);
    lua_setfield(L, -4, label);
    /* The application is loaded again for each thread, and the process's declarations are made once. */
    if (pool_declaring() != NULL || vm_of(L)->is_shell)
        declare(L);
}

static int find_or_declare(lua_State *L)
{
    const struct vm *vm = vm_of(L);
    const char *name = text_at(L, NAME);

    lua_settop(L, SPEC);
    if (lua_isnil(L, SPEC)) {
        if (!vm->loading && BINDING.can_use_objects())
            gem_query_close(gem_select(name));
        return collection_push(L, NAME);
    }
    luaL_checktype(L, SPEC, LUA_TTABLE);
    if (vm->loading)
        declare_in_application(L);
    else if (vm->is_shell)
        declare_in_shell(L);
    else
        gem_raise_hint(GEM_USAGE_ERROR, "declare it at the top level, or in a module that is required there",
                       "a collection can only be declared while an application is loading");
    return collection_push(L, NAME);
}

static int list_declarations(lua_State *L)
{
    const char *json = BINDING.collections_as_json();

    json_read(L, json, strlen(json));
    return 1;
}

static int drop(lua_State *L)
{
    return return_flag(L, gem_drop_collection(text_at(L, 1)));
}

static int collection_of(lua_State *L)
{
    gem_object *object = proxy_object(L, 1);

    return return_text(L, object != NULL ? gem_collection_of(object) : NULL);
}

static int snippet(lua_State *L)
{
    luaL_argexpected(L, proxy_object(L, 1) != NULL, 1, "record");
    return return_text(L, gem_snippet(proxy_object(L, 1), text_at(L, 2), words_at(L, 3)));
}

static int time_as_text(lua_State *L)
{
    char text[TIME_TEXT_SIZE];
    lua_Number seconds = luaL_checknumber(L, 1);

    luaL_argcheck(L, seconds >= FIRST_TIME && seconds < END_OF_TIME, 1, "it is not in the years 1 to 9999");
    return return_text(L, BINDING.time_write(gem_double(seconds), text));
}

void collections_open(lua_State *L)
{
    static const luaL_Reg functions[] = {{"collection", find_or_declare},
                                         {"collections", list_declarations},
                                         {"drop_collection", drop},
                                         {"collection_of", collection_of},
                                         {"snippet", snippet},
                                         {"time_text", time_as_text},
                                         {0}};

    vm_add_functions(L, functions);
    queries_open(L, record_methods);
    lua_newtable(L);
    lua_rawsetp(L, LUA_REGISTRYINDEX, &named_in_shell);
}

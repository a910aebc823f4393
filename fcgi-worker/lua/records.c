/* A collection's methods that make, find, change and delete records. */
#include "fcgi-worker/lua/arguments.h"
#include "fcgi-worker/lua/collections.h"
#include "fcgi-worker/lua/copy.h"
#include "fcgi-worker/lua/proxy.h"
#include "fcgi-worker/lua/request.h"
#include "fcgi-worker/lua/store.h"
#include "fcgi-worker/lua/tables.h"

/* The fields for one call of the library. The strings in them are held by what is on Lua's stack. */
struct gathering {
    lua_State *L;
    const char *collection;
    bool updates;
    size_t count;
    gem_field fields[GEM_FIELD_LIMIT + 4]; /* with the three that every record has, and an end */
    /* Where on the stack the plain tables are that become the record's own. Each has its plan just above it.
     */
    int tables[GEM_FIELD_LIMIT + 4];
    size_t table_count;
};

/* A later field of the same name replaces an earlier one. */
static void add(struct gathering *gathering, gem_field field)
{
    size_t at = 0;

    while (at < gathering->count && strcmp(gathering->fields[at].name, field.name) != 0)
        at++;
    if (at + 1 == sizeof gathering->fields / sizeof *gathering->fields)
        gem_raise(GEM_USAGE_ERROR, "that is more fields than %s has", gathering->collection);
    gathering->fields[at] = field;
    gathering->count += at == gathering->count;
}

static void add_listed(struct gathering *gathering, int source, int list)
{
    lua_State *L = gathering->L;
    gem_request *request = request_at(L, source);

    lua_createtable(L, 0, 1);
    lua_pushvalue(L, list);
    lua_setfield(L, -2, "names");
    if (lua_istable(L, list) && proxy_object(L, list) == NULL &&
        shape_of(L, list).count != shape_of(L, list).length)
        luaL_argerror(L, list, "it must be a list of the names of fields");
    for (const char *const *name = option_list(L, lua_gettop(L), "names"); *name != NULL; name++) {
        gem_field field = {.name = *name};
        if (request == NULL) {
            option_push(L, source, *name);
            field.value = value_at(L, -1);
        }
        if (BINDING.form_field(request, gathering->collection, gathering->updates, &field))
            add(gathering, field);
    }
}

static void add_all(struct gathering *gathering, int table)
{
    lua_State *L = gathering->L;
    gem_request *request = run_of(L)->request;

    if (request_at(L, table) != NULL || request_gave(L, table))
        gem_raise_hint(
            GEM_USAGE_ERROR,
            gathering->updates ? "list them, as in Posts:update(post, request, { \"title\", \"body\" })"
                               : "list them, as in Posts:create(request, { \"title\", \"body\" })",
            "a request can set only the fields of %s that the handler lists", gathering->collection);
    luaL_checktype(L, table, LUA_TTABLE);
    if (proxy_object(L, table) != NULL)
        copy_push_with_parts(L, proxy_object(L, table));
    else
        lua_pushvalue(L, table);

    int contents = contents_push(L, -1);
    lua_pushnil(L);
    while (lua_next(L, contents)) {
        int key = lua_gettop(L) - 1;
        bool is_plain_table = lua_istable(L, -1) && proxy_object(L, -1) == NULL;
        luaL_checkstack(L, LUA_MINSTACK, NULL);
        luaL_argcheck(L, lua_type(L, key) == LUA_TSTRING, table, "its keys must be the names of fields");

        gem_field field = {text_at(L, key),
                           is_plain_table ? store_begin(L, key + 1, key) : value_at(L, key + 1), false};
        field.convert = request != NULL && BINDING.form_has(request, field.name, field.value);
        add(gathering, field);
        if (is_plain_table)
            gathering->tables[gathering->table_count++] = key + 1;
        lua_pushvalue(L, key);
    }
}

static void end_gathering(const struct gathering *gathering)
{
    for (size_t i = gathering->table_count; i-- > 0;) {
        lua_settop(gathering->L, gathering->tables[i] + 1);
        store_end(gathering->L, gathering->tables[i]);
    }
}

/* The arguments from that index are a table of fields; or a source, the names to take from it, and more. */
static const gem_field *gather(struct gathering *gathering, int source)
{
    lua_State *L = gathering->L;

    if (lua_isnil(L, source + 1)) {
        luaL_argcheck(L, lua_isnil(L, source + 2), source + 1, "it must be a list of the names of fields");
        add_all(gathering, source);
    } else {
        add_listed(gathering, source, source + 1);
        if (!lua_isnil(L, source + 2))
            add_all(gathering, source + 2);
    }
    gathering->fields[gathering->count] = (gem_field){0};
    return gathering->fields;
}

static void begin_gathering(lua_State *L, struct gathering *gathering, bool updates)
{
    gathering->L = L;
    gathering->collection = collection_of_self(L);
    gathering->updates = updates;
    gathering->count = gathering->table_count = 0;
    lua_settop(L, 5);
}

static int create(lua_State *L)
{
    struct gathering gathering;

    begin_gathering(L, &gathering, false);

    gem_object *record = gem_create_with(gathering.collection, gather(&gathering, 2));
    end_gathering(&gathering);
    return proxy_push(L, record);
}

/* The second argument. A record that has been deleted passes for one of any collection. */
static gem_object *own_record(lua_State *L, const char *collection)
{
    gem_object *record = proxy_object(L, 2);

    if (record != NULL)
        vm_use(vm_of(L), proxy_login(L, 2));

    const char *name = record != NULL ? gem_collection_of(record) : NULL;
    if (name != NULL ? strcmp(name, collection) != 0
                     : record == NULL || (BINDING.object_header(record).traits & TRAIT_DELETED) == 0)
        gem_raise(GEM_TYPE_ERROR, "a record of %s is wanted here, and not %s%s", collection,
                  name != NULL      ? "one of "
                  : lua_isnil(L, 2) ? ""
                                    : "a ",
                  name != NULL ? name : luaL_typename(L, 2));
    return record;
}

static int update(lua_State *L)
{
    struct gathering gathering;

    begin_gathering(L, &gathering, true);

    gem_object *record = own_record(L, gathering.collection);
    gem_update_with(record, gather(&gathering, 3));
    end_gathering(&gathering);
    lua_settop(L, 2);
    return 1;
}

static int get(lua_State *L)
{
    const char *collection = collection_of_self(L);

    lua_settop(L, 2);
    return proxy_push(L, gem_record_with(collection, lua_isstring(L, 2) ? value_at(L, 2) : gem_nil()));
}

static int delete_record(lua_State *L)
{
    const char *collection = collection_of_self(L);

    lua_settop(L, 2);
    return return_flag(L, gem_delete(own_record(L, collection)));
}

const luaL_Reg record_methods[] = {
    {"create", create}, {"get", get}, {"update", update}, {"delete", delete_record}, {0}};

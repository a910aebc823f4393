/* The methods that shape a query, and those that run it. */
#include "fcgi-worker/lua/arguments.h"
#include "fcgi-worker/lua/collections.h"
#include "fcgi-worker/lua/proxy.h"
#include "fcgi-worker/lua/scan.h"
#include "fcgi-worker/lua/store.h"
#include "fcgi-worker/lua/tables.h"

#define QUERY "query"

enum {
    CHAIN_LIMIT = 100
};

enum step {
    STEP_COLLECTION,
    STEP_WHERE,
    STEP_IN,
    STEP_SEARCH,
    STEP_ORDER,
    STEP_LIMIT,
    STEP_OFFSET
};

/* A query's user values. */
enum {
    HELD_EARLIER = 1,
    HELD_TEXT, /* the collection's name, a field, a search or an order */
    HELD_COMPARISON,
    HELD_VALUE,
    HELD_COUNT = HELD_VALUE
};

struct query {
    enum step step;
    int steps;
    const char *collection; /* the first step holds the string */
    const char *search;     /* or NULL */
    struct login *login;    /* in the shell, for session:collection(name); otherwise NULL */
};

bool is_query(lua_State *L, int index)
{
    return luaL_testudata(L, index, QUERY) != NULL;
}

static const struct query *self_of(lua_State *L)
{
    const struct query *query = luaL_testudata(L, 1, QUERY);

    if (query == NULL)
        luaL_error(L, "a collection's methods are called with a colon, as in Posts:get(id)");
    else if (query->login != NULL)
        vm_use(vm_of(L), query->login);
    return query;
}

/* An argument that is ignored, such as a second condition, would give a wrong answer and no sign of it. */
static void take_arguments(lua_State *L, int most, const char *example)
{
    self_of(L);
    if (lua_gettop(L) > 1 + most)
        gem_raise(GEM_USAGE_ERROR, "that is more arguments than this method takes: write it like %s",
                  example);
}

static struct query *query_push(lua_State *L, struct query contents)
{
    struct query *query = lua_newuserdatauv(L, sizeof *query, HELD_COUNT);

    *query = contents;
    luaL_setmetatable(L, QUERY);
    return query;
}

/* Gives the query on top a user value. */
static void hold(lua_State *L, int which, int index)
{
    lua_pushvalue(L, index);
    lua_setiuservalue(L, -2, which);
}

int collection_push(lua_State *L, int name)
{
    const struct vm *vm = vm_of(L);

    query_push(L, (struct query){.collection = lua_tostring(L, name),
                                 .login = vm->login != vm->usual ? vm->login : NULL});
    hold(L, HELD_TEXT, name);
    return 1;
}

const char *collection_of_self(lua_State *L)
{
    const struct query *query = self_of(L);

    if (query->step != STEP_COLLECTION)
        luaL_error(L, "this method is the collection's, and takes no account of a query");
    return query->collection;
}

/* Pushes the first argument with one more step. */
static struct query *step_push(lua_State *L, enum step step)
{
    struct query *query = query_push(L, *self_of(L));

    if (++query->steps > CHAIN_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "a query may be made in %d steps", CHAIN_LIMIT);
    query->step = step;
    hold(L, HELD_EARLIER, 1);
    return query;
}

/* Replaces a table with a new list of its values, so that changing it does not change the query. */
static void list_values(lua_State *L, int given)
{
    gem_object *object = proxy_object(L, given);
    int list = lua_gettop(L) + 1;
    lua_Integer count = 0;

    lua_newtable(L);
    if (!lua_istable(L, given) || (object != NULL && gem_collection_of(object) != NULL)) {
        lua_pushvalue(L, given);
        lua_rawseti(L, list, 1);
    } else if (object != NULL) {
        for (gem_cursor *each = gem_scan(object); gem_next(each);) {
            if (gem_cursor_value(each).type == GEM_NIL)
                continue;
            value_push(L, gem_cursor_value(each));
            lua_rawseti(L, list, ++count);
        }
    } else {
        int contents = contents_push(L, given);
        for (lua_pushnil(L); lua_next(L, contents);)
            lua_rawseti(L, list, ++count);
    }
    lua_settop(L, list);
    lua_replace(L, given);
}

static int where(lua_State *L)
{
    take_arguments(L, 3, ":where(\"year\", \">\", 1900):where(\"author\", user)");
    if (strpbrk(text_at(L, 2), "<>=?") != NULL)
        gem_raise(GEM_USAGE_ERROR,
                  "where takes a field, a comparison and a value apart, as in :where(\"year\", \">\", 1900)");
    luaL_checkany(L, 3);
    if (lua_gettop(L) == 3) {
        lua_pushliteral(L, "=");
        lua_insert(L, 3);
    }

    bool is_in = strcmp(text_at(L, 3), "in") == 0;
    if (is_in)
        list_values(L, 4);
    step_push(L, is_in ? STEP_IN : STEP_WHERE);
    hold(L, HELD_TEXT, 2);
    hold(L, HELD_COMPARISON, 3);
    hold(L, HELD_VALUE, 4);
    return 1;
}

const char *words_at(lua_State *L, int index)
{
    size_t size = 0;
    const char *text = lua_tolstring(L, index, &size);
    luaL_Buffer words;

    luaL_buffinit(L, &words);
    for (size_t i = 0; i < size; i++)
        luaL_addchar(&words, text[i] != '\0' ? text[i] : ' ');
    luaL_pushresult(&words);
    return lua_tostring(L, -1);
}

static int search(lua_State *L)
{
    lua_settop(L, 2);

    const char *words = words_at(L, 2);
    step_push(L, STEP_SEARCH)->search = words;
    hold(L, HELD_TEXT, 3);
    return 1;
}

static int order(lua_State *L)
{
    take_arguments(L, 1, ":order(\"score desc, title\")");
    text_at(L, 2);
    step_push(L, STEP_ORDER);
    hold(L, HELD_TEXT, 2);
    return 1;
}

static int add_count(lua_State *L, enum step step)
{
    take_arguments(L, 1, ":offset(40):limit(20)");
    luaL_checkany(L, 2);
    step_push(L, step);
    hold(L, HELD_VALUE, 2);
    return 1;
}

static int limit(lua_State *L)
{
    return add_count(L, STEP_LIMIT);
}

static int offset(lua_State *L)
{
    return add_count(L, STEP_OFFSET);
}

/* It may have come from a request, so one that is wrong is the client's fault. */
static int64_t count_at(lua_State *L, int index, const char *name)
{
    int is_integer = false;
    lua_Integer count = lua_tointegerx(L, index, &is_integer);

    if (!is_integer)
        BINDING.raise_invalid(name, lua_isnil(L, index) ? "is required" : "must be an integer");
    return count;
}

static void add_where(lua_State *L, gem_query *query, const char *field, const char *comparison, int value)
{
    if (lua_touserdata(L, value) != &scan_missing)
        gem_where_with(query, field, comparison, value_at(L, value));
    else if (strcmp(comparison, "=") == 0 || strcmp(comparison, "~=") == 0)
        gem_where_missing(query, field, comparison[0] == '=');
    else
        gem_raise(GEM_USAGE_ERROR, "gem.missing can be compared only with = or ~=");
}

static void add_in(lua_State *L, gem_query *query, const char *field, int list)
{
    size_t count = lua_rawlen(L, list);
    gem_value *values = lua_newuserdatauv(L, count * sizeof *values, 0);

    for (size_t i = 0; i < count; i++, lua_pop(L, 1)) {
        lua_rawgeti(L, list, (lua_Integer)i + 1);
        values[i] = value_at(L, -1);
    }
    gem_where_in(query, field, values, count);
}

/* Pops a step, and gives it to the query. */
static void take_step(lua_State *L, gem_query *query)
{
    int step = lua_gettop(L);
    int value = step + 3;

    lua_getiuservalue(L, step, HELD_TEXT);
    lua_getiuservalue(L, step, HELD_COMPARISON);
    lua_getiuservalue(L, step, HELD_VALUE);

    const char *text = lua_tostring(L, step + 1);
    switch (((const struct query *)lua_touserdata(L, step))->step) {
    case STEP_WHERE:
        add_where(L, query, text, lua_tostring(L, step + 2), value);
        break;
    case STEP_IN:
        add_in(L, query, text, value);
        break;
    case STEP_SEARCH:
        gem_search(query, text);
        break;
    case STEP_ORDER:
        gem_order(query, text);
        break;
    case STEP_LIMIT:
        gem_limit(query, count_at(L, value, "limit"));
        break;
    default:
        gem_offset(query, count_at(L, value, "offset"));
    }
    lua_settop(L, step - 1);
}

gem_query *query_of_self(lua_State *L)
{
    const struct query *self = self_of(L);
    gem_query *query = gem_select(self->collection);
    int top = lua_gettop(L);

    luaL_checkstack(L, self->steps + LUA_MINSTACK, NULL);
    lua_pushvalue(L, 1);
    for (int i = 0; i < self->steps; i++)
        lua_getiuservalue(L, -1, HELD_EARLIER);
    for (lua_pop(L, 1); lua_gettop(L) > top;)
        take_step(L, query);
    return query;
}

/* Pushes a list of the next records, and says how many there were. */
static int64_t records_push(lua_State *L, gem_query *query, int64_t most)
{
    int64_t count = 0;

    lua_newtable(L);
    for (gem_object *record; count < most && (record = gem_query_next(query)) != NULL;) {
        proxy_push(L, record);
        lua_rawseti(L, -2, ++count);
    }
    table_mark_as_list(L);
    return count;
}

static int close_and_return(gem_query *query, int results)
{
    gem_query_close(query);
    return results;
}

static int list(lua_State *L)
{
    take_arguments(L, 0, ":where(\"year\", 1900):limit(20):list()");

    gem_query *query = query_of_self(L);

    records_push(L, query, INT64_MAX);
    return close_and_return(query, 1);
}

/* Whether the last limit of the first argument is 0. */
static bool has_limit_of_none(lua_State *L)
{
    for (lua_pushvalue(L, 1); !lua_isnil(L, -1); lua_remove(L, -2)) {
        if (((const struct query *)lua_touserdata(L, -1))->step == STEP_LIMIT) {
            lua_getiuservalue(L, -1, HELD_VALUE);
            return lua_tointeger(L, -1) == 0;
        }
        lua_getiuservalue(L, -1, HELD_EARLIER);
    }
    return false;
}

static int first(lua_State *L)
{
    take_arguments(L, 0, ":where(\"year\", 1900):first()");

    gem_query *query = query_of_self(L);

    gem_limit(query, has_limit_of_none(L) ? 0 : 1);
    return close_and_return(query, proxy_push(L, gem_query_next(query)));
}

static int page(lua_State *L)
{
    take_arguments(L, 2, ":page(20, cursor)");
    luaL_checkany(L, 2);
    lua_settop(L, 3);

    gem_query *query = query_of_self(L);
    int64_t size = count_at(L, 2, "size");
    if (size < 1)
        BINDING.raise_invalid("size", "must be at least 1");
    if (lua_toboolean(L, 3) && !lua_isstring(L, 3))
        BINDING.raise_invalid("cursor", "is not one that this query gave");

    const char *place = words_at(L, 3);
    if (place[0] != '\0')
        gem_query_resume(gem_offset(query, 0), place);
    /* One more than the page, to tell whether there is another. */
    gem_limit(query, size + (size < INT64_MAX));
    place = records_push(L, query, size) == size ? gem_query_place(query) : NULL;
    return_text(L, place != NULL && gem_query_next(query) != NULL ? place : NULL);
    return close_and_return(query, 2);
}

static int count(lua_State *L)
{
    take_arguments(L, 0, ":where(\"year\", 1900):count()");

    gem_query *query = query_of_self(L);

    return close_and_return(query, return_integer(L, gem_count(query)));
}

static int sum(lua_State *L)
{
    take_arguments(L, 1, ":where(\"year\", 1900):sum(\"price\")");

    gem_query *query = query_of_self(L);

    return close_and_return(query, value_push(L, gem_sum(query, text_at(L, 2))));
}

static int group(lua_State *L)
{
    take_arguments(L, 1, ":group(\"year\")");

    gem_query *query = query_of_self(L);
    size_t size;
    const gem_group *groups = gem_groups(query, text_at(L, 2), &size);

    lua_newtable(L);
    for (size_t i = 0; i < size; i++) {
        lua_createtable(L, 0, 2);
        value_push(L, groups[i].value);
        lua_setfield(L, -2, "value");
        field_set_integer(L, "count", groups[i].count);
        lua_rawseti(L, -2, (lua_Integer)i + 1);
    }
    table_mark_as_list(L);
    return close_and_return(query, 1);
}

static int explain(lua_State *L)
{
    gem_query *query = query_of_self(L);

    return close_and_return(query, return_text(L, gem_explain(query)));
}

static int csv(lua_State *L)
{
    take_arguments(L, 0, ":where(\"year\", 1900):csv()");

    gem_query *query = query_of_self(L);
    size_t size;
    const char *text = gem_query_csv(query, &size);

    lua_pushlstring(L, text, size);
    return close_and_return(query, 1);
}

static int each(lua_State *L)
{
    take_arguments(L, 0, ":where(\"year\", 1900):each()");
    return loop_over_query(L);
}

/* ipairs would find nothing, and say nothing. */
static int refuse_position(lua_State *L)
{
    return lua_type(L, 2) != LUA_TNUMBER
               ? 0
               : luaL_error(L, "a collection or a query is no list: use :each(), :list() or :get(id)");
}

static int snippet(lua_State *L)
{
    const struct query *self = self_of(L);

    lua_settop(L, 4);
    luaL_argexpected(L, proxy_object(L, 2) != NULL, 2, "record");
    return return_text(L,
                       gem_snippet(proxy_object(L, 2), text_at(L, 3),
                                   lua_isnil(L, 4) && self->search != NULL ? self->search : words_at(L, 4)));
}

static int describe(lua_State *L)
{
    const struct query *query = luaL_checkudata(L, 1, QUERY);

    lua_pushfstring(L, query->steps > 0 ? "a query of %s" : "the collection %s", query->collection);
    return 1;
}

void queries_open(lua_State *L, const luaL_Reg *more)
{
    static const luaL_Reg methods[] = {
        {"where", where},     {"search", search},   {"order", order}, {"limit", limit},
        {"offset", offset},   {"list", list},       {"each", each},   {"first", first},
        {"page", page},       {"count", count},     {"sum", sum},     {"group", group},
        {"explain", explain}, {"snippet", snippet}, {"csv", csv},     {0}};

    type_declare(L, QUERY, methods);
    luaL_getmetatable(L, QUERY);
    lua_pushcfunction(L, describe);
    lua_setfield(L, -2, "__tostring");
    lua_getfield(L, -1, "__index");
    vm_add_functions(L, more);
    lua_newtable(L);
    lua_pushcfunction(L, refuse_position);
    lua_setfield(L, -2, "__index");
    lua_setmetatable(L, -2);
    lua_pop(L, 2);
}

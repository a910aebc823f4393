/*
 * A query's iterator. In a request it steps the library's query. Other code may commit in the loop, which
 * would end that query, so there the records' ids are listed first.
 */
#include "fcgi-worker/lua/collections.h"
#include "fcgi-worker/lua/objects.h"
#include "fcgi-worker/lua/proxy.h"

#define LOOP "gempool.loop"

/* The loop is Lua's memory and the query is the transaction's. Whichever goes first cuts this link. */
struct link {
    struct loop *loop;
    gem_query *query;
};

struct loop {
    struct link *link;
    bool has_ended;
};

static int cut(struct link *link)
{
    link->loop->link = NULL;
    return 0;
}

static int forget_loop(lua_State *L)
{
    const struct loop *loop = luaL_checkudata(L, 1, LOOP);

    talloc_free(loop->link);
    return 0;
}

static void end_loop(struct loop *loop)
{
    if (loop->link != NULL)
        gem_query_close(loop->link->query);
    talloc_free(loop->link);
    loop->has_ended = true;
}

static int close_loop(lua_State *L)
{
    end_loop(luaL_checkudata(L, 1, LOOP));
    return 0;
}

static int next_of_query(lua_State *L)
{
    struct loop *loop = lua_touserdata(L, lua_upvalueindex(2));

    if (loop->link == NULL && !loop->has_ended)
        gem_raise(GEM_USAGE_ERROR, "this loop over a query began in a transaction that has ended");

    gem_object *record = loop->link != NULL ? gem_query_next(loop->link->query) : NULL;
    if (record == NULL)
        end_loop(loop);
    return proxy_push(L, record);
}

static int loop_in_step(lua_State *L, gem_query *query)
{
    struct loop *loop = lua_newuserdatauv(L, sizeof *loop, 0);

    *loop = (struct loop){0};
    if (luaL_newmetatable(L, LOOP)) {
        vm_push_function(L, close_loop, 0);
        lua_setfield(L, -2, "__close");
        lua_pushcfunction(L, forget_loop);
        lua_setfield(L, -2, "__gc");
    }
    lua_setmetatable(L, -2);
    loop->link = vm_must(talloc(gem_context(), struct link));
    *loop->link = (struct link){loop, query};
    talloc_set_destructor(loop->link, cut);

    lua_pushvalue(L, -1);
    vm_push_function(L, next_of_query, 1);
    lua_pushnil(L);
    lua_pushnil(L);
    lua_pushvalue(L, -4);
    return 4;
}

static int loop_over_ids(lua_State *L, gem_query *query)
{
    lua_Integer count = 0;

    lua_newtable(L);
    for (gem_object *record; (record = gem_query_next(query)) != NULL;) {
        lua_pushinteger(L, (lua_Integer)gem_id(record));
        lua_rawseti(L, -2, ++count);
    }
    gem_query_close(query);
    return ids_iterator_push(L);
}

int loop_over_query(lua_State *L)
{
    gem_query *query = query_of_self(L);

    return run_of(L)->request != NULL ? loop_in_step(L, query) : loop_over_ids(L, query);
}

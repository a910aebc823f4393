/* Continuation transactions, and views of the past. */
#include "fcgi-worker/lua/arguments.h"
#include "fcgi-worker/lua/blocks.h"
#include "fcgi-worker/lua/proxy.h"
#include "fcgi-worker/lua/undo.h"

#define CONTINUATION "gempool.continuation"

struct held_continuation {
    gem_continuation *handle;
    struct login *login;
};

static int return_continuation(lua_State *L, gem_continuation *handle)
{
    if (handle == NULL)
        return return_text(L, NULL);

    struct held_continuation *held = lua_newuserdatauv(L, sizeof *held, 0);
    *held = (struct held_continuation){handle, vm_of(L)->login};
    luaL_setmetatable(L, CONTINUATION);
    return 1;
}

static gem_continuation *self_of(lua_State *L)
{
    const struct held_continuation *held = luaL_checkudata(L, 1, CONTINUATION);

    vm_use(vm_of(L), held->login);
    return held->handle;
}

static int new_continuation(lua_State *L)
{
    const char *name = text_at(L, 1);

    lua_settop(L, 2);
    options_check(L, 2, GEM_LIST("locking", "transient"));

    bool locking = option_flag(L, 2, "locking");
    bool transient = option_flag(L, 2, "transient");
    return return_continuation(L, gem_new_continuation(name, .locking = locking, .transient = transient));
}

static int find_continuation(lua_State *L)
{
    return return_continuation(L, gem_find_continuation(text_at(L, 1)));
}

static int start(lua_State *L)
{
    return return_integer(L, gem_continuation_start(self_of(L)));
}

static int latest(lua_State *L)
{
    return return_integer(L, gem_continuation_latest(self_of(L)));
}

static int covers(lua_State *L)
{
    return return_flag(L, gem_continuation_covers(self_of(L), luaL_checkinteger(L, 2)));
}

static void run_within(struct block *block)
{
    block->timestamp = gem_within(block->handle, block->timestamp, block_body, block);
}

static int return_conflicts(lua_State *L)
{
    lua_pushboolean(L, false);
    conflicts_push(L);
    return 2;
}

static int within(lua_State *L)
{
    struct block block = {
        .run = run_within, .handle = self_of(L), .timestamp = luaL_optinteger(L, 2, GEM_LATEST)};

    block.level = gem_transaction_level();
    lua_settop(L, 3);

    int results = block_run(L, &block);
    if (block.timestamp == 0) {
        undo_abort(L, block.level);
        return return_conflicts(L);
    }
    undo_drop(L, block.level);
    lua_pushinteger(L, block.timestamp);
    lua_replace(L, 2);
    return results + 1;
}

static int commit(lua_State *L)
{
    bool committed = gem_commit_continuation(self_of(L), luaL_optinteger(L, 2, GEM_LATEST));

    return committed ? return_flag(L, true) : return_conflicts(L);
}

static int roll_back(lua_State *L)
{
    gem_roll_back_continuation(self_of(L));
    return 0;
}

static int park(lua_State *L)
{
    return proxy_push(L, gem_park());
}

static int timestamp(lua_State *L)
{
    if (lua_isnoneornil(L, 1))
        return return_integer(L, gem_timestamp());

    int64_t found = gem_timestamp_of_time(luaL_checkinteger(L, 1));
    return value_push(L, found != 0 ? gem_int(found) : gem_nil());
}

static void run_as_of(struct block *block)
{
    gem_as_of(block->timestamp, block_body, block);
}

static int as_of(lua_State *L)
{
    struct block block = {
        .run = run_as_of, .level = gem_transaction_level(), .timestamp = luaL_checkinteger(L, 1)};

    lua_settop(L, 2);

    int results = block_run(L, &block);
    undo_abort(L, block.level);
    return results;
}

void continuations_open(lua_State *L)
{
    static const luaL_Reg functions[] = {{"new_continuation", new_continuation},
                                         {"find_continuation", find_continuation},
                                         {"park", park},
                                         {"timestamp", timestamp},
                                         {"as_of", as_of},
                                         {0}};
    static const luaL_Reg methods[] = {{"start", start},
                                       {"latest", latest},
                                       {"covers", covers},
                                       {"within", within},
                                       {"commit", commit},
                                       {"roll_back", roll_back},
                                       {0}};

    vm_add_functions(L, functions);
    type_declare(L, CONTINUATION, methods);
}

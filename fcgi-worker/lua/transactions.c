/* Beginning and ending transactions, and telling undo.c of it. */
#include "fcgi-worker/lua/arguments.h"
#include "fcgi-worker/lua/blocks.h"
#include "fcgi-worker/lua/proxy.h"
#include "fcgi-worker/lua/store.h"
#include "fcgi-worker/lua/undo.h"

static const char *const modes[] = {"automatic", "manual", "transactionless", NULL};

void conflicts_push(lua_State *L)
{
    static const char *const results[] = {"none",       "read only",          "success", "failure",
                                          "rc failure", "dependency failure", "vetoed"};

    lua_newtable(L);
    field_set_text(L, "result", results[gem_commit_result()]);
    for (size_t i = 0; i < gem_conflict_count(); i++) {
        lua_createtable(L, 0, 4);
        field_set_text(L, "kind", gem_conflict_name(gem_conflict_kind_at(i)));
        field_set_text(L, "class", gem_conflict_class_at(i));
        proxy_push(L, gem_conflict_object_at(i));
        lua_setfield(L, -2, "object");
        value_push(L, gem_conflict_key_at(i));
        lua_setfield(L, -2, "key");
        lua_rawseti(L, -2, (lua_Integer)i + 1);
    }
}

static int return_verdict(lua_State *L, bool success)
{
    lua_pushboolean(L, success);
    if (success)
        return 1;
    conflicts_push(L);
    return 2;
}

static int commit_by(lua_State *L, bool (*commit)(void))
{
    undo_before_commit(L);

    bool committed = commit();
    if (committed)
        undo_after_commit(L);
    return return_verdict(L, committed);
}

static int commit_level(lua_State *L)
{
    int level = gem_transaction_level();

    if (level <= 1)
        return commit_by(L, gem_commit);

    bool committed = gem_commit();
    undo_merge(L, level - 1);
    return return_verdict(L, committed);
}

static int commit_all(lua_State *L)
{
    /* Only at the outermost level can undo.c learn which tables the commit will not reach. */
    for (int open = vm_of(L)->is_shell ? gem_transaction_level() : 0; open > 1; open--)
        lua_pop(L, commit_level(L));
    return commit_by(L, gem_commit_all);
}

static int commit_and_unlock(lua_State *L)
{
    return commit_by(L, gem_commit_and_unlock);
}

static int abort_level(lua_State *L)
{
    int level = gem_transaction_level();

    gem_abort();
    /* In a transaction that has lost its stone, one abort ends every level. */
    undo_abort(L, level > 1 && gem_transaction_level() == level - 1 ? level - 1 : -1);
    return 0;
}

static int abort_all(lua_State *L)
{
    gem_abort_all();
    undo_abort(L, -1);
    return 0;
}

static int begin(lua_State *L)
{
    bool inside = gem_transaction_level() > 0;

    gem_begin();
    if (inside)
        undo_abort(L, -1);
    return 0;
}

static int begin_nested(lua_State *L)
{
    (void)L;
    gem_begin_nested();
    return 0;
}

static int move_view(lua_State *L)
{
    return return_verdict(L, gem_continue());
}

static int check_conflicts(lua_State *L)
{
    return return_verdict(L, gem_check_conflicts() == 0);
}

static int list_conflicts(lua_State *L)
{
    conflicts_push(L);
    return 1;
}

static int level(lua_State *L)
{
    return return_integer(L, gem_transaction_level());
}

static int get_or_set_mode(lua_State *L)
{
    if (!lua_isnoneornil(L, 1)) {
        gem_set_mode((gem_mode)luaL_checkoption(L, 1, NULL, modes));
        undo_abort(L, -1);
    }
    return return_text(L, modes[gem_get_mode()]);
}

static int get_or_set_option(lua_State *L)
{
    static const char *const isolations[] = {"snapshot", "serializable", NULL};
    gem_option option =
        (gem_option)luaL_checkoption(L, 1, NULL,
                                     GEM_LIST("isolation", "cache_size", "space_size", "space_threshold",
                                              "shared_memory", "backlog_outside", "backlog_inside"));
    bool is_isolation = option == GEM_OPTION_ISOLATION;
    bool is_flag = option >= GEM_OPTION_SHARED_MEMORY;

    if (!lua_isnoneornil(L, 2)) {
        luaL_argexpected(L, !is_flag || lua_isboolean(L, 2), 2, "boolean");
        gem_set_option(option, is_isolation ? luaL_checkoption(L, 2, NULL, isolations)
                               : is_flag    ? lua_toboolean(L, 2)
                                            : luaL_checkinteger(L, 2));
    }

    int64_t value = gem_get_option(option);
    return value_push(L, is_isolation ? gem_string(isolations[value])
                         : is_flag    ? gem_bool(value)
                                      : gem_int(value));
}

static int read_strongly(lua_State *L)
{
    gem_read_strongly(object_at(L, 1));
    return 0;
}

static int collect_garbage(lua_State *L)
{
    gem_collection done = gem_collect(NULL, NULL);

    undo_abort(L, -1);
    if (done.outcome != GEM_COLLECTED)
        return return_text(L, NULL) + return_text(L, "another session is collecting");
    return return_integer(L, done.freed) + return_integer(L, done.live);
}

void block_body(void *block)
{
    struct block *own = block;

    own->began = true;
    vm_call_back(own->L);
    own->ended = true;
}

static int run_block(lua_State *L)
{
    struct block *block = lua_touserdata(L, lua_upvalueindex(2));

    block->run(block);
    return lua_gettop(L);
}

int block_run(lua_State *L, struct block *block)
{
    struct vm *vm = vm_of(L);
    struct login *login = vm->login;
    struct entry *entry = vm->run->entry;
    sigjmp_buf *landing = entry->barrier.landing;
    int function = lua_gettop(L);

    luaL_checkany(L, function);
    block->L = L;
    lua_pushlightuserdata(L, block);
    vm_push_function(L, run_block, 1);
    lua_insert(L, function);
    vm->forced = vm->is_shell ? login : NULL;

    int status = lua_pcall(L, 1, LUA_MULTRET, 0);
    entry->barrier.landing = landing;
    vm->login = login;
    if (status == LUA_OK)
        return lua_gettop(L) - function + 1;
    if (block->began)
        undo_abort(L, block->level);
    return lua_error(L);
}

static int prepare_commit(lua_State *L)
{
    vm_use(vm_of(L), vm_data(L));
    undo_before_commit(L);
    return 0;
}

static int undo_last_run(lua_State *L)
{
    undo_abort(L, -1);
    return 0;
}

/* In a forked step this is called again if the stone restarts, so the Lua function stays on the stack. */
static void transaction_body(void *data)
{
    struct block *block = data;
    struct vm *vm = vm_of(block->L);

    lua_settop(block->L, 1);
    if (block->began)
        vm_enter(vm, undo_last_run, NULL);
    lua_pushvalue(block->L, 1);
    block_body(block);
    vm_enter(vm, prepare_commit, vm->login);
}

static void run_transaction(struct block *block)
{
    gem_transact(transaction_body, block);
    lua_remove(block->L, 1);
}

static int transact(lua_State *L)
{
    lua_settop(L, 1);

    int results = block_run(L, &(struct block){.run = run_transaction, .level = -1});
    undo_after_commit(L);
    return results;
}

static void end_nested(void *data)
{
    const struct block *block = data;

    for (int open = gem_transaction_level() - block->level; open > 0; open--) {
        if (block->ended)
            gem_commit();
        else
            gem_abort();
    }
}

static void run_nested(struct block *block)
{
    gem_begin_nested();
    gem_ensure(block_body, end_nested, block);
}

static int nested(lua_State *L)
{
    struct block block = {.run = run_nested, .level = gem_transaction_level()};

    lua_settop(L, 1);

    int results = block_run(L, &block);
    undo_merge(L, block.level);
    return results;
}

void transactions_open(lua_State *L)
{
    static const luaL_Reg functions[] = {{"commit", commit_level},
                                         {"commit_all", commit_all},
                                         {"commit_and_unlock", commit_and_unlock},
                                         {"abort", abort_level},
                                         {"abort_all", abort_all},
                                         {"begin", begin},
                                         {"begin_nested", begin_nested},
                                         {"continue", move_view},
                                         {"check_conflicts", check_conflicts},
                                         {"conflicts", list_conflicts},
                                         {"level", level},
                                         {"mode", get_or_set_mode},
                                         {"option", get_or_set_option},
                                         {"read_strongly", read_strongly},
                                         {"collect", collect_garbage},
                                         {"transact", transact},
                                         {"nested", nested},
                                         {0}};

    vm_add_functions(L, functions);
}

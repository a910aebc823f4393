/*
 * The list has, for each table in the order they were stored: the table, its old contents with its old
 * metatable, and the level of the transaction. Levels never fall along the list.
 */
#include "fcgi-worker/lua/undo.h"

#include "fcgi-worker/lua/finalizers.h"
#include "fcgi-worker/lua/proxy.h"
#include "fcgi-worker/lua/tables.h"

enum part {
    PART_TABLE = 1,
    PART_CONTENTS,
    PART_LEVEL,
    PART_UNREACHABLE, /* the contents to give it if the commit under way succeeds; or false */
    PART_COUNT = PART_UNREACHABLE
};

/* The shell has a transaction for each login, and a gem one for each run. */
static struct undo *undo_of(lua_State *L)
{
    struct vm *vm = vm_of(L);

    return vm->is_shell ? &vm->login->undo : &vm->run->undo;
}

static int list_push(lua_State *L)
{
    luaL_checkstack(L, LUA_MINSTACK, NULL);
    lua_rawgeti(L, LUA_REGISTRYINDEX, undo_of(L)->list);
    return lua_gettop(L);
}

static int part_push(lua_State *L, int list, lua_Integer entry, enum part part)
{
    lua_rawgeti(L, list, entry * PART_COUNT + part);
    return lua_gettop(L);
}

static void part_set(lua_State *L, int list, lua_Integer entry, enum part part)
{
    lua_rawseti(L, list, entry * PART_COUNT + part);
}

void undo_empty(lua_State *L, int table)
{
    struct undo *undo = undo_of(L);
    int level = gem_transaction_level();

    /* When a request's own transaction aborts, no Lua code is left that could hold the table. */
    if (run_of(L)->request != NULL && level == 1 && undo->savepoints == 0) {
        table_move_all(L, table, 0);
        return;
    }

    int list = list_push(L);
    if (!lua_istable(L, list)) {
        lua_newtable(L);
        lua_copy(L, -1, list);
        lua_rawseti(L, LUA_REGISTRYINDEX, undo->list);
    }
    lua_pushvalue(L, table);
    part_set(L, list, undo->count, PART_TABLE);
    lua_newtable(L);
    table_move_all(L, table, list + 1);
    if (lua_getmetatable(L, table))
        lua_rawsetp(L, list + 1, &table_mark);
    part_set(L, list, undo->count, PART_CONTENTS);
    lua_pushinteger(L, level);
    part_set(L, list, undo->count, PART_LEVEL);
    lua_pushboolean(L, false);
    part_set(L, list, undo->count++, PART_UNREACHABLE);
    lua_pop(L, 1);
}

static void restore(lua_State *L, int list, lua_Integer entry, enum part which)
{
    int table = part_push(L, list, entry, PART_TABLE);
    int old = part_push(L, list, entry, PART_CONTENTS);

    proxy_disown(L, table, vm_of(L)->login);
    lua_rawgetp(L, old, &table_mark);
    finalizers_set_metatable(L, table);
    lua_pushnil(L);
    lua_rawsetp(L, old, &table_mark);
    table_move_all(L, part_push(L, list, entry, which), table);
    lua_settop(L, list);
}

/* The first of the entries above a level. */
static lua_Integer first_above(lua_State *L, int list, int level)
{
    lua_Integer entry = undo_of(L)->count;

    while (entry > 0 && (level < 0 || lua_tointeger(L, part_push(L, list, entry - 1, PART_LEVEL)) > level)) {
        lua_settop(L, list);
        entry--;
    }
    lua_settop(L, list);
    return entry;
}

void undo_forget(lua_State *L, struct undo *undo)
{
    if (undo->count == 0)
        return;
    undo->count = 0;
    lua_pushboolean(L, false);
    lua_rawseti(L, LUA_REGISTRYINDEX, undo->list);
}

static void cut_at(lua_State *L, lua_Integer entry)
{
    if (entry == 0)
        undo_forget(L, undo_of(L));
    undo_of(L)->count = entry;
}

static void restore_from(lua_State *L, int list, lua_Integer first)
{
    for (lua_Integer entry = first; entry < undo_of(L)->count; entry++)
        restore(L, list, entry, PART_CONTENTS);
    cut_at(L, first);
}

void undo_abort(lua_State *L, int level)
{
    int list = list_push(L);

    restore_from(L, list, first_above(L, list, level));
    lua_pop(L, 1);
}

lua_Integer undo_open_savepoint(lua_State *L)
{
    undo_of(L)->savepoints++;
    return undo_of(L)->count;
}

void undo_close_savepoint(lua_State *L, lua_Integer mark, bool undone)
{
    undo_of(L)->savepoints--;
    if (undone && mark < undo_of(L)->count) {
        restore_from(L, list_push(L), mark);
        lua_pop(L, 1);
    }
}

void undo_merge(lua_State *L, int level)
{
    int list = list_push(L);

    for (lua_Integer entry = first_above(L, list, level); entry < undo_of(L)->count; entry++) {
        lua_pushinteger(L, level);
        part_set(L, list, entry, PART_LEVEL);
    }
    lua_pop(L, 1);
}

void undo_drop(lua_State *L, int level)
{
    cut_at(L, first_above(L, list_push(L), level));
    lua_pop(L, 1);
}

static void push_present_contents(lua_State *L, gem_object *object)
{
    bool is_array = gem_kind_of(object) == GEM_ARRAY;

    lua_newtable(L);
    for (gem_cursor *each = gem_scan(object); gem_next(each);) {
        gem_value key = gem_cursor_key(each);
        value_push(L, is_array ? gem_int(key.integer + 1) : key);
        value_push(L, gem_cursor_value(each));
        lua_rawset(L, -3);
    }
}

void undo_before_commit(lua_State *L)
{
    lua_Integer count = undo_of(L)->count;

    if (count == 0 || gem_transaction_level() != 1)
        return;

    int list = list_push(L);
    BINDING.find_unreachable();
    for (lua_Integer entry = 0; entry < count; entry++) {
        gem_object *object = proxy_object(L, part_push(L, list, entry, PART_TABLE));
        if (BINDING.is_unreachable(object))
            push_present_contents(L, object);
        else
            lua_pushboolean(L, false);
        part_set(L, list, entry, PART_UNREACHABLE);
        lua_pop(L, 1);
    }
    lua_pop(L, 1);
}

void undo_after_commit(lua_State *L)
{
    int list = list_push(L);

    for (lua_Integer entry = 0; entry < undo_of(L)->count; entry++) {
        bool unreachable = lua_istable(L, part_push(L, list, entry, PART_UNREACHABLE));
        lua_pop(L, 1);
        if (unreachable)
            restore(L, list, entry, PART_UNREACHABLE);
    }
    cut_at(L, 0);
    lua_pop(L, 1);
}

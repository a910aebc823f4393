/*
 * A run counts its unfinished traversals of each table. As it is suspended it takes an empty *order* for each
 * such table. Whoever next adds or removes a key first fills that order, with the key that follows each key,
 * and from then on the run follows the order in place of the table. So nothing is copied unless a table does
 * change under a suspended loop.
 *
 * These tables are all keyed by the address of a sealed table's contents:
 *
 *   OWN_TRAVERSALS     how many the run has begun and not finished. A loop that was left early still counts
 *   OWN_ORDERS         the run's order
 *   OWN_REMOVED        for each key that the run removed in a traversal, the key that followed it. A loop may
 *                      be standing on such a key, which an order that is filled later will not have
 *   KEPT_EMPTY_ORDERS  the order that is still to be filled, which runs share
 */
#include "fcgi-worker/lua/traversal.h"

/* In an order: what stands before the first key and after the last; where the last is kept; and a flag. */
static const char start, end, last, may_lack_keys;

static void push_mark(lua_State *L, const char *mark)
{
    lua_pushlightuserdata(L, (void *)mark);
}

/* Pushes what one of the run's tables has for these contents. Returns its type. */
static int entry_push(lua_State *L, enum own which, int contents)
{
    if (own_push(L, which) != LUA_TTABLE)
        return LUA_TBOOLEAN;

    int type = lua_rawgetp(L, -1, lua_topointer(L, contents));
    lua_remove(L, -2);
    return type;
}

static void entry_remove(lua_State *L, enum own which, int contents)
{
    if (own_push(L, which) == LUA_TTABLE) {
        lua_pushnil(L);
        lua_rawsetp(L, -2, lua_topointer(L, contents));
    }
    lua_pop(L, 1);
}

static void count_traversal(lua_State *L, int contents, int change)
{
    struct run *run = run_of(L);
    const void *address = lua_topointer(L, contents);
    int counts = own_push_table(L, OWN_TRAVERSALS);

    lua_rawgetp(L, counts, address);

    lua_Integer count = lua_tointeger(L, -1) + change;
    if (count > 0)
        lua_pushinteger(L, count);
    else
        lua_pushnil(L);
    lua_rawsetp(L, counts, address);
    lua_pop(L, 2);
    if (count >= 0)
        run->traversals += change;
    if (count == 0 && run->has_orders) {
        entry_remove(L, OWN_ORDERS, contents);
        entry_remove(L, OWN_REMOVED, contents);
    }
}

/* Adds at the end of an order the keys that it lacks. No request pays for that: it may not be its own. */
static void extend(lua_State *L, int order, int contents)
{
    struct heap *heap = &vm_of(L)->heap;
    struct account *paying = heap_charge_to(heap, &heap->binding);
    int previous = lua_gettop(L) + 1;
    int key = previous + 1;

    if (lua_rawgetp(L, order, &last) == LUA_TNIL) {
        lua_pop(L, 1);
        push_mark(L, &start);
    }
    for (lua_pushnil(L); lua_next(L, contents); lua_settop(L, key)) {
        lua_pushvalue(L, key);
        if (lua_rawget(L, order) != LUA_TNIL || lua_rawequal(L, key, previous))
            continue;
        lua_pushvalue(L, previous);
        lua_pushvalue(L, key);
        lua_rawset(L, order);
        lua_copy(L, key, previous);
    }
    lua_pushvalue(L, previous);
    push_mark(L, &end);
    lua_rawset(L, order);
    lua_rawsetp(L, order, &last);
    lua_pushnil(L);
    lua_rawsetp(L, order, &may_lack_keys);
    heap_charge_to(heap, paying);
}

static bool has_field(lua_State *L, int table, const char *mark)
{
    bool found = lua_rawgetp(L, table, mark) != LUA_TNIL;

    lua_pop(L, 1);
    return found;
}

static bool push_raw(lua_State *L, int table, int key)
{
    lua_pushvalue(L, key);
    if (lua_rawget(L, table) != LUA_TNIL)
        return true;
    lua_pop(L, 1);
    return false;
}

static void push_successor(lua_State *L, int order, int contents, int key)
{
    if (push_raw(L, order, key))
        return;
    if (entry_push(L, OWN_REMOVED, contents) == LUA_TTABLE && push_raw(L, lua_gettop(L), key))
        return;
    extend(L, order, contents);
    if (!push_raw(L, order, key))
        luaL_error(L, "invalid key to 'next'");
}

/* The key is under the order, which is on top. */
static bool next_in_order(lua_State *L, int contents)
{
    int order = lua_gettop(L);
    int key = order - 1;

    /* A loop that begins now must also find the keys that were added since the order was filled. */
    if (lua_isnil(L, key)) {
        lua_pushboolean(L, true);
        lua_rawsetp(L, order, &may_lack_keys);
        push_mark(L, &start);
        lua_replace(L, key);
    }
    for (;; lua_settop(L, order)) {
        push_successor(L, order, contents, key);
        if (lua_touserdata(L, -1) == &end && has_field(L, order, &may_lack_keys)) {
            extend(L, order, contents);
            continue;
        }
        if (lua_touserdata(L, -1) == &end) {
            lua_settop(L, key - 1);
            return false;
        }
        lua_replace(L, key);
        if (push_raw(L, contents, key)) {
            lua_replace(L, order);
            lua_settop(L, order);
            return true;
        }
    }
}

/* Pushes the run's order of a table and returns true, if it has been filled. Otherwise it pushes nothing. */
static bool filled_order_push(lua_State *L, int contents)
{
    if (!run_of(L)->has_orders)
        return false;
    if (entry_push(L, OWN_ORDERS, contents) == LUA_TTABLE && has_field(L, -1, &last))
        return true;
    lua_pop(L, 1);
    return false;
}

bool traversal_next(lua_State *L, int contents)
{
    if (lua_isnil(L, -1))
        count_traversal(L, contents, 1);
    if (filled_order_push(L, contents) ? next_in_order(L, contents) : lua_next(L, contents))
        return true;
    count_traversal(L, contents, -1);
    return false;
}

/* The key and the value that are about to be stored are on top. */
static bool adds_or_removes_key(lua_State *L, int contents)
{
    bool removes = lua_isnil(L, -1);

    lua_pushvalue(L, -2);

    bool is_absent = lua_rawget(L, contents) == LUA_TNIL;
    lua_pop(L, 1);
    return is_absent != removes;
}

void traversal_restore(lua_State *L, int contents)
{
    const void *address = lua_topointer(L, contents);
    int top = lua_gettop(L);

    kept_push(L, KEPT_EMPTY_ORDERS);

    bool is_awaited = lua_rawgetp(L, top + 1, address) != LUA_TNIL;
    lua_settop(L, top);
    if (is_awaited && adds_or_removes_key(L, contents)) {
        kept_push(L, KEPT_EMPTY_ORDERS);
        lua_rawgetp(L, top + 1, address);
        extend(L, top + 2, contents);
        lua_pushnil(L);
        lua_rawsetp(L, top + 1, address);
        lua_settop(L, top);
    }
    lua_rawset(L, contents);
}

static void note_removal(lua_State *L, int contents, int key)
{
    int top = lua_gettop(L);

    if (entry_push(L, OWN_TRAVERSALS, contents) == LUA_TNUMBER) {
        int all = own_push_table(L, OWN_REMOVED);
        run_of(L)->has_orders = true;
        if (lua_rawgetp(L, all, lua_topointer(L, contents)) == LUA_TNIL) {
            lua_newtable(L);
            lua_copy(L, -1, all + 1);
            lua_rawsetp(L, all, lua_topointer(L, contents));
        }
        /* Making those tables may have run a finalizer, so the key is looked for only now. */
        if (push_raw(L, contents, key)) {
            lua_pushvalue(L, key);
            lua_pushvalue(L, key);
            if (lua_next(L, contents))
                lua_pop(L, 1);
            else
                push_mark(L, &end);
            lua_rawset(L, all + 1);
        }
    }
    lua_settop(L, top);
}

void traversal_set(lua_State *L, int contents)
{
    if (run_of(L)->traversals != 0 && lua_isnil(L, -1))
        note_removal(L, contents, lua_gettop(L) - 1);
    traversal_restore(L, contents);
}

void traversals_suspend(lua_State *L)
{
    if (run_of(L)->traversals == 0)
        return;

    int orders = own_push_table(L, OWN_ORDERS);
    int empty_orders = orders + 1;
    int counts = orders + 2;
    int key = orders + 3;

    run_of(L)->has_orders = true;
    kept_push(L, KEPT_EMPTY_ORDERS);
    own_push(L, OWN_TRAVERSALS);
    for (lua_pushnil(L); lua_next(L, counts); lua_settop(L, key)) {
        const void *address = lua_touserdata(L, key);
        if (lua_rawgetp(L, orders, address) != LUA_TNIL)
            continue;
        if (lua_rawgetp(L, empty_orders, address) == LUA_TNIL) {
            lua_newtable(L);
            lua_pushvalue(L, -1);
            lua_rawsetp(L, empty_orders, address);
        }
        lua_rawsetp(L, orders, address);
    }
    lua_settop(L, orders - 1);
}

void traversals_forget(lua_State *L)
{
    struct run *run = run_of(L);

    run->traversals = 0;
    run->has_orders = false;
    own_clear(L, OWN_TRAVERSALS);
    own_clear(L, OWN_ORDERS);
    own_clear(L, OWN_REMOVED);
}

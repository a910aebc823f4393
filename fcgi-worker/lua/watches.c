/*
 * Keeps the lists of watches: KEPT_WATCHES for the state, which also has each upvalue's id as a key, and
 * OWN_WATCHES for a run. OWN_SET_ASIDE has what a suspended run had assigned, by the watch's place in the
 * first.
 *
 * Every handler's end looks at all of the state's watches, and nearly always finds no change. So they are
 * also on the stack of a Lua thread that never runs, where that takes a third of the time.
 */
#include "fcgi-worker/lua/watches.h"

#include <stdio.h>

/* A watch is this many items of a list. */
enum {
    WATCH_OWNER = 1, /* a function or a table */
    WATCH_KEY,       /* for a function, the number of an upvalue */
    WATCH_VALUE,
    WATCH_TOLERANCE,
    WATCH_WARNED,
    WATCH_SIZE = WATCH_WARNED,
    COPY_SIZE = WATCH_VALUE,
    CHECKED_AT_ONCE = 16
};

/* What push_watched leaves above the list, which was on top. */
enum {
    ABOVE_OWNER = 1,
    ABOVE_KEY,
    ABOVE_PRESENT
};

/* Copies the state's next watch, whose key and value are on top. */
static void copy_watch(lua_State *L, int owner)
{
    struct vm *vm = vm_of(L);

    if (vm->watch_copies == NULL) {
        lua_State *thread = lua_newthread(L);
        luaL_ref(L, LUA_REGISTRYINDEX);
        vm->watch_copies = thread;
    }
    luaL_checkstack(L, COPY_SIZE, NULL);
    if (!lua_checkstack(vm->watch_copies, COPY_SIZE + CHECKED_AT_ONCE))
        luaL_error(L, "there is no room to keep track of another variable");
    if ((size_t)vm->watches == talloc_array_length(vm->watched_upvalues))
        vm->watched_upvalues = vm_must(talloc_realloc(vm, vm->watched_upvalues, int, 2 * vm->watches + 16));
    vm->watched_upvalues[vm->watches] = lua_istable(L, owner) ? 0 : (int)lua_tointeger(L, -2);
    lua_settop(vm->watch_copies, (int)vm->watches * COPY_SIZE);
    lua_pushvalue(L, owner);
    lua_pushvalue(L, -3);
    lua_pushvalue(L, -3);
    lua_xmove(L, vm->watch_copies, COPY_SIZE);
}

static bool any_may_have_changed(const struct vm *vm)
{
    lua_State *copies = vm->watch_copies;
    int top = (int)vm->watches * COPY_SIZE;
    bool same = true;

    for (int at = 0; same && at < vm->watches; at++) {
        int base = at * COPY_SIZE;
        if (vm->watched_upvalues[at] != 0) {
            lua_getupvalue(copies, base + WATCH_OWNER, vm->watched_upvalues[at]);
        } else {
            lua_pushvalue(copies, base + WATCH_KEY);
            lua_rawget(copies, base + WATCH_OWNER);
        }
        same = lua_rawequal(copies, -1, base + WATCH_VALUE);
        if (!same || (at + 1) % CHECKED_AT_ONCE == 0 || at + 1 == vm->watches)
            lua_settop(copies, top);
    }
    return !same;
}

/* Pops the key and the value. */
static void add_watch(lua_State *L, int owner, enum tolerance tolerance, enum watch_life life)
{
    if (life == WATCH_FOR_GOOD) {
        copy_watch(L, owner);
        kept_push(L, KEPT_WATCHES);
    } else {
        own_push_table(L, OWN_WATCHES);
    }

    lua_Integer *count = life == WATCH_FOR_GOOD ? &vm_of(L)->watches : &run_of(L)->watches;
    lua_Integer base = *count * WATCH_SIZE;
    lua_insert(L, -3);
    lua_rawseti(L, -3, base + WATCH_VALUE);
    lua_rawseti(L, -2, base + WATCH_KEY);
    lua_pushvalue(L, owner);
    lua_rawseti(L, -2, base + WATCH_OWNER);
    lua_pushinteger(L, tolerance);
    lua_rawseti(L, -2, base + WATCH_TOLERANCE);
    lua_pushboolean(L, false);
    lua_rawseti(L, -2, base + WATCH_WARNED);
    lua_pop(L, 1);
    ++*count;
}

void watch_upvalue(lua_State *L, int function, int number, enum tolerance tolerance, enum watch_life life)
{
    const void *variable = lua_upvalueid(L, function, number);
    int list = lua_gettop(L) + 1;

    kept_push(L, KEPT_WATCHES);
    if (lua_rawgetp(L, list, variable) == LUA_TNIL) {
        lua_pushinteger(L, number);
        lua_getupvalue(L, function, number);
        add_watch(L, function, tolerance, life);
        lua_pushboolean(L, true);
        if (life == WATCH_FOR_GOOD)
            lua_rawsetp(L, list, variable);
    }
    lua_settop(L, list - 1);
}

void watch_field(lua_State *L, int table, int key, enum tolerance tolerance, enum watch_life life)
{
    lua_pushvalue(L, key);
    lua_pushvalue(L, key);
    lua_rawget(L, table);
    add_watch(L, table, tolerance, life);
}

/* Pushes a watch's owner, its key and its present value. Returns the name, if it is an upvalue's. */
static const char *push_watched(lua_State *L, int list, lua_Integer base)
{
    bool is_field = lua_rawgeti(L, list, base + WATCH_OWNER) == LUA_TTABLE;

    lua_rawgeti(L, list, base + WATCH_KEY);
    if (!is_field)
        return lua_getupvalue(L, -2, (int)lua_tointeger(L, -1));
    lua_pushvalue(L, -1);
    lua_rawget(L, -3);
    return NULL;
}

/* After push_watched: gives the place the value on top. */
static void assign(lua_State *L, int list)
{
    if (lua_istable(L, list + ABOVE_OWNER)) {
        lua_pushvalue(L, list + ABOVE_KEY);
        lua_insert(L, -2);
        lua_rawset(L, list + ABOVE_OWNER);
    } else {
        lua_setupvalue(L, list + ABOVE_OWNER, (int)lua_tointeger(L, list + ABOVE_KEY));
    }
}

static enum tolerance tolerance_at(lua_State *L, int list, lua_Integer base)
{
    lua_rawgeti(L, list, base + WATCH_TOLERANCE);

    enum tolerance tolerance = (enum tolerance)lua_tointeger(L, -1);
    lua_pop(L, 1);
    return tolerance;
}

void watches_push_present(lua_State *L)
{
    int present = lua_gettop(L) + 1;

    lua_newtable(L);
    lua_pushinteger(L, vm_of(L)->watches);
    lua_setfield(L, present, "count");
    kept_push(L, KEPT_WATCHES);
    for (lua_Integer at = 0; at < vm_of(L)->watches; at++, lua_pop(L, 2)) {
        push_watched(L, present + 1, at * WATCH_SIZE);
        lua_rawseti(L, present, at + 1);
    }
    lua_pop(L, 1);
}

void watches_accept_changes(lua_State *L, int earlier, int accepted)
{
    int list = lua_gettop(L) + 2;

    lua_getfield(L, earlier, "count");
    kept_push(L, KEPT_WATCHES);
    for (lua_Integer at = 0; at < lua_tointeger(L, list - 1); at++, lua_settop(L, list)) {
        push_watched(L, list, at * WATCH_SIZE);
        lua_rawgeti(L, earlier, at + 1);
        if (!top_two_differ(L) || tolerance_at(L, list, at * WATCH_SIZE) == TOLERATE_NOTHING)
            continue;
        lua_pop(L, 1);
        lua_pushvalue(L, -1);
        lua_rawseti(L, accepted, (lua_Integer)lua_rawlen(L, accepted) + 1);
        lua_pushvalue(L, -1);
        lua_xmove(L, vm_of(L)->watch_copies, 1);
        lua_replace(vm_of(L)->watch_copies, (int)at * COPY_SIZE + WATCH_VALUE);
        lua_rawseti(L, list, at * WATCH_SIZE + WATCH_VALUE);
    }
    lua_pop(L, 2);
}

/* Lua does not say where a local was assigned, so the line is that of a function which uses it. */
static void warn_once(lua_State *L, int list, lua_Integer base, const char *upvalue)
{
    char what[128];
    lua_Debug about;

    lua_rawgeti(L, list, base + WATCH_WARNED);

    bool warned = lua_toboolean(L, -1);
    lua_pop(L, 1);
    if (warned)
        return;
    lua_pushboolean(L, true);
    lua_rawseti(L, list, base + WATCH_WARNED);
    lua_rawgeti(L, list, base + WATCH_OWNER);
    lua_getinfo(L, ">S", &about);
    snprintf(what, sizeof what, "the local %.80s", upvalue);
    reset_warn(about.source, about.linedefined, what);
}

/* Pops the list. */
static void reset_list(lua_State *L, lua_Integer count, struct verdict *verdict)
{
    int list = lua_gettop(L);

    for (lua_Integer base = 0; base < count * WATCH_SIZE; base += WATCH_SIZE, lua_settop(L, list)) {
        const char *upvalue = push_watched(L, list, base);

        lua_rawgeti(L, list, base + WATCH_VALUE);
        if (!top_two_differ(L))
            continue;
        if (upvalue != NULL) {
            verdict_add(verdict, L, tolerance_at(L, list, base), "local", upvalue);
            if (verdict->clean)
                warn_once(L, list, base, upvalue);
        } else if (!lua_rawequal(L, list + ABOVE_PRESENT, list + ABOVE_OWNER)) {
            /* That test lets a constructor's `self.__index = self` by. */
            verdict_add(verdict, L, tolerance_at(L, list, base), "field", lua_tostring(L, list + ABOVE_KEY));
        }
        assign(L, list);
    }
    lua_pop(L, 1);
}

void watches_reset(lua_State *L, struct verdict *verdict)
{
    struct run *run = run_of(L);

    if (any_may_have_changed(vm_of(L))) {
        kept_push(L, KEPT_WATCHES);
        reset_list(L, vm_of(L)->watches, verdict);
    }
    if (run->watches == 0)
        return;
    own_push(L, OWN_WATCHES);
    reset_list(L, run->watches, verdict);
    own_clear(L, OWN_WATCHES);
    run->watches = 0;
}

void watches_suspend(lua_State *L)
{
    int aside = lua_gettop(L) + 1;
    int list = aside + 1;

    if (!any_may_have_changed(vm_of(L)))
        return;
    own_push(L, OWN_SET_ASIDE);
    kept_push(L, KEPT_WATCHES);
    for (lua_Integer base = 0; base < vm_of(L)->watches * WATCH_SIZE;
         base += WATCH_SIZE, lua_settop(L, list)) {
        push_watched(L, list, base);
        lua_rawgeti(L, list, base + WATCH_VALUE);
        if (!top_two_differ(L))
            continue;
        assign(L, list);
        top_wrap_nil(L);
        lua_rawseti(L, aside, base);
    }
    lua_pop(L, 2);
}

void watches_resume(lua_State *L)
{
    int aside = lua_gettop(L) + 1;
    int base = aside + 1;
    int value = aside + 2;
    int list = aside + 3;

    own_push(L, OWN_SET_ASIDE);
    for (lua_pushnil(L); lua_next(L, aside); lua_settop(L, base)) {
        kept_push(L, KEPT_WATCHES);
        push_watched(L, list, lua_tointeger(L, base));
        lua_pushvalue(L, value);
        top_unwrap_nil(L);
        assign(L, list);
        lua_pushnil(L);
        lua_rawseti(L, aside, lua_tointeger(L, base));
    }
    lua_pop(L, 1);
}

/* Keeps one copy of the settings for all requests, in the list KEPT_SETTINGS, and compares them with it. */
#include "fcgi-worker/lua/library_settings.h"

#include <stdio.h>

#include "fcgi-worker/lua/modules.h"
#include "fcgi-worker/lua/reset.h"
#include "fcgi-worker/lua/tables.h"

enum {
    MODULE_KEY_LIMIT = 1024,
    TABLE_KEY_LIMIT = 64,
    DEPTH_LIMIT = 2 /* a module's table is at depth 0, and its fields and its functions' upvalues at 1 */
};

/* A place is this many items of the list. */
enum {
    PLACE_OWNER = 1, /* a function or a table */
    PLACE_NUMBER,    /* of a function's upvalue; or a table's depth */
    PLACE_COPY,      /* the upvalue's value; or a copy of the table */
    PLACE_SIZE = PLACE_COPY
};

enum difference {
    SAME,
    KEYS_ADDED,
    CHANGED
};

struct walk {
    lua_State *L;
    int places;
    int queue; /* the tables and functions found, in order; under each, its depth; and upvalues' ids */
    lua_Integer found;
};

void library_settings_add(lua_State *L, int index)
{
    struct vm *vm = vm_of(L);

    vm->may_keep_gem = vm->settings.has_modules = vm->settings.has_new_modules = true;
    lua_pushvalue(L, index);
    kept_push(L, KEPT_EXEMPT);
    lua_insert(L, -2);
    lua_pushboolean(L, true);
    lua_rawset(L, -3);
    lua_pop(L, 1);
}

/* It may leave values on the stack. */
static bool may_hold_settings(lua_State *L, int value)
{
    if (lua_isfunction(L, value))
        return !lua_iscfunction(L, value) && modules_author(L, value) == BY_SYSTEM;
    return lua_istable(L, value) && lua_rawgetp(L, value, &table_mark) == LUA_TNIL &&
           luaL_getmetafield(L, value, "__mode") == LUA_TNIL;
}

/* Pops a value. */
static void find(struct walk *walk, lua_Integer depth)
{
    lua_State *L = walk->L;
    int value = lua_gettop(L);

    if (lua_isfunction(L, value) || (lua_istable(L, value) && depth <= DEPTH_LIMIT)) {
        lua_pushvalue(L, value);
        if (lua_rawget(L, walk->queue) == LUA_TNIL && may_hold_settings(L, value)) {
            lua_pushvalue(L, value);
            lua_rawseti(L, walk->queue, ++walk->found);
            lua_pushvalue(L, value);
            lua_pushinteger(L, depth);
            lua_rawset(L, walk->queue);
        }
    }
    lua_settop(L, value - 1);
}

/* Pops the copy. */
static void add_place(const struct walk *walk, int owner, lua_Integer number)
{
    lua_State *L = walk->L;
    lua_Integer base = (lua_Integer)lua_rawlen(L, walk->places);

    lua_pushvalue(L, owner);
    lua_rawseti(L, walk->places, base + PLACE_OWNER);
    lua_pushinteger(L, number);
    lua_rawseti(L, walk->places, base + PLACE_NUMBER);
    top_wrap_nil(L);
    lua_rawseti(L, walk->places, base + PLACE_COPY);
}

static void copy_upvalues(struct walk *walk, int function)
{
    lua_State *L = walk->L;

    for (int number = 1; lua_getupvalue(L, function, number) != NULL; number++, lua_settop(L, function)) {
        const void *variable = lua_upvalueid(L, function, number);
        if (lua_rawgetp(L, walk->queue, variable) != LUA_TNIL)
            continue;
        lua_pushboolean(L, true);
        lua_rawsetp(L, walk->queue, variable);
        lua_copy(L, -2, -1);
        add_place(walk, function, number);
        find(walk, 1);
    }
}

static void copy_fields(struct walk *walk, int table, lua_Integer depth)
{
    lua_State *L = walk->L;
    int copy = lua_gettop(L) + 1;
    int room = depth == 0 ? MODULE_KEY_LIMIT : TABLE_KEY_LIMIT;

    lua_newtable(L);
    for (lua_pushnil(L); lua_next(L, table);) {
        if (room-- == 0)
            return;
        lua_pushvalue(L, -2);
        lua_insert(L, -2);
        lua_rawset(L, copy);
    }
    for (lua_pushnil(L); lua_next(L, copy);)
        find(walk, depth + 1);
    add_place(walk, table, depth);
    if (lua_getmetatable(L, table))
        find(walk, depth + 1);
}

static void copy_all(lua_State *L)
{
    struct walk walk = {L, lua_gettop(L) + 1, lua_gettop(L) + 2, 0};
    int each = walk.queue + 1;

    lua_newtable(L);
    lua_newtable(L);
    kept_push(L, KEPT_EXEMPT);
    for (lua_pushnil(L); lua_next(L, each);) {
        lua_copy(L, -2, -1);
        find(&walk, 0);
    }
    lua_pushglobaltable(L);
    contents_push(L, -1);
    find(&walk, 0);
    for (lua_Integer at = 1; at <= walk.found; at++) {
        lua_settop(L, walk.queue);
        if (lua_rawgeti(L, walk.queue, at) == LUA_TFUNCTION) {
            copy_upvalues(&walk, each);
            continue;
        }
        lua_pushvalue(L, each);
        lua_rawget(L, walk.queue);
        copy_fields(&walk, each, lua_tointeger(L, -1));
    }
    lua_settop(L, walk.places);
    kept_set(L, KEPT_SETTINGS);
    vm_of(L)->settings.has_new_modules = false;
}

static enum difference note_change(lua_State *L, const char *name)
{
    struct library_settings *settings = &vm_of(L)->settings;

    snprintf(settings->last_changed, sizeof settings->last_changed, "%s", name);
    return CHANGED;
}

/* The copy is on top. */
static enum difference compare_fields(lua_State *L, int table, bool is_module)
{
    int copy = lua_gettop(L);
    int key = copy + 1;
    size_t count = 0;

    for (lua_pushnil(L); lua_next(L, copy); lua_pop(L, 2), count++) {
        lua_pushvalue(L, key);
        lua_rawget(L, table);
        if (top_two_differ(L))
            return note_change(L, lua_type(L, key) == LUA_TSTRING ? lua_tostring(L, key) : "a table");
    }
    for (lua_pushnil(L); lua_next(L, table); lua_pop(L, 1)) {
        if (count-- > 0)
            continue;
        return is_module || lua_rawlen(L, table) != lua_rawlen(L, copy) ? note_change(L, "a table")
                                                                        : KEYS_ADDED;
    }
    return SAME;
}

static enum difference compare_all(lua_State *L)
{
    enum difference worst = SAME;
    int places = lua_gettop(L) + 1;
    int owner = places + 1;

    if (kept_push(L, KEPT_SETTINGS) != LUA_TTABLE)
        return SAME;
    for (lua_Integer base = 0; worst != CHANGED; base += PLACE_SIZE, lua_settop(L, places)) {
        int type = lua_rawgeti(L, places, base + PLACE_OWNER);
        if (type == LUA_TNIL)
            break;
        lua_rawgeti(L, places, base + PLACE_NUMBER);

        int number = (int)lua_tointeger(L, -1);
        lua_rawgeti(L, places, base + PLACE_COPY);
        if (type == LUA_TTABLE) {
            enum difference difference = compare_fields(L, owner, number == 0);
            worst = difference > worst ? difference : worst;
            continue;
        }
        top_unwrap_nil(L);

        const char *name = lua_getupvalue(L, owner, number);
        if (top_two_differ(L))
            worst = note_change(L, name);
    }
    return worst;
}

static int refresh(lua_State *L)
{
    struct library_settings *settings = &vm_of(L)->settings;
    enum difference difference = compare_all(L);

    lua_settop(L, 0);
    settings->version += difference == CHANGED;
    if (difference != SAME || settings->has_new_modules)
        copy_all(L);
    return 0;
}

static void refresh_protected(struct vm *vm)
{
    lua_pushcfunction(vm->main, refresh);
    /* If there is no memory for a copy, nothing is known, so they count as changed. */
    if (lua_pcall(vm->main, 0, 0, 0) != LUA_OK) {
        lua_pop(vm->main, 1);
        vm->settings.version++;
    }
}

/* What the present run has saved (reset.h) is its own, though a library may refer to the same table. */
static void refresh_without_saved(struct vm *vm)
{
    bool collects = lua_gc(vm->main, LUA_GCISRUNNING) > 0;

    /* A finalizer would take the run's changes out a second time. */
    lua_gc(vm->main, LUA_GCSTOP);
    reset_suspend(vm->main);
    refresh_protected(vm);
    reset_resume(vm->main);
    if (collects)
        lua_gc(vm->main, LUA_GCRESTART);
}

bool library_settings_refresh(struct vm *vm)
{
    uint64_t before = vm->settings.version;

    if (!vm->settings.has_modules)
        return false;

    struct account *paying = heap_charge_to(&vm->heap, &vm->heap.binding);
    vm_must(lua_checkstack(vm->main, LUA_MINSTACK) ? vm : NULL);
    if (vm->run->has_saved)
        refresh_without_saved(vm);
    else
        refresh_protected(vm);
    heap_charge_to(&vm->heap, paying);
    return vm->settings.version != before;
}

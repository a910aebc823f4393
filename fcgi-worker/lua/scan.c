/* Iterators over cursors. Each gives a key and a value; what has no keys is numbered from 1. */
#include "fcgi-worker/lua/scan.h"

#include "db/core/value.h"
#include "fcgi-worker/lua/arguments.h"
#include "fcgi-worker/lua/proxy.h"
#include "fcgi-worker/lua/store.h"
#include "fcgi-worker/lua/tables.h"

#define SCAN "gempool.scan"

const char scan_missing;

struct scan {
    struct login *login;
    gem_cursor *cursor; /* NULL once it has ended */
    gem_kind kind;
    lua_Integer count;
    lua_Integer limit;
    bool gives_places;
};

struct scan_entry {
    gem_value key;
    gem_value value;
};

static bool step(gem_cursor *cursor, struct scan_entry *entry)
{
    return BINDING.cursor_step(cursor, &entry->key, &entry->value);
}

static int push_entry(lua_State *L, const struct scan_entry *entry, gem_kind kind, lua_Integer number)
{
    if (entry->key.type == GEM_INT)
        lua_pushinteger(L, (int64_t)((uint64_t)entry->key.integer + (kind == GEM_ARRAY)));
    else
        value_push(L, entry->key.type == GEM_NIL ? gem_int(number) : entry->key);
    value_push(L, entry->value);
    return 2;
}

static int end_scan(lua_State *L)
{
    struct scan *scan = luaL_checkudata(L, 1, SCAN);
    gem_cursor *cursor = scan->cursor;

    scan->cursor = NULL;
    if (cursor != NULL && !scan->login->closed) {
        vm_use(vm_of(L), scan->login);
        gem_cursor_close(cursor);
    }
    return 0;
}

static int next_entry(lua_State *L)
{
    struct scan *scan = lua_touserdata(L, lua_upvalueindex(2));
    struct scan_entry entry;

    vm_use(vm_of(L), scan->login);
    if (scan->cursor != NULL && scan->count == scan->limit)
        gem_cursor_close(scan->cursor);
    if (scan->cursor == NULL || scan->count == scan->limit || !step(scan->cursor, &entry)) {
        scan->cursor = NULL;
        lua_pushnil(L);
        return 1;
    }

    int results = push_entry(L, &entry, scan->kind, ++scan->count);
    return results + (scan->gives_places ? return_text(L, gem_cursor_place(scan->cursor)) : 0);
}

static struct scan *scan_push(lua_State *L, gem_object *object)
{
    struct scan *scan = lua_newuserdatauv(L, sizeof *scan, 0);

    *scan = (struct scan){vm_of(L)->login, NULL, gem_kind_of(object), 0, -1, false};
    if (luaL_newmetatable(L, SCAN)) {
        vm_push_function(L, end_scan, 0);
        lua_setfield(L, -2, "__close");
    }
    lua_setmetatable(L, -2);
    scan->cursor = gem_scan(object);
    return scan;
}

/* The four values that a for loop takes. */
static int return_loop(lua_State *L, int scan)
{
    lua_pushvalue(L, scan);
    vm_push_function(L, next_entry, 1);
    lua_pushnil(L);
    lua_pushnil(L);
    lua_pushvalue(L, scan);
    return 4;
}

int scan_pairs(lua_State *L)
{
    scan_push(L, proxy_object(L, 1));
    return return_loop(L, lua_gettop(L));
}

static void narrow(lua_State *L, const struct scan *scan, gem_bound bound)
{
    if (bound == GEM_EQUAL && lua_touserdata(L, -1) == &scan_missing) {
        gem_scan_where(scan->cursor, GEM_MISSING, NULL);
        return;
    }

    gem_value key = value_at(L, -1);
    if (scan->kind == GEM_ARRAY && key.type == GEM_INT && key.integer > INT64_MIN)
        key.integer--;
    gem_scan_where_with(scan->cursor, bound, key);
}

static int step_from_key(lua_State *L)
{
    lua_next(L, 1);
    return 0;
}

/*
 * Whether a list was written with a nil at its end, as in {team, user}. Its constructor made room for that
 * element, and lua_next goes on from any position that a table has room for, and from no other absent one.
 */
static bool has_room_after(lua_State *L, int list, lua_Integer count)
{
    lua_pushcfunction(L, step_from_key);
    lua_pushvalue(L, list);
    lua_pushinteger(L, count + 1);
    if (lua_pcall(L, 2, 0, 0) == LUA_OK)
        return true;
    lua_pop(L, 1);
    return false;
}

static void narrow_to_equal(lua_State *L, const struct scan *scan, gem_object *collection, bool all)
{
    int given = lua_gettop(L);

    if (!lua_istable(L, given) || proxy_object(L, given) != NULL) {
        narrow(L, scan, GEM_EQUAL);
        return;
    }

    lua_Integer count = shape_of(L, given).length;
    int contents = contents_push(L, given);
    if (count == 0)
        luaL_error(L, "the option equal must be a value, or a list of them");
    if (!all && count < BINDING.index_path_count(collection) && has_room_after(L, contents, count))
        gem_raise_hint(GEM_USAGE_ERROR, "to match on the values before it alone, add all = true",
                       "the option equal is a value short, and its last may be nil");
    for (lua_Integer i = 1; i <= count; i++, lua_pop(L, 1)) {
        lua_rawgeti(L, contents, i);
        narrow(L, scan, GEM_EQUAL);
    }
}

int scan_range(lua_State *L)
{
    static const char *const bounds[] = {[GEM_FROM] = "from",
                                         [GEM_AFTER] = "after",
                                         [GEM_TO] = "to",
                                         [GEM_BEFORE] = "before",
                                         [GEM_PREFIX] = "prefix"};
    gem_object *collection = object_at(L, 1);
    bool has_options = !lua_isnone(L, 2);

    lua_settop(L, 2);
    options_check(L, 2,
                  GEM_LIST("equal", "from", "after", "to", "before", "prefix", "reverse", "limit", "resume",
                           "places", "all"));

    struct scan *scan = scan_push(L, collection);
    bool all = option_flag(L, 2, "all");
    bool has_prefix = option_push(L, 2, "prefix") != LUA_TNIL;
    if (option_push(L, 2, "equal") != LUA_TNIL)
        narrow_to_equal(L, scan, collection, all);
    else if (scan->kind == GEM_INDEX && has_options && !has_prefix && !all)
        gem_raise_hint(GEM_USAGE_ERROR, "to go through every element, or a range of them, add all = true",
                       "this scan of an index has neither equal nor prefix: one of them may be nil");
    for (gem_bound bound = GEM_FROM; bound <= GEM_PREFIX; bound++) {
        if (option_push(L, 2, bounds[bound]) != LUA_TNIL)
            narrow(L, scan, bound);
    }
    if (option_flag(L, 2, "reverse"))
        gem_scan_reverse(scan->cursor);

    const char *place = option_text(L, 2, "resume");
    if (place != NULL)
        gem_scan_resume(scan->cursor, place);
    scan->gives_places = option_flag(L, 2, "places");
    scan->limit = option_integer(L, 2, "limit", LUA_MAXINTEGER);
    if (scan->limit < 0)
        return luaL_error(L, "the option limit cannot be negative");
    return return_loop(L, 3);
}

/* Gives an object's slots in the order of their names, which works even if the last has been removed. */
static int next_slot(lua_State *L, gem_object *object, const gem_value *after)
{
    gem_value best = gem_nil();
    struct scan_entry entry;

    lua_settop(L, 4);
    for (gem_cursor *each = gem_scan(object); step(each, &entry);) {
        gem_value name = entry.key;
        if ((after == NULL || keys_compare(name, *after) > 0) &&
            (best.type == GEM_NIL || keys_compare(name, best) < 0)) {
            lua_settop(L, 2);
            push_entry(L, &entry, GEM_OBJECT, 0);
            key_at(L, 3, &best);
        }
    }
    return best.type != GEM_NIL ? 2 : 1;
}

int scan_next_after(lua_State *L)
{
    gem_object *object = proxy_object(L, 1);
    gem_kind kind = gem_kind_of(object);
    bool is_first = lua_isnil(L, 2);
    struct scan_entry entry;
    gem_value after;

    if (!is_first && (kind > GEM_DICT || !key_at(L, 2, &after)))
        return luaL_error(L, "next cannot go on from that key in a persistent %s: use pairs",
                          gem_class_of(object));
    if (kind == GEM_OBJECT && (BINDING.object_header(object).traits & TRAIT_TABLE) == 0)
        return next_slot(L, object, is_first ? NULL : &after);

    const struct scan *scan = scan_push(L, object);
    if (!is_first) {
        lua_pushvalue(L, 2);
        narrow(L, scan, GEM_AFTER);
    }
    if (!step(scan->cursor, &entry))
        return value_push(L, gem_nil());

    int results = push_entry(L, &entry, kind, 1);
    gem_cursor_close(scan->cursor);
    return results;
}

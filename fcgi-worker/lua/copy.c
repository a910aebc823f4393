/* Copies breadth first. The plan has the originals in the order they were found, and each one's copy. */
#include "fcgi-worker/lua/copy.h"

#include "db/core/value.h"
#include "fcgi-worker/lua/arguments.h"
#include "fcgi-worker/lua/finalizers.h"
#include "fcgi-worker/lua/proxy.h"
#include "fcgi-worker/lua/sharing.h"
#include "fcgi-worker/lua/tables.h"

enum purpose {
    COPY_ALL,
    COPY_FOR_SCRIPT,
    COPY_PARTS
};

struct copying {
    lua_State *L;
    int plan;
    lua_Integer found;
    bool is_closed; /* tables that are not in the plan yet are shared, not copied */
    bool notes_secrets;
};

/*
 * Under this key the registry has the copies that have secrets, as the weak keys of a table. The value is
 * true, or for a record a table that says of each field whether it is private.
 */
static const char with_secrets;

/* Pushes two values, and returns the type of the second, which is the copy's note. */
static int note_push(lua_State *L, int copy)
{
    copy = lua_absindex(L, copy);
    if (lua_rawgetp(L, LUA_REGISTRYINDEX, &with_secrets) != LUA_TTABLE) {
        lua_pushnil(L);
        return LUA_TNIL;
    }
    lua_pushvalue(L, copy);
    return lua_rawget(L, -2);
}

bool copy_has_secrets(lua_State *L, int index)
{
    bool has = note_push(L, index) != LUA_TNIL;

    lua_pop(L, 2);
    return has;
}

bool copy_has_field(lua_State *L, int index, gem_value name, bool *is_private)
{
    int top = lua_gettop(L);

    luaL_checkstack(L, 4, NULL);

    bool has = note_push(L, index) == LUA_TTABLE && members_push_value(L, top + 2, name) != LUA_TNIL;
    *is_private = lua_toboolean(L, -1);
    lua_settop(L, top);
    return has;
}

/* Pops the note. */
static void note_secrets(lua_State *L, int copy)
{
    if (lua_rawgetp(L, LUA_REGISTRYINDEX, &with_secrets) != LUA_TTABLE) {
        lua_pop(L, 1);
        weak_table_push(L, "k");
        lua_pushvalue(L, -1);
        lua_rawsetp(L, LUA_REGISTRYINDEX, &with_secrets);
    }
    lua_pushvalue(L, copy);
    lua_pushvalue(L, -3);
    lua_rawset(L, -3);
    lua_pop(L, 2);
}

static void note_fields(lua_State *L, gem_object *record, int copy)
{
    lua_newtable(L);
    for (gem_cursor *each = gem_scan(record); gem_next(each);) {
        struct field_facts field = BINDING.field_of_record(record, gem_cursor_key(each));
        if (!field.is_declared)
            continue;
        value_push(L, gem_cursor_key(each));
        lua_pushboolean(L, field.is_private);
        lua_rawset(L, -3);
    }
    note_secrets(L, copy);
}

/* Gives the table on top a metatable, so that storing it would make an object of this one's kind and class.
 */
static void mark_like(lua_State *L, gem_object *object)
{
    struct header header = BINDING.object_header(object);

    if ((header.traits & TRAIT_LIST) != 0)
        table_mark_as_list(L);
    if ((header.traits & TRAIT_TABLE) != 0)
        return;
    if (header.kind != GEM_OBJECT) {
        kept_push(L, header.kind == GEM_DICT ? KEPT_DICT_MARK : KEPT_ARRAY_MARK);
    } else if (!class_push(L, gem_class_of(object))) {
        if (strcmp(gem_class_of(object), TABLE_CLASS) == 0)
            return;
        lua_createtable(L, 0, 1);
        field_set_text(L, "__class", gem_class_of(object));
    }
    finalizers_set_metatable(L, lua_gettop(L) - 1);
}

static bool is_planned(const struct copying *copying, int index)
{
    lua_pushvalue(copying->L, index);

    bool planned = lua_rawget(copying->L, copying->plan) != LUA_TNIL;
    lua_pop(copying->L, 1);
    return planned;
}

/* Replaces the value on top with its copy, which is filled later. */
static void substitute(struct copying *copying)
{
    lua_State *L = copying->L;
    int original = lua_gettop(L);
    gem_object *object = proxy_object(L, original);

    if (!lua_istable(L, original) || (copying->is_closed && !is_planned(copying, original)))
        return;
    if (object != NULL)
        vm_use(vm_of(L), proxy_login(L, original));
    lua_pushvalue(L, original);
    if (object != NULL && gem_kind_of(object) == GEM_COUNTER) {
        lua_pushinteger(L, gem_counter_value(object));
    } else if (lua_rawget(L, copying->plan) == LUA_TNIL) {
        lua_newtable(L);
        if (object != NULL)
            mark_like(L, object);
        else if (own_metatable_push(L, original))
            finalizers_set_metatable(L, lua_gettop(L) - 1);
        lua_pushvalue(L, original);
        lua_pushvalue(L, -2);
        lua_rawset(L, copying->plan);
        lua_pushvalue(L, original);
        lua_rawseti(L, copying->plan, ++copying->found);
    }
    lua_replace(L, original);
    lua_settop(L, original);
}

static void fill_from_object(struct copying *copying, gem_object *object, int copy)
{
    lua_State *L = copying->L;
    bool keyed = gem_kind_of(object) == GEM_OBJECT || gem_kind_of(object) == GEM_DICT;
    int64_t count = 0;

    for (gem_cursor *each = gem_scan(object); gem_next(each);) {
        if (copying->notes_secrets && BINDING.is_secret_field(gem_cursor_key(each), gem_cursor_value(each))) {
            lua_pushboolean(L, true);
            note_secrets(L, copy);
        }
        value_push(L, keyed ? gem_cursor_key(each) : gem_int(++count));
        value_push(L, gem_cursor_value(each));
        substitute(copying);
        lua_rawset(L, copy);
    }
    if (copying->notes_secrets && (BINDING.object_header(object).traits & TRAIT_RECORD) != 0)
        note_fields(L, object, copy);
}

static void fill_from_table(struct copying *copying, int original, int copy)
{
    lua_State *L = copying->L;
    int contents = contents_push(L, original);
    bool was_in_sealed_table = sharing_enter_table(L, !lua_rawequal(L, original, contents));

    if (note_push(L, original) != LUA_TNIL)
        note_secrets(L, copy);
    lua_settop(L, contents);
    for (lua_pushnil(L); lua_next(L, contents);) {
        substitute(copying);
        lua_pushvalue(L, -2);
        lua_insert(L, -2);
        lua_rawset(L, copy);
    }
    sharing_leave_table(L, was_in_sealed_table);
}

/* Adds to the plan the parts of the objects that are in it, and theirs in turn. */
static void plan_parts(struct copying *copying)
{
    lua_State *L = copying->L;

    for (lua_Integer at = 1; at <= copying->found; at++) {
        lua_rawgeti(L, copying->plan, at);

        gem_object *holder = proxy_object(L, -1);
        lua_pop(L, 1);
        for (gem_cursor *each = gem_scan(holder); gem_next(each);) {
            gem_value value = gem_cursor_value(each);
            if (value.type != GEM_REFERENCE || BINDING.object_header(value.object).parent != id_of(holder))
                continue;
            proxy_push(L, value.object);
            substitute(copying);
            lua_pop(L, 1);
        }
    }
    copying->is_closed = true;
}

static void push_copy(lua_State *L, int index, enum purpose purpose, int noted)
{
    struct copying copying = {.L = L, .plan = lua_gettop(L) + 1, .notes_secrets = purpose == COPY_FOR_SCRIPT};
    struct login *login = vm_of(L)->login;
    int result = copying.plan + 1;
    int original = result + 1;

    index = lua_absindex(L, index);
    luaL_checkstack(L, LUA_MINSTACK, NULL);
    lua_newtable(L);
    lua_pushvalue(L, index);
    substitute(&copying);
    if (purpose == COPY_PARTS)
        plan_parts(&copying);
    for (lua_Integer at = 1; at <= copying.found; at++) {
        lua_rawgeti(L, copying.plan, at);
        lua_pushvalue(L, original);
        lua_rawget(L, copying.plan);
        if (proxy_object(L, original) != NULL) {
            vm_use(vm_of(L), proxy_login(L, original));
            fill_from_object(&copying, proxy_object(L, original), original + 1);
        } else {
            fill_from_table(&copying, original, original + 1);
        }
        if (noted != 0) {
            lua_pushvalue(L, original + 1);
            lua_pushboolean(L, true);
            lua_rawset(L, noted);
        }
        lua_settop(L, result);
    }
    vm_use(vm_of(L), login);
    lua_remove(L, copying.plan);
}

void copy_push(lua_State *L, int index)
{
    push_copy(L, index, COPY_ALL, 0);
}

void copy_push_noting(lua_State *L, int index, int noted)
{
    push_copy(L, index, COPY_ALL, noted);
}

void copy_push_for_script(lua_State *L, int index)
{
    push_copy(L, index, COPY_FOR_SCRIPT, 0);
}

void copy_push_with_parts(lua_State *L, gem_object *object)
{
    proxy_push(L, object);
    push_copy(L, -1, COPY_PARTS, 0);
    lua_remove(L, -2);
}

/* Locks on objects. */
#include "fcgi-worker/lua/arguments.h"
#include "fcgi-worker/lua/proxy.h"
#include "fcgi-worker/lua/store.h"

static const char *const kinds[] = {"read", "write", NULL};
static const char *const times[] = {"never", "commit", "commit or abort", NULL};

static gem_lock_kind kind_at(lua_State *L, int index)
{
    return luaL_checkoption(L, index, "write", kinds) == 0 ? GEM_READ_LOCK : GEM_WRITE_LOCK;
}

static gem_release release_at(lua_State *L, int index)
{
    return (gem_release)luaL_checkoption(L, index, NULL, times);
}

static int return_kind(lua_State *L, gem_lock_kind kind)
{
    return return_text(L, kind == GEM_NO_LOCK ? NULL : kinds[kind == GEM_WRITE_LOCK]);
}

static int return_objects(lua_State *L, gem_objects objects)
{
    lua_newtable(L);
    for (size_t i = 0; i < objects.count; i++) {
        proxy_push(L, objects.items[i]);
        lua_rawseti(L, -2, (lua_Integer)i + 1);
    }
    return 1;
}

static int lock(lua_State *L)
{
    static const char *const words[] = {"granted", "dirty", "denied", "timed out", "deadlock"};
    gem_object *object = object_at(L, 1);
    gem_lock_kind kind = kind_at(L, 2);
    gem_lock_result result =
        lua_isnoneornil(L, 3) ? gem_lock(object, kind) : gem_lock_wait(object, kind, luaL_checkinteger(L, 3));

    lua_pushboolean(L, result == GEM_GRANTED || result == GEM_DIRTY);
    lua_pushstring(L, words[result]);
    return 2;
}

static int lock_elements(lua_State *L)
{
    gem_object *collection = object_at(L, 1);
    gem_objects denied;
    gem_objects dirty;

    lua_pushboolean(L, gem_lock_elements(collection, kind_at(L, 2), &denied, &dirty));
    return_objects(L, denied);
    return_objects(L, dirty);
    return 3;
}

static int unlock(lua_State *L)
{
    gem_unlock(object_at(L, 1));
    return 0;
}

static int unlock_elements(lua_State *L)
{
    gem_unlock_elements(object_at(L, 1));
    return 0;
}

static int unlock_all(lua_State *L)
{
    (void)L;
    gem_unlock_all();
    return 0;
}

static int get_or_set_release(lua_State *L)
{
    gem_object *object = object_at(L, 1);

    if (!lua_isnoneornil(L, 2))
        gem_set_release(object, release_at(L, 2));
    return return_text(L, times[gem_release_of(object)]);
}

static int release_elements(lua_State *L)
{
    gem_object *collection = object_at(L, 1);

    gem_set_release_of_elements(collection, release_at(L, 2));
    return 0;
}

static int clear_release_set(lua_State *L)
{
    gem_clear_release_set(release_at(L, 1));
    return 0;
}

static int own_lock(lua_State *L)
{
    return return_kind(L, gem_own_lock(object_at(L, 1)));
}

static int any_lock(lua_State *L)
{
    return return_kind(L, gem_any_lock(object_at(L, 1)));
}

static int own_locks(lua_State *L)
{
    return return_objects(L, gem_own_locks(kind_at(L, 1)));
}

static int all_locks(lua_State *L)
{
    return return_objects(L, gem_all_locks(kind_at(L, 1)));
}

static int lock_owners(lua_State *L)
{
    gem_numbers owners = gem_lock_owners(object_at(L, 1));

    lua_newtable(L);
    for (size_t i = 0; i < owners.count; i++) {
        lua_pushinteger(L, owners.items[i]);
        lua_rawseti(L, -2, (lua_Integer)i + 1);
    }
    return 1;
}

void locks_open(lua_State *L)
{
    static const luaL_Reg functions[] = {{"lock", lock},
                                         {"lock_elements", lock_elements},
                                         {"unlock", unlock},
                                         {"unlock_elements", unlock_elements},
                                         {"unlock_all", unlock_all},
                                         {"release", get_or_set_release},
                                         {"release_elements", release_elements},
                                         {"clear_release_set", clear_release_set},
                                         {"own_lock", own_lock},
                                         {"any_lock", any_lock},
                                         {"own_locks", own_locks},
                                         {"all_locks", all_locks},
                                         {"lock_owners", lock_owners},
                                         {0}};

    vm_add_functions(L, functions);
}

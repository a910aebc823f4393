/*
 * A run that is abandoned at a stale key may be in the middle of an update. So a run that has stale keys
 * keeps, in OWN_REPLACED, the values that it has replaced since it came back, by table and key. No other
 * request has seen those assignments, and they are undone.
 */
#include "fcgi-worker/lua/cache_keys.h"

#include "fcgi-worker/lua/reset.h"
#include "fcgi-worker/lua/sharing.h"
#include "fcgi-worker/lua/tables.h"
#include "fcgi-worker/lua/traversal.h"

enum {
    FIRST_SIZE = 16,
    KEY_LIMIT = 1 << 17, /* a run that uses more keeps the gem, so that they need no noting */
    STALE = 1,           /* these two are the lowest bits of a slot. An empty slot is 0 */
    TAKEN = 2
};

static uint64_t mix(uint64_t hash, uint64_t word)
{
    hash = (hash ^ word) * UINT64_C(0x9e3779b97f4a7c15);
    return hash ^ (hash >> 32);
}

/* By its bytes, since a string that no table holds may be freed, and made again at another address. */
static uint64_t mix_string(uint64_t hash, const char *bytes, size_t size)
{
    uint64_t word = 0;

    for (; size >= sizeof word; size -= sizeof word, bytes += sizeof word) {
        memcpy(&word, bytes, sizeof word);
        hash = mix(hash, word);
    }
    for (word = 1; size > 0; size--)
        word = word << 8 | (uint8_t)*bytes++;
    return mix(hash, word);
}

/* Two keys with one hash cost no more than a needless rerun. */
static uint64_t hash_of(lua_State *L, int contents, int key)
{
    int type = lua_type(L, key);
    uint64_t hash = mix((uint64_t)type << 56, (uintptr_t)lua_topointer(L, contents));
    size_t size = 0;

    if (type == LUA_TSTRING) {
        const char *bytes = lua_tolstring(L, key, &size);
        hash = mix_string(hash, bytes, size);
    } else {
        hash = mix(hash,
                   type == LUA_TNUMBER ? (uint64_t)lua_tointeger(L, key) : (uintptr_t)lua_topointer(L, key));
    }
    return (hash | TAKEN) & ~(uint64_t)STALE;
}

/* The slot that has the hash, or the empty one where it belongs. */
static uint64_t *slot_for(const struct cache_keys *keys, uint64_t hash)
{
    for (uint64_t at = hash >> 32;; at++) {
        uint64_t *slot = &keys->slots[at & (keys->size - 1)];
        if (*slot == 0 || (*slot | STALE) == (hash | STALE))
            return slot;
    }
}

static void grow(struct run *run)
{
    struct cache_keys *keys = &run->cache_keys;
    uint64_t *old = keys->slots;
    uint32_t old_size = keys->size;

    keys->size = old_size != 0 ? 2 * old_size : FIRST_SIZE;
    keys->slots = vm_must(talloc_zero_array(run, uint64_t, keys->size));
    for (uint32_t at = 0; at < old_size; at++) {
        if (old[at] != 0)
            *slot_for(keys, old[at]) = old[at];
    }
    talloc_free(old);
}

static void note_replaced(lua_State *L, int contents, int key)
{
    int all = own_push_table(L, OWN_REPLACED);

    lua_pushvalue(L, contents);
    if (lua_rawget(L, all) == LUA_TNIL) {
        lua_newtable(L);
        lua_replace(L, all + 1);
        lua_pushvalue(L, contents);
        lua_pushvalue(L, all + 1);
        lua_rawset(L, all);
    }
    lua_pushvalue(L, key);
    if (lua_rawget(L, all + 1) == LUA_TNIL) {
        lua_pushvalue(L, key);
        lua_pushvalue(L, key);
        lua_rawget(L, contents);
        top_wrap_nil(L);
        lua_rawset(L, all + 1);
    }
    lua_settop(L, all - 1);
}

static void put_back_replaced(lua_State *L)
{
    int all = lua_gettop(L) + 1;
    int contents = all + 1;

    luaL_checkstack(L, LUA_MINSTACK, NULL);
    own_push_table(L, OWN_REPLACED);
    for (lua_pushnil(L); lua_next(L, all); lua_pop(L, 1)) {
        for (lua_pushnil(L); lua_next(L, contents + 1);) {
            top_unwrap_nil(L);
            lua_pushvalue(L, -2);
            lua_insert(L, -2);
            traversal_restore(L, contents);
        }
    }
    lua_pop(L, 1);
}

static void use(lua_State *L, uint64_t hash)
{
    struct run *run = run_of(L);
    struct cache_keys *keys = &run->cache_keys;

    if (keys->count == keys->size / 2 && keys->count < KEY_LIMIT)
        grow(run);

    uint64_t *slot = slot_for(keys, hash);
    if (*slot == 0 && keys->count == KEY_LIMIT) {
        run->keeps_gem = true;
    } else if (*slot == 0) {
        *slot = hash;
        if (keys->count++ == 0)
            LIST_INSERT_HEAD(&vm_of(L)->cache_users, keys, in_vm);
    } else if ((*slot & STALE) != 0) {
        *slot = hash;
        if (run_is_unwinding(run) || !sharing_is_checked(L))
            return;
        put_back_replaced(L);
        run->disturbance = DISTURBED_IN_CACHE;
        vm_stop_if_unwinding(L);
    }
}

/* A finalizer has no entry. */
static bool is_in_request(lua_State *L)
{
    return vm_of(L)->is_shared && run_of(L)->entry != NULL;
}

void cache_keys_read(lua_State *L, int contents, int key)
{
    if (is_in_request(L))
        use(L, hash_of(L, contents, key));
}

void cache_keys_assign(lua_State *L, int contents, int key, int value)
{
    struct cache_keys *own = &run_of(L)->cache_keys;
    struct cache_keys *other = NULL;

    if (!is_in_request(L))
        return;

    uint64_t hash = hash_of(L, contents, key);
    use(L, hash);
    lua_pushvalue(L, key);

    /* Removing a key that is not there still counts: another request may be working out an outdated value. */
    bool is_same = lua_rawget(L, contents) != LUA_TNIL && lua_rawequal(L, -1, value);
    lua_pop(L, 1);
    if (is_same)
        return;
    own->has_assigned = true;
    if (own->has_stale)
        note_replaced(L, contents, key);
    LIST_FOREACH (other, &vm_of(L)->cache_users, in_vm) {
        uint64_t *slot = slot_for(other, hash);
        if (other != own && *slot != 0) {
            *slot |= STALE;
            other->has_stale = true;
        }
    }
}

static int return_top(lua_State *L, int status, lua_KContext context)
{
    (void)L;
    (void)status;
    (void)context;
    return 1;
}

int cache_keys_index(lua_State *L)
{
    int contents = contents_push(L, 1);

    cache_keys_read(L, contents, 2);
    lua_pushvalue(L, 2);
    if (lua_rawget(L, contents) != LUA_TNIL)
        return 1;

    /* The table's own __index is called from here, so that it can yield. */
    if (luaL_getmetafield(L, contents, "__index") == LUA_TFUNCTION) {
        lua_pushvalue(L, 1);
        lua_pushvalue(L, 2);
        lua_callk(L, 2, 1, 0, return_top);
    } else {
        lua_pushvalue(L, 2);
        lua_gettable(L, contents);
    }
    return 1;
}

/* A length says that one key is there, and that the next is not. */
int cache_keys_length(lua_State *L)
{
    int contents = contents_push(L, 1);
    lua_Integer length = (lua_Integer)lua_rawlen(L, contents);

    for (lua_Integer key = length + 1; key >= length; key--) {
        lua_pushinteger(L, key);
        cache_keys_read(L, contents, lua_gettop(L));
    }
    return 1;
}

void cache_keys_resume(lua_State *L)
{
    if (run_of(L)->cache_keys.has_stale)
        own_clear(L, OWN_REPLACED);
}

void cache_keys_forget(lua_State *L)
{
    struct cache_keys *keys = &run_of(L)->cache_keys;

    cache_keys_resume(L);
    LIST_REMOVE(keys, in_vm);
    if (keys->size > FIRST_SIZE) {
        TALLOC_FREE(keys->slots);
        keys->size = 0;
    } else {
        memset(keys->slots, 0, FIRST_SIZE * sizeof *keys->slots);
    }
    keys->count = 0;
    keys->has_stale = keys->has_assigned = false;
}

/*
 * Notes which keys of gem.cache's tables each request has used. A key is *stale* for a request once another
 * has assigned it. If the request then uses it again, it may be about to lose that update or to take the
 * other's value for its own, so it is run again (sharing.h).
 */
#ifndef FCGI_WORKER_LUA_CACHE_KEYS_H
#define FCGI_WORKER_LUA_CACHE_KEYS_H

#include <bsd/sys/queue.h>
#include <lua.h>
#include <stdbool.h>
#include <stdint.h>

struct run;

/* A run's set of keys, as hashes. */
struct cache_keys {
    LIST_ENTRY(cache_keys) in_vm; /* while count is not 0 */
    uint64_t *slots;
    uint32_t size;
    uint32_t count;
    bool has_stale;
    bool has_assigned; /* since the run last gave way */
};

LIST_HEAD(cache_users, cache_keys);

/* The __index and __len of those tables. */
int cache_keys_index(lua_State *L);
int cache_keys_length(lua_State *L);

/* Call these before a key is read in another way, or assigned. They may throw. The indexes are absolute. */
void cache_keys_read(lua_State *L, int contents, int key);
void cache_keys_assign(lua_State *L, int contents, int key, int value);

/* Call these when the present run comes back after others have run, and as a run ends. */
void cache_keys_resume(lua_State *L);
void cache_keys_forget(lua_State *L);

#endif

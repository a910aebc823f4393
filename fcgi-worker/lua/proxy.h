/* Proxies: the empty tables through which Lua reads and writes persistent objects, one to an object and
 * login. */
#ifndef FCGI_WORKER_LUA_PROXY_H
#define FCGI_WORKER_LUA_PROXY_H

#include "fcgi-worker/lua/vm.h"

/* It lasts as long as the Lua state. */
struct login *login_new(lua_State *L);

/* Gives a login of the shell its session, which is in that home. */
void login_attach(struct login *login, gem_session *session, const char *home);

/* An id means nothing outside its own home. */
static inline bool logins_share_home(const struct login *one, const struct login *other)
{
    return one->device == other->device && one->inode == other->inode;
}

/* The object of the value at that index, and the login that it belongs to; NULL if it is no proxy. */
gem_object *proxy_object(lua_State *L, int index);
struct login *proxy_login(lua_State *L, int index);

/* Push an object of the running function's login, NULL as nil, and any value. Both return 1. */
int proxy_push(lua_State *L, gem_object *object);
int value_push(lua_State *L, gem_value value);

/* Makes an empty table an object's proxy, and a proxy an empty table with no metatable. */
void proxy_adopt(lua_State *L, int index, gem_object *object);
void proxy_disown(lua_State *L, int index, const struct login *login);

/* An integer or a string, as a key. False for any other value, and for a string that no key can be. */
bool key_at(lua_State *L, int index, gem_value *key);

/* rawget(proxy, key) and getmetatable(proxy), to run guarded. */
int proxy_get(lua_State *L);
int proxy_class(lua_State *L);

/* Pushes the class of that name and returns true, or pushes nothing. */
bool class_push(lua_State *L, const char *name);

#endif

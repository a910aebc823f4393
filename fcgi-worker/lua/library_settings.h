/*
 * Notices changes to the settings of unchecked modules, such as a current language, which all requests share.
 * sharing.h says what follows from a change.
 *
 * A setting is an upvalue of such a module's function, a global, or a field of the module's table or of a
 * small table near it. Weak tables and large ones are taken for caches or data. So is a key that is added to
 * any table but the module's own, unless it makes a list longer.
 */
#ifndef FCGI_WORKER_LUA_LIBRARY_SETTINGS_H
#define FCGI_WORKER_LUA_LIBRARY_SETTINGS_H

#include <lua.h>
#include <stdbool.h>
#include <stdint.h>

struct vm;

struct library_settings {
    bool has_modules;
    bool has_new_modules; /* since the settings were last copied */
    uint64_t version;     /* goes up whenever they are found to have changed */
    char last_changed[64];
};

/* Takes what an unchecked module returned, or a function of one. That value is never frozen. */
void library_settings_add(lua_State *L, int index);

/* Whether they have changed since the last call. It never raises. */
bool library_settings_refresh(struct vm *vm);

#endif

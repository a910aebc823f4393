/*
 * The files of an application in Lua. They are its own file, the other .lua files beside it, and each folder
 * or .so there whose name begins a string in one of its files, as in require "lib.money". A function that
 * returns false or NULL has recorded a failure().
 */
#ifndef CONTROL_CONFIG_LUA_FILES_H
#define CONTROL_CONFIG_LUA_FILES_H

#include <stdbool.h>
#include <talloc.h>

/* Whether an application's file is Lua, by its name. */
bool is_lua_file(const char *app);

/* Copies them into a folder. */
bool lua_files_copy(const char *app, const char *folder);

/* Text that changes whenever they do. */
char *lua_files_digest(TALLOC_CTX *owner, const char *app);

#endif

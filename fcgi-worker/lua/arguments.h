/* Reading a function's arguments and options, and making its results. A bad argument is a Lua error. */
#ifndef FCGI_WORKER_LUA_ARGUMENTS_H
#define FCGI_WORKER_LUA_ARGUMENTS_H

#include "fcgi-worker/lua/vm.h"

/* A string with no NUL in it, which C would take for its end. */
const char *text_at(lua_State *L, int index);
const char *text_or(lua_State *L, int index, const char *otherwise);

/* A string, as a value: text if it is UTF-8, and otherwise bytes. */
gem_value string_at(lua_State *L, int index);

/* For a function that needs only room for its result. A test has no session until it looks. */
void need_only_space(lua_State *L);

/* The arguments from that index on, as a list that ends with NULL. It pushes what holds the list. */
const char *const *texts_from(lua_State *L, int first);

/* Checks that the argument is nil, or a table with no keys but these. */
void options_check(lua_State *L, int index, const char *const *names);

/* The same for one name. Unless NULL, `owner` is what the option was given to. */
void option_check_name(lua_State *L, const char *name, const char *const *names, const char *owner);

/* Pushes an option, and returns its type. The rest leave theirs on the stack too, so that strings last. */
int option_push(lua_State *L, int index, const char *name);
lua_Integer option_integer(lua_State *L, int index, const char *name, lua_Integer otherwise);
bool option_flag(lua_State *L, int index, const char *name);
const char *option_text(lua_State *L, int index, const char *name);
int option_choice(lua_State *L, int index, const char *name, const char *const *choices, int otherwise);

/* A string or a sequence of them, as a list that ends with NULL; NULL if it is not given. */
const char *const *option_list(lua_State *L, int index, const char *name);

/* A table of strings or numbers by name, as a list of a name, its value, a name... sorted by name. */
const char *const *option_pairs(lua_State *L, int index, const char *name);

/* Set a field of the table on top. NULL sets none. */
void field_set_text(lua_State *L, const char *name, const char *text);
void field_set_integer(lua_State *L, const char *name, lua_Integer integer);

/*
 * Gives the table on top a response's headers, by their names in lower case. In the field `headers` a
 * repeated one is joined with commas, except Set-Cookie, which has its first. `header_lists` has each as a
 * list.
 */
void fields_set_headers(lua_State *L, const char *const *headers);

/* Registers the metatable of a type of userdata that has these methods. */
void type_declare(lua_State *L, const char *name, const luaL_Reg *methods);

/* Each pushes its argument, and returns 1. */
int return_text(lua_State *L, const char *text);
int return_integer(lua_State *L, lua_Integer integer);
int return_flag(lua_State *L, bool flag);

#endif

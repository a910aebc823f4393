/* The parts of gempool-shell. */
#ifndef CONTROL_SHELL_SHELL_H
#define CONTROL_SHELL_SHELL_H

#include "fcgi-worker/lua/vm.h"

/* The Lua files of this folder, as text. */
extern const char lua_help[], lua_show[], lua_test[], lua_types[], lua_gempool[];

/* run.c */

/* Runs a body as vm_enter does, which Ctrl-C interrupts. After an error it prints that, and returns false. */
bool run_reporting(struct vm *vm, lua_CFunction body, void *data);

/* Calls the chunk on top of the stack, and shows what it returns. */
void run_and_show(lua_State *L);

/*
 * Compiles code as statements or as an expression, and pushes the chunk. If it can be both, prefer_expression
 * chooses. On failure it pushes Lua's error message, and returns false.
 */
bool run_compile(lua_State *L, const char *code, const char *name, bool prefer_expression);

/* Whether the error message on top is only that the code ends too soon. */
bool run_is_unfinished(lua_State *L);

/* prompt.c */

/* Reads and runs until the input ends. Returns false if that is no terminal, and there was an error. */
bool prompt_loop(struct vm *vm, const char *home);

/* sessions.c */

/* Adds gem.login, gem.use and gem.status to the module on top; and with a home, logs the usual session in. */
void sessions_open(lua_State *L, const char *home);

/* Makes a login the one that gem's functions, and gem.root, refer to. */
void sessions_make_usual(lua_State *L, struct login *login);

int sessions_with_changes(void);
void sessions_close(void);

/* kit.c */

/* The module gempool.test. */
int kit_open(lua_State *L);

/* Stops the applications that are still running, and returns how many cases have failed. */
int kit_close(void);

#endif

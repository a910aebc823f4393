/* gempool-shell, which `gempool shell` and `gempool test` become. Its one argument is the script, if any. */
#include <jansson.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>
#include <unistd.h>

#include "control/shell/shell.h"
#include "db/core/json_get.h"
#include "fcgi-worker/lua/arguments.h"
#include "fcgi-worker/lua/modules.h"

enum {
    INSTRUCTIONS_FD = 3 /* FIRST_PASSED_FD, which shell/command.c writes them to */
};

static json_t *instructions;
static struct vm *shell;
static bool is_interactive;

static const char *instruction(const char *name)
{
    return json_text(instructions, name);
}

static int setting(lua_State *L)
{
    const char *wanted = text_at(L, 1);
    const char *name;
    json_t *value;

    json_object_foreach (json_object_get(instructions, "settings"), name, value) {
        if (strcasecmp(name, wanted) == 0)
            return return_text(L, json_string_value(value));
    }
    lua_settop(L, 2);
    return 1;
}

static void run_built_in(lua_State *L, const char *text, const char *name)
{
    if (luaL_loadbufferx(L, text, strlen(text), name, "t") != LUA_OK)
        lua_error(L);
    vm_call(L, 0, 1);
}

static int prepare(lua_State *L)
{
    static const luaL_Reg functions[] = {{"setting", setting}, {0}};

    kept_push(L, KEPT_GEM);
    vm_add_functions(L, functions);
    sessions_open(L, instruction("home"));
    lua_setglobal(L, "gem");
    run_built_in(L, lua_show, "=gempool.show");
    lua_setfield(L, LUA_REGISTRYINDEX, "gempool.show_all");
    run_built_in(L, lua_types, "=gempool.types");
    lua_pushstring(L, lua_gempool);
    vm_call(L, 1, 0);
    run_built_in(L, lua_help, "=gempool.help");
    lua_setglobal(L, "help");
    luaL_getsubtable(L, LUA_REGISTRYINDEX, LUA_PRELOAD_TABLE);
    lua_pushcfunction(L, kit_open);
    lua_setfield(L, -2, "gempool.test");
    vm_of(L)->application = instruction("application");
    if (instruction("app") != NULL)
        modules_run_application(L, instruction("app"), instruction("app"));
    return 0;
}

static int run_script(lua_State *L)
{
    const char *file = vm_data(L);

    lua_createtable(L, 0, 1);
    lua_pushstring(L, file);
    lua_rawseti(L, -2, 0);
    lua_setglobal(L, "arg");
    modules_look_beside(L, file, file);
    modules_load(L, file, file);
    vm_call(L, 0, 0);
    return 0;
}

static int run_code(lua_State *L)
{
    if (!run_compile(L, instruction("code"), "=(-e)", false))
        return lua_error(L);
    run_and_show(L);
    return 0;
}

/* At exit, so that os.exit comes here too. */
static void leave(int status, void *data)
{
    (void)data;
    kit_close();

    bool discards = sessions_with_changes() > 0;
    if (discards)
        fputs("gempool: uncommitted changes were discarded; gem.commit() keeps them, and gem.abort() drops "
              "them\n",
              stderr);
    sessions_close();
    /* Discarding changes fails a script. At a terminal the user has confirmed it, and tests may do it. */
    if (discards && status == EXIT_SUCCESS && !is_interactive && instruction("home") != NULL) {
        fflush(NULL);
        _exit(EXIT_FAILURE);
    }
}

int main(int count, char **arguments)
{
    const char *script = count > 1 ? arguments[1] : NULL;

    instructions = lseek(INSTRUCTIONS_FD, 0, SEEK_SET) == 0 ? json_loadfd(INSTRUCTIONS_FD, 0, NULL) : NULL;
    if (instructions == NULL || (script == NULL && instruction("home") == NULL)) {
        fputs("gempool-shell is started by gempool: see gempool shell --help\n", stderr);
        return 2;
    }
    close(INSTRUCTIONS_FD);
    shell = vm_new(true);
    is_interactive = script == NULL && instruction("code") == NULL && isatty(STDIN_FILENO);
    on_exit(leave, NULL);

    bool done = run_reporting(shell, prepare, NULL) &&
                (script != NULL                ? run_reporting(shell, run_script, (void *)script)
                 : instruction("code") != NULL ? run_reporting(shell, run_code, NULL)
                                               : prompt_loop(shell, instruction("home")));
    int failures = kit_close();
    if (failures > 0)
        fprintf(stderr, "%d failed\n", failures);
    if (fflush(stdout) != 0 || ferror(stdout)) {
        fputs("gempool: cannot write the output\n", stderr);
        done = false;
    }
    return done && failures == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}

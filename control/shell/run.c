/* Runs the user's code, and reports how it went. */
#include <signal.h>
#include <stdio.h>

#include "control/shell/shell.h"
#include "fcgi-worker/lua/trace.h"

static struct vm *volatile interruptible;
static volatile sig_atomic_t interrupted;

/*
 * The hook stays on until the statement ends, or a pcall in a loop would swallow the error. A coroutine may
 * still have the hook in a later statement, and it then removes itself.
 */
static void stop_running(lua_State *L, lua_Debug *event)
{
    (void)event;
    lua_sethook(L, stop_running, interrupted ? LUA_MASKCOUNT : 0, 1);
    if (interrupted)
        luaL_error(L, "interrupted");
}

/* A second Ctrl-C ends the program, in case the first came during a call that does not return. */
static void on_interrupt(int number)
{
    signal(number, SIG_DFL);
    interrupted = true;
    lua_sethook(interruptible->main, stop_running, LUA_MASKCOUNT, 1);
    lua_sethook(interruptible->run->running, stop_running, LUA_MASKCALL | LUA_MASKRET | LUA_MASKCOUNT, 1);
}

/* The message may quote stored text, which must not reach the terminal as commands. */
static void print_safely(const char *text)
{
    for (const unsigned char *at = (const unsigned char *)text; *at != '\0'; at++) {
        bool control = (*at < ' ' && *at != '\n' && *at != '\t') || *at == 0x7f;
        fprintf(stderr, control ? "\\%03d" : "%c", *at);
    }
}

bool run_reporting(struct vm *vm, lua_CFunction body, void *data)
{
    struct sigaction before;
    gem_exception failure;

    interruptible = vm;
    sigaction(SIGINT, &(struct sigaction){.sa_handler = on_interrupt}, &before);

    bool done = vm_attempt(vm, body, data, &failure);
    sigaction(SIGINT, &before, NULL);
    interrupted = false;
    fflush(stdout);
    if (done)
        return true;
    fprintf(stderr, "%s: ", failure.class_name);
    print_safely(failure.message);
    fputc('\n', stderr);
    trace_print(vm->run->trace, stderr);
    return false;
}

void run_and_show(lua_State *L)
{
    int chunk = lua_gettop(L);

    vm_call(L, 0, LUA_MULTRET);
    if (lua_gettop(L) < chunk)
        return;
    luaL_checkstack(L, LUA_MINSTACK, NULL);
    lua_getfield(L, LUA_REGISTRYINDEX, "gempool.show_all");
    lua_insert(L, chunk);
    vm_call(L, lua_gettop(L) - chunk, 0);
}

static bool compile(lua_State *L, const char *before, const char *code, const char *name)
{
    const char *whole = lua_pushfstring(L, "%s%s", before, code);
    bool compiled = luaL_loadbufferx(L, whole, strlen(whole), name, "t") == LUA_OK;

    lua_remove(L, -2);
    return compiled;
}

bool run_is_unfinished(lua_State *L)
{
    size_t size;
    const char *text = lua_tolstring(L, -1, &size);

    return size >= strlen("<eof>") && strcmp(text + size - strlen("<eof>"), "<eof>") == 0;
}

bool run_compile(lua_State *L, const char *code, const char *name, bool prefer_expression)
{
    int statements = lua_gettop(L) + 1;
    bool as_statements = compile(L, "", code, name);
    bool as_expression = compile(L, "return ", code, name);

    /* An expression may go on over several lines too. */
    if (as_statements ? as_expression && prefer_expression : as_expression || run_is_unfinished(L))
        lua_replace(L, statements);
    lua_settop(L, statements);
    return as_statements || as_expression;
}

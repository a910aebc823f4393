/*
 * Replaces pcall, xpcall, load and the functions on coroutines with ones that cannot catch a refusal, a rerun
 * or a timeout. Adds gem.try, gem.raise and gem.signal.
 */
#include "fcgi-worker/lua/arguments.h"
#include "fcgi-worker/lua/frozen.h"

/* Ends a protected call, whose stack has true at the index `first`, and then the results or the error. */
static int end_call(lua_State *L, int status, lua_KContext first)
{
    vm_stop_if_unwinding(L);
    if (status == LUA_OK || status == LUA_YIELD)
        return lua_gettop(L) - (int)first + 1;
    run_of(L)->carrying = false;
    lua_pushboolean(L, false);
    lua_insert(L, -2);
    return 2;
}

static int call_from(lua_State *L, int first, int handler, lua_KFunction end)
{
    lua_pushboolean(L, true);
    lua_insert(L, first);
    return end(L, lua_pcallk(L, lua_gettop(L) - first - 1, LUA_MULTRET, handler, first, end), first);
}

static int protected_call(lua_State *L)
{
    luaL_checkany(L, 1);
    return call_from(L, 1, 0, end_call);
}

static int handle_unless_unwinding(lua_State *L)
{
    if (!run_is_unwinding(run_of(L))) {
        lua_pushvalue(L, lua_upvalueindex(1));
        lua_insert(L, 1);
        lua_call(L, 1, 1);
    }
    return 1;
}

static int handled_call(lua_State *L)
{
    luaL_checktype(L, 2, LUA_TFUNCTION);
    lua_pushvalue(L, 2);
    lua_pushcclosure(L, handle_unless_unwinding, 1);
    lua_copy(L, 1, 2);
    lua_replace(L, 1);
    return call_from(L, 2, 1, end_call);
}

void exception_push(lua_State *L, const gem_exception *exception)
{
    lua_createtable(L, 0, 3);
    field_set_text(L, "class", gem_exception_class(exception));
    field_set_text(L, "message", gem_exception_message(exception));
    field_set_text(L, "hint",
                   gem_exception_hint(exception)[0] != '\0' ? gem_exception_hint(exception) : NULL);
    if (!gem_exception_is(exception, GEM_VALIDATION_ERROR))
        return;

    bool has_fields = BINDING.exception_has_fields(exception);
    const char *problem;
    const char *field;
    lua_newtable(L);
    for (size_t i = 0; has_fields && (field = gem_invalid_field(i, &problem)) != NULL; i++)
        field_set_text(L, field, problem);
    lua_setfield(L, -2, "fields");
}

static int end_try(lua_State *L, int status, lua_KContext first)
{
    int results = end_call(L, status, first);
    gem_exception exception;

    if (status != LUA_OK && status != LUA_YIELD) {
        vm_read_error(L, lua_gettop(L), &exception);
        lua_pop(L, 1);
        exception_push(L, &exception);
    }
    return results;
}

static int try_call(lua_State *L)
{
    luaL_checkany(L, 1);
    return call_from(L, 1, 0, end_try);
}

/* Wraps coroutine.resume and coroutine.close, to keep track of the thread that hooks must be set on. */
static int switch_to(lua_State *L)
{
    struct run *run = run_of(L);
    struct resumer resumer = {run->running, run->resumers};
    lua_State *coroutine = lua_tothread(L, 1);

    luaL_argexpected(L, coroutine != NULL, 1, "coroutine");
    frozen_check_coroutine(L, 1);
    /* A copy stays here, so that it cannot be collected while it is run->running. */
    lua_pushvalue(L, lua_upvalueindex(1));
    lua_pushvalue(L, 1);
    lua_rotate(L, 2, 2);
    run->running = coroutine;
    run->resumers = &resumer;
    int status = lua_pcall(L, lua_gettop(L) - 2, LUA_MULTRET, 0);
    run->running = resumer.thread;
    run->resumers = resumer.outer;
    if (status != LUA_OK)
        return lua_error(L);
    vm_stop_if_unwinding(L);
    return lua_gettop(L) - 1;
}

/* A handler's own thread passes for the main one, since it cannot yield. */
static int running_coroutine(lua_State *L)
{
    bool is_main = lua_pushthread(L);

    lua_pushboolean(L, is_main || L == run_of(L)->thread);
    return 2;
}

/* Its upvalues are resume, close and the coroutine. */
static int resume_wrapped(lua_State *L)
{
    lua_pushvalue(L, lua_upvalueindex(1));
    lua_pushvalue(L, lua_upvalueindex(3));
    lua_rotate(L, 1, 2);
    lua_call(L, lua_gettop(L) - 1, LUA_MULTRET);
    if (lua_toboolean(L, 1))
        return lua_gettop(L) - 1;
    if (lua_status(lua_tothread(L, lua_upvalueindex(3))) > LUA_YIELD) {
        lua_pushvalue(L, lua_upvalueindex(2));
        lua_pushvalue(L, lua_upvalueindex(3));
        lua_call(L, 1, 2);
    }
    return lua_error(L);
}

static int wrap(lua_State *L)
{
    luaL_checktype(L, 1, LUA_TFUNCTION);
    lua_pushvalue(L, lua_upvalueindex(1));
    lua_pushvalue(L, lua_upvalueindex(2));

    lua_State *coroutine = lua_newthread(L);
    lua_pushvalue(L, 1);
    lua_xmove(L, coroutine, 1);
    lua_pushcclosure(L, resume_wrapped, 3);
    return 1;
}

/* Wraps load, its upvalue, which catches what a reader function throws. */
static int load_chunk(lua_State *L)
{
    lua_pushvalue(L, lua_upvalueindex(1));
    lua_insert(L, 1);
    lua_call(L, lua_gettop(L) - 1, LUA_MULTRET);
    vm_stop_if_unwinding(L);
    return lua_gettop(L);
}

static int raise_error(lua_State *L)
{
    const char *class_name = text_at(L, 1);

    gem_raise_hint(class_name, text_or(L, 3, NULL), "%s", luaL_checkstring(L, 2));
}

static int signal_exception(lua_State *L)
{
    const char *class_name = text_at(L, 1);

    gem_signal(class_name, "%s", luaL_optstring(L, 2, ""));
    return 0;
}

static void replace_switch(lua_State *L, int library, const char *name)
{
    lua_getfield(L, library, name);
    lua_pushcclosure(L, switch_to, 1);
    lua_pushvalue(L, -1);
    lua_setfield(L, library, name);
}

void catch_open(lua_State *L)
{
    static const luaL_Reg functions[] = {{"raise", raise_error}, {"signal", signal_exception}, {0}};

    vm_add_functions(L, functions);
    lua_pushcfunction(L, try_call);
    lua_setfield(L, -2, "try");
    lua_register(L, "pcall", protected_call);
    lua_register(L, "xpcall", handled_call);
    lua_getglobal(L, "load");
    lua_pushcclosure(L, load_chunk, 1);
    lua_setglobal(L, "load");

    lua_getglobal(L, "coroutine");
    int library = lua_gettop(L);
    replace_switch(L, library, "resume");
    replace_switch(L, library, "close");
    lua_pushcclosure(L, wrap, 2);
    lua_setfield(L, library, "wrap");
    lua_pushcfunction(L, running_coroutine);
    lua_setfield(L, library, "running");
    lua_pop(L, 1);
}

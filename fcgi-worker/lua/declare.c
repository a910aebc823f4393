/* Routes, middleware, migrations, templates, hooks and exception handlers: declaring them, and running them.
 */
#include "fcgi-worker/lua/declare.h"

#include "fcgi-worker/lua/arguments.h"
#include "fcgi-worker/lua/pool.h"
#include "fcgi-worker/lua/proxy.h"
#include "fcgi-worker/lua/request.h"
#include "fcgi-worker/lua/store.h"
#include "fcgi-worker/lua/undo.h"

/* What a callback from the library hands to Lua, and gets back. */
struct call {
    const char *label;
    gem_request *request;
    gem_object *progress;
    const gem_exception *exception;
    gem_value value;
    int answer;
};

static void check_loading(lua_State *L, const char *kind)
{
    if (!vm_of(L)->loading)
        gem_raise_hint(GEM_USAGE_ERROR,
                       "declare it at the top level of a file that `gempool serve` or test.start is given",
                       "a %s can only be declared while an application is loading", kind);
}

void *declare_function(lua_State *L, int index, const char *kind, const char *name)
{
    int top = lua_gettop(L);

    check_loading(L, kind);
    luaL_checktype(L, index, LUA_TFUNCTION);
    kept_push(L, KEPT_DECLARATIONS);

    const char *label = lua_pushfstring(L, "%s %s", kind, name);
    for (int repeat = 2; lua_getfield(L, top + 1, label) != LUA_TNIL; repeat++) {
        lua_settop(L, top + 1);
        label = lua_pushfstring(L, "%s (%d) %s", kind, repeat, name);
    }
    lua_pushvalue(L, index);
    lua_setfield(L, top + 1, label);

    char *copy = pool_declaring() != NULL ? talloc_strdup(pool_declaring(), label) : NULL;
    if (pool_declaring() != NULL && copy == NULL)
        gem_raise(GEM_OUT_OF_MEMORY, "there is no memory for a declaration");
    lua_settop(L, top);
    return copy;
}

void declared_push(lua_State *L, const char *label)
{
    kept_push(L, KEPT_DECLARATIONS);
    if (lua_getfield(L, -1, label) == LUA_TNIL)
        gem_raise_hint(GEM_USAGE_ERROR, "it must declare the same things each time",
                       "the application was loaded again for another thread, and did not declare %s", label);
    lua_remove(L, -2);
}

static struct call *begin_call(lua_State *L)
{
    struct call *call = vm_data(L);

    declared_push(L, call->label);
    if (call->request != NULL)
        request_push(L, call->request);
    return call;
}

static int call_handler(lua_State *L)
{
    begin_call(L);
    reply_with_call(L, 1);
    return 0;
}

static void run_handler(gem_request *request)
{
    vm_enter(pool_vm(), call_handler, &(struct call){gem_request_route_data(request), .request = request});
}

static void next_layer(void *request)
{
    gem_call_next(request);
}

static gem_handling pass_on(const gem_exception *exception, void *data)
{
    (void)exception;
    (void)data;
    return GEM_PASS;
}

/* The library takes a savepoint only if a guard could catch the error. This guard stands for Lua's pcall. */
static int call_next_guarded(lua_State *L)
{
    gem_guard(next_layer, pass_on, run_of(L)->request);
    return 0;
}

/*
 * Catching takes a coroutine, or a C function such as pcall. So an error cannot be caught if only Lua
 * functions lie between next and the C function that called the middleware, which is its upvalue.
 */
static bool may_be_caught(lua_State *L)
{
    lua_Debug frame;

    for (int level = 1; lua_getstack(L, level, &frame); level++) {
        lua_getinfo(L, "f", &frame);
        lua_CFunction function = lua_tocfunction(L, -1);
        lua_pop(L, 1);
        if (function != NULL)
            return function != lua_tocfunction(L, lua_upvalueindex(2));
    }
    return true;
}

static int call_next(lua_State *L)
{
    const struct run *run = run_of(L);

    if (run->request == NULL)
        gem_raise(GEM_USAGE_ERROR, "no request is running");
    if (!may_be_caught(L)) {
        gem_call_next(run->request);
        return 0;
    }

    sigjmp_buf *landing = run->entry->barrier.landing;
    int level = gem_transaction_level();
    vm_push_function(L, call_next_guarded, 0);

    lua_Integer mark = undo_open_savepoint(L);
    int status = lua_pcall(L, 0, 0, 0);
    run->entry->barrier.landing = landing;
    undo_close_savepoint(L, mark, status != LUA_OK);
    if (status != LUA_OK)
        return lua_error(L);
    undo_merge(L, level);
    return 0;
}

static int call_middleware(lua_State *L)
{
    lua_Debug caller;

    begin_call(L);
    lua_getstack(L, 0, &caller);
    lua_getinfo(L, "f", &caller);
    vm_push_function(L, call_next, 1);
    reply_with_call(L, 1);
    return 0;
}

static void run_middleware(gem_request *request, void *label)
{
    vm_enter(pool_vm(), call_middleware, &(struct call){label, .request = request});
}

static void wrap_route(lua_State *L, gem_endpoint *route, const char *name)
{
    void *label = declare_function(L, lua_gettop(L), "middleware", name);

    if (label != NULL)
        gem_route_middleware(route, run_middleware, label);
}

static int declare_route(lua_State *L)
{
    const char *method = text_at(L, 1);
    const char *pattern = text_at(L, 2);

    lua_settop(L, 4);
    options_check(L, 4, GEM_LIST("isolation", "timeout_ms", "csrf_exempt", "middleware"));

    const char *name = lua_pushfstring(L, "%s %s", method, pattern);
    int isolation = option_choice(L, 4, "isolation", GEM_LIST("snapshot", "serializable"), -1);
    lua_Integer timeout_ms = option_integer(L, 4, "timeout_ms", 0);
    bool exempt = option_flag(L, 4, "csrf_exempt");
    void *label = declare_function(L, 3, "route", name);
    gem_endpoint *route = label != NULL ? gem_route(pool_declaring(), method, pattern, run_handler) : NULL;

    if (route != NULL)
        gem_route_data(route, label);
    if (route != NULL && isolation >= 0)
        gem_route_isolation(route, (gem_isolation)isolation);
    if (route != NULL && timeout_ms != 0)
        gem_route_timeout(route, timeout_ms);
    if (route != NULL && exempt)
        gem_route_csrf_exempt(route);

    int type = option_push(L, 4, "middleware");
    for (lua_Integer i = 1; type == LUA_TTABLE && lua_rawgeti(L, -1, i) != LUA_TNIL; i++, lua_pop(L, 1))
        wrap_route(L, route, name);
    if (type != LUA_TTABLE && type != LUA_TNIL)
        wrap_route(L, route, name);
    return 0;
}

static int declare_middleware(lua_State *L)
{
    const char *path = text_at(L, 1);
    void *label = declare_function(L, 2, "middleware", path);

    if (label != NULL)
        gem_add_middleware(pool_declaring(), path, run_middleware, label);
    return 0;
}

static int call_migration(lua_State *L)
{
    struct call *call = vm_data(L);

    declared_push(L, lua_pushfstring(L, "migration %s", gem_migration_name()));
    proxy_push(L, gem_root());
    proxy_push(L, call->progress);
    vm_call(L, 2, 1);
    /* Taking nil for true would end the migration early, and taking it for false would repeat it for ever. */
    if (call->progress != NULL && !lua_isboolean(L, -1))
        gem_raise(GEM_TYPE_ERROR,
                  "a migration's step must return true if it was the last, and otherwise false");
    call->answer = lua_toboolean(L, -1);
    return 0;
}

static bool run_migration_step(gem_object *root, gem_object *progress)
{
    struct call call = {.progress = progress};

    (void)root;
    vm_enter(pool_vm(), call_migration, &call);
    return call.answer;
}

static void run_migration(gem_object *root)
{
    run_migration_step(root, NULL);
}

static int declare_any_migration(lua_State *L, bool in_steps)
{
    const char *name = text_at(L, 1);

    lua_settop(L, 3);
    options_check(L, 3, GEM_LIST("compatible"));

    bool compatible = option_flag(L, 3, "compatible");
    if (declare_function(L, 2, "migration", name) == NULL)
        return 0;
    if (in_steps)
        gem_migration_in_steps(pool_declaring(), name, run_migration_step);
    else
        gem_migration(pool_declaring(), name, run_migration);
    if (compatible)
        gem_migration_compatible(pool_declaring(), name);
    return 0;
}

static int declare_migration(lua_State *L)
{
    return declare_any_migration(L, false);
}

static int declare_migration_in_steps(lua_State *L)
{
    return declare_any_migration(L, true);
}

static int declare_template(lua_State *L)
{
    const char *name = text_at(L, 1);
    const char *text = text_at(L, 2);

    check_loading(L, "template");
    if (pool_declaring() != NULL)
        gem_template(pool_declaring(), name, text);
    return 0;
}

static int call_template_source(lua_State *L)
{
    struct call *call = vm_data(L);

    declared_push(L, lua_pushfstring(L, "template value %s", call->label));
    request_push(L, call->request);
    vm_call(L, 1, 1);
    call->value = value_lasting(value_at(L, -1));
    return 0;
}

static gem_value run_template_source(gem_request *request, const char *name)
{
    struct call call = {name, .request = request};

    vm_enter(pool_vm(), call_template_source, &call);
    return call.value;
}

static int declare_template_value(lua_State *L)
{
    const char *name = text_at(L, 1);

    if (declare_function(L, 2, "template value", name) != NULL)
        gem_template_value(pool_declaring(), name, run_template_source);
    return 0;
}

static int call_hook(lua_State *L)
{
    struct call *call = begin_call(L);

    vm_call(L, 0, 1);
    call->answer = lua_isnil(L, -1) || lua_toboolean(L, -1);
    return 0;
}

bool declared_run(void *label)
{
    struct call call = {.label = label};

    vm_enter(pool_vm(), call_hook, &call);
    return call.answer;
}

static int declare_hook(lua_State *L)
{
    void *label = declare_function(L, 1, "hook", "before commit");

    if (label != NULL)
        gem_add_commit_hook(declared_run, label);
    return 0;
}

static int call_exception_handler(lua_State *L)
{
    struct call *call = begin_call(L);

    exception_push(L, call->exception);
    vm_call(L, 1, 1);
    call->answer = luaL_checkoption(L, 1, "pass", GEM_LIST("pass", "unwind", "resume"));
    return 0;
}

static gem_handling run_exception_handler(const gem_exception *exception, void *label)
{
    struct call call = {label, .exception = exception};

    vm_enter(pool_vm(), call_exception_handler, &call);
    return (gem_handling)call.answer;
}

static int declare_exception_handler(lua_State *L)
{
    const char *class_name = text_at(L, 1);

    lua_settop(L, 3);
    options_check(L, 3, GEM_LIST("server"));

    const char *server = option_text(L, 3, "server");
    void *label = declare_function(L, 2, "handler", class_name);
    if (label != NULL)
        gem_handle(pool_declaring(), server, class_name, run_exception_handler, label);
    return 0;
}

void declare_open(lua_State *L)
{
    static const luaL_Reg functions[] = {{"route", declare_route},
                                         {"middleware", declare_middleware},
                                         {"migration", declare_migration},
                                         {"migration_in_steps", declare_migration_in_steps},
                                         {"template", declare_template},
                                         {"template_value", declare_template_value},
                                         {"before_commit", declare_hook},
                                         {"handle", declare_exception_handler},
                                         {0}};

    vm_add_functions(L, functions);
}

/* Binds the test kit. test.lua makes the module gempool.test of these functions. */
#include <gempool/test.h>

#include "control/shell/shell.h"
#include "fcgi-worker/lua/arguments.h"
#include "fcgi-worker/lua/proxy.h"
#include "fcgi-worker/lua/undo.h"

#define APP "gempool.test.app"

enum {
    RUNNING_LIMIT = 64
};

struct app {
    gem_test **test; /* its place among those running; NULL once it has stopped */
    struct login *login;
};

static gem_test *running[RUNNING_LIMIT];
static struct login *displaced; /* the usual login, before any test's took its place */
static int failures;

static gem_test *self_of(lua_State *L)
{
    const struct app *app = luaL_checkudata(L, 1, APP);

    if (app->test == NULL)
        gem_raise(GEM_USAGE_ERROR, "the application has been stopped");
    return *app->test;
}

static int start(lua_State *L)
{
    const char *file = text_at(L, 1);
    const char *const *settings = texts_from(L, 2);
    struct app *app = lua_newuserdatauv(L, sizeof *app, 0);
    size_t place = 0;

    while (place < RUNNING_LIMIT && running[place] != NULL)
        place++;
    if (place == RUNNING_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "%d applications are under test already", RUNNING_LIMIT);
    *app = (struct app){&running[place], login_new(L)};
    running[place] = gem_test_start(file, settings);
    luaL_setmetatable(L, APP);
    return 1;
}

static int stop(lua_State *L)
{
    struct app *app = luaL_checkudata(L, 1, APP);
    gem_test *test = app->test != NULL ? *app->test : NULL;

    if (test == NULL)
        return 0;
    if (vm_of(L)->usual == app->login)
        sessions_make_usual(L, displaced);
    app->login->closed = true;
    *app->test = NULL;
    app->test = NULL;
    gem_test_stop(test);
    return 0;
}

static int restart(lua_State *L)
{
    gem_test *test = self_of(L);
    const char *file = text_or(L, 2, NULL);

    gem_test_restart(test, file, texts_from(L, 3));
    return 0;
}

static int look(lua_State *L)
{
    struct app *app = luaL_checkudata(L, 1, APP);
    struct vm *vm = vm_of(L);

    login_attach(app->login, gem_test_look(self_of(L)), gem_test_home(self_of(L)));
    if (displaced == NULL)
        displaced = vm->usual;
    vm_use(vm, app->login);
    undo_abort(L, -1);
    sessions_make_usual(L, app->login);
    return proxy_push(L, gem_root());
}

static int new_visitor(lua_State *L)
{
    lua_pushlightuserdata(L, gem_test_new_visitor(self_of(L)));
    return 1;
}

/* It is freed with its application, which is therefore checked first. */
static gem_test_visitor *visitor_of(lua_State *L)
{
    self_of(L);
    luaL_checktype(L, 2, LUA_TLIGHTUSERDATA);
    return lua_touserdata(L, 2);
}

static int send_request(lua_State *L)
{
    gem_test_visitor *visitor = visitor_of(L);
    const char *method = text_at(L, 3);
    const char *target = text_at(L, 4);

    lua_settop(L, 5);
    options_check(L, 5, GEM_LIST("headers", "body"));

    const char *const *headers = option_pairs(L, 5, "headers");
    gem_value body = option_push(L, 5, "body") != LUA_TNIL ? string_at(L, -1) : gem_nil();
    gem_test_reply *reply = gem_test_send(visitor, method, target, headers, body);
    lua_createtable(L, 0, 3);
    field_set_integer(L, "status", gem_test_status(reply));
    lua_pushlstring(L, gem_test_text(reply), gem_test_size(reply));
    lua_setfield(L, -2, "body");
    fields_set_headers(L, gem_test_headers(reply));
    gem_test_free_reply(reply);
    return 1;
}

static int cookie(lua_State *L)
{
    return return_text(L, gem_test_cookie(visitor_of(L), text_at(L, 3)));
}

static int home(lua_State *L)
{
    return return_text(L, gem_test_home(self_of(L)));
}

static int text_log(lua_State *L)
{
    return return_text(L, gem_test_log(self_of(L)));
}

static int now_ms(lua_State *L)
{
    return return_integer(L, gem_test_now_ms(self_of(L)));
}

static int set_clock(lua_State *L)
{
    gem_test_set_clock(self_of(L), luaL_checkinteger(L, 2));
    return 0;
}

static int advance_clock(lua_State *L)
{
    gem_test_advance_clock(self_of(L), luaL_checkinteger(L, 2));
    return 0;
}

static int run_tasks(lua_State *L)
{
    return return_integer(L, gem_test_run_tasks(self_of(L)));
}

static int release_tasks(lua_State *L)
{
    gem_test_release_tasks(self_of(L), lua_isnone(L, 2) || lua_toboolean(L, 2));
    return 0;
}

static int run_jobs(lua_State *L)
{
    return return_integer(L, gem_test_run_jobs(self_of(L)));
}

static int force_reruns(lua_State *L)
{
    lua_Integer count = luaL_checkinteger(L, 2);

    gem_test_force_reruns(self_of(L), count >= 0 && count <= INT32_MAX ? (int)count : -1);
    return 0;
}

static int count_failure(lua_State *L)
{
    (void)L;
    failures++;
    return 0;
}

int kit_open(lua_State *L)
{
    static const luaL_Reg functions[] = {{"start", start},
                                         {"stop", stop},
                                         {"restart", restart},
                                         {"look", look},
                                         {"new_visitor", new_visitor},
                                         {"send", send_request},
                                         {"cookie", cookie},
                                         {"home", home},
                                         {"log", text_log},
                                         {"now_ms", now_ms},
                                         {"set_clock", set_clock},
                                         {"advance_clock", advance_clock},
                                         {"run_tasks", run_tasks},
                                         {"release_tasks", release_tasks},
                                         {"run_jobs", run_jobs},
                                         {"force_reruns", force_reruns},
                                         {"count_failure", count_failure},
                                         {0}};

    luaL_newmetatable(L, APP);
    if (luaL_loadbufferx(L, lua_test, strlen(lua_test), "=gempool.test", "t") != LUA_OK)
        return lua_error(L);
    lua_newtable(L);
    vm_add_functions(L, functions);
    lua_call(L, 1, 1);
    return 1;
}

static void stop_at(void *place)
{
    gem_test_stop(*(gem_test **)place);
}

int kit_close(void)
{
    for (size_t i = 0; i < RUNNING_LIMIT; i++) {
        gem_guard(stop_at, NULL, &running[i]);
        running[i] = NULL;
    }
    return failures;
}

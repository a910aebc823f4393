/* The shell's sessions. Each has gem's functions as its methods, and a root of its own. */
#include <stdio.h>

#include "control/shell/shell.h"
#include "db/session/command.h"
#include "fcgi-worker/lua/arguments.h"
#include "fcgi-worker/lua/json.h"
#include "fcgi-worker/lua/proxy.h"
#include "fcgi-worker/lua/undo.h"

#define SESSION "gempool.session"

enum {
    SESSION_LIMIT = 1000
};

/* Kept outside the Lua state, which os.exit may close before the sessions are logged out. */
static gem_session *open_sessions[SESSION_LIMIT];
static const char *own_home;

int sessions_with_changes(void)
{
    gem_session *current = gem_use(NULL);
    int count = 0;

    for (size_t i = 0; i < SESSION_LIMIT; i++) {
        gem_use(open_sessions[i]);
        count += open_sessions[i] != NULL && BINDING.has_changes();
    }
    gem_use(current);
    return count;
}

static void log_out_at(void *place)
{
    gem_logout(*(gem_session **)place);
    *(gem_session **)place = NULL;
}

void sessions_close(void)
{
    for (size_t i = 0; i < SESSION_LIMIT; i++) {
        if (open_sessions[i] != NULL)
            gem_guard(log_out_at, NULL, &open_sessions[i]);
    }
}

static gem_session **place_of(const gem_session *session)
{
    for (size_t i = 0; i < SESSION_LIMIT; i++) {
        if (open_sessions[i] == session)
            return &open_sessions[i];
    }
    gem_raise(session == NULL ? GEM_LIMIT_ERROR : GEM_USAGE_ERROR, "%s",
              session == NULL ? "the shell has 1000 sessions already" : "that session is a test's own");
}

static void open_session(struct login *login, const char *home)
{
    gem_session **place = place_of(NULL);

    *place = gem_login(home);
    login_attach(login, *place, home);
}

static void push_root(lua_State *L, struct login *login)
{
    struct vm *vm = vm_of(L);
    struct login *before = vm->login;

    vm->login = login;
    proxy_push(L, gem_root());
    vm->login = before;
}

void sessions_make_usual(lua_State *L, struct login *login)
{
    kept_push(L, KEPT_GEM);
    push_root(L, login);
    lua_setfield(L, -2, "root");
    lua_pop(L, 1);
    vm_of(L)->usual = login;
}

static int return_session(lua_State *L, struct login *login)
{
    if (lua_rawgetp(L, LUA_REGISTRYINDEX, login) != LUA_TNIL)
        return 1;
    *(struct login **)lua_newuserdatauv(L, sizeof(struct login *), 0) = login;
    luaL_setmetatable(L, SESSION);
    lua_pushvalue(L, -1);
    lua_rawsetp(L, LUA_REGISTRYINDEX, login);
    return 1;
}

static struct login *login_at(lua_State *L, int index)
{
    return *(struct login **)luaL_checkudata(L, index, SESSION);
}

static int log_in(lua_State *L)
{
    lua_settop(L, 1);
    options_check(L, 1, GEM_LIST("isolation", "mode", "home"));

    int isolation = option_choice(L, 1, "isolation", GEM_LIST("snapshot", "serializable"), GEM_SNAPSHOT);
    int mode = option_choice(L, 1, "mode", GEM_LIST("automatic", "manual", "transactionless"), GEM_AUTOMATIC);
    const char *home = option_text(L, 1, "home");
    if (home == NULL && own_home == NULL)
        gem_raise(GEM_USAGE_ERROR, "a test has no home of its own: give the option home");

    struct login *login = login_new(L);
    open_session(login, home != NULL ? home : own_home);
    gem_set_option(GEM_OPTION_ISOLATION, isolation);
    if (mode != GEM_AUTOMATIC)
        gem_set_mode((gem_mode)mode);
    return return_session(L, login);
}

static int log_out(lua_State *L)
{
    struct login *login = login_at(L, 1);

    if (login->closed)
        return 0;
    if (login == vm_of(L)->usual || login->session == NULL)
        gem_raise_hint(GEM_USAGE_ERROR, "gem.use() another first", "the session in use cannot log out");
    vm_use(vm_of(L), login);
    log_out_at(place_of(login->session));
    undo_abort(L, -1);
    login->closed = true;
    return 0;
}

static int use_session(lua_State *L)
{
    struct login *before = vm_of(L)->usual;

    if (!lua_isnoneornil(L, 1)) {
        vm_use(vm_of(L), login_at(L, 1));
        sessions_make_usual(L, login_at(L, 1));
    }
    return return_session(L, before);
}

/* Its upvalue is one of gem's functions. While that runs, gem.root is the session's too. */
static int call_in_session(lua_State *L)
{
    struct vm *vm = vm_of(L);
    struct login *login = login_at(L, 1);
    struct login *before = vm->usual;

    lua_pushvalue(L, lua_upvalueindex(1));
    lua_replace(L, 1);
    sessions_make_usual(L, login);
    /*
     * Only a guarded function clears vm->forced as it starts. With another, such as gem.try, the session
     * would be forced on the first object that its body touched.
     */
    vm->forced = vm_is_guarded(L, 1) ? login : NULL;

    int status = lua_pcall(L, lua_gettop(L) - 1, LUA_MULTRET, 0);
    vm->forced = NULL;
    luaL_checkstack(L, LUA_MINSTACK, NULL);
    sessions_make_usual(L, before);
    return status == LUA_OK ? lua_gettop(L) : lua_error(L);
}

static int get_member(lua_State *L)
{
    const char *name = luaL_checkstring(L, 2);

    if (strcmp(name, "root") == 0) {
        push_root(L, login_at(L, 1));
    } else if (strcmp(name, "logout") == 0) {
        vm_push_function(L, log_out, 0);
    } else {
        kept_push(L, KEPT_GEM);
        if (lua_getfield(L, -1, name) == LUA_TFUNCTION)
            lua_pushcclosure(L, call_in_session, 1);
    }
    return 1;
}

static int status(lua_State *L)
{
    char *error;

    if (own_home == NULL)
        gem_raise(GEM_USAGE_ERROR, "a test has no home of its own");

    /* The command fails whenever a server is stopped, but it still says how things stand. */
    const char *text = gempool_private_command_output(
        gem_context(), own_home, GEM_LIST("status", "--json", "--", text_or(L, 1, NULL)), &error);
    if (error != NULL && (text == NULL || text[0] != '{'))
        gem_raise(GEM_ERROR, "%s", error);
    json_read(L, text, strlen(text));
    return 1;
}

void sessions_open(lua_State *L, const char *home)
{
    static const luaL_Reg functions[] = {{"login", log_in}, {"use", use_session}, {"status", status}, {0}};

    vm_add_functions(L, functions);
    luaL_newmetatable(L, SESSION);
    lua_pushcfunction(L, get_member);
    lua_setfield(L, -2, "__index");
    vm_push_function(L, log_out, 0);
    lua_setfield(L, -2, "__close");
    lua_pop(L, 1);
    own_home = home;
    if (home != NULL)
        open_session(vm_of(L)->usual, home);
}

/* Changes, signals and backlogs, for plain sessions. They come as a list, so no handler outlives the call. */
#include "fcgi-worker/lua/arguments.h"
#include "fcgi-worker/lua/proxy.h"
#include "fcgi-worker/lua/store.h"

struct waiting {
    struct vm *vm;
    int64_t timeout_ms;
    lua_Integer count;
    bool backlog;
};

struct arrival {
    struct waiting *waiting;
    struct login *login;
    gem_object *changed; /* or, for a signal: */
    int64_t sender;
    int64_t number;
    const char *text;
};

static int add_event(lua_State *L)
{
    const struct arrival *arrival = vm_data(L);

    vm_use(vm_of(L), arrival->login);
    own_push(L, OWN_EVENTS);
    lua_createtable(L, 0, 3);
    if (arrival->changed != NULL) {
        proxy_push(L, arrival->changed);
        lua_setfield(L, -2, "changed");
    } else {
        field_set_integer(L, "sender", arrival->sender);
        field_set_integer(L, "number", arrival->number);
        field_set_text(L, "text", arrival->text);
    }
    lua_rawseti(L, -2, ++arrival->waiting->count);
    return 0;
}

static void on_change(gem_object *const *changed, size_t count, void *data)
{
    struct waiting *waiting = data;

    for (size_t i = 0; i < count; i++)
        vm_enter(waiting->vm, add_event,
                 &(struct arrival){waiting, waiting->vm->login, .changed = changed[i]});
}

static void on_signal(int64_t sender, int64_t number, const char *text, void *data)
{
    struct waiting *waiting = data;

    vm_enter(waiting->vm, add_event,
             &(struct arrival){waiting, waiting->vm->login, NULL, sender, number, text});
}

/* It passes the notification on, so that a service loop's own handlers still abort for it. */
static gem_handling note_backlog(const gem_exception *exception, void *data)
{
    ((struct waiting *)data)->backlog |= gem_exception_is(exception, GEM_TRANSACTION_BACKLOG);
    return GEM_PASS;
}

static void await_events(void *data)
{
    gem_dispatch_events(((const struct waiting *)data)->timeout_ms);
}

static void dispatch(void *data)
{
    gem_on_change(on_change, data);
    gem_on_signal(on_signal, data);
    gem_guard(await_events, note_backlog, data);
}

static void remove_handlers(void *data)
{
    (void)data;
    gem_on_change(NULL, NULL);
    gem_on_signal(NULL, NULL);
}

static int wait_for_events(lua_State *L)
{
    lua_Integer timeout_ms = luaL_optinteger(L, 1, -1);

    lua_newtable(L);
    lua_pushvalue(L, -1);
    own_set(L, OWN_EVENTS);

    struct waiting waiting = {.vm = vm_of(L), .timeout_ms = timeout_ms};
    gem_ensure(dispatch, remove_handlers, &waiting);
    if (waiting.backlog) {
        lua_createtable(L, 0, 1);
        lua_pushboolean(L, true);
        lua_setfield(L, -2, "backlog");
        lua_rawseti(L, -2, waiting.count + 1);
    }
    return 1;
}

static int watch(lua_State *L)
{
    gem_watch(object_at(L, 1));
    return 0;
}

static int watch_elements(lua_State *L)
{
    gem_watch_elements(object_at(L, 1));
    return 0;
}

static int unwatch(lua_State *L)
{
    gem_unwatch(object_at(L, 1));
    return 0;
}

static int unwatch_all(lua_State *L)
{
    (void)L;
    gem_unwatch_all();
    return 0;
}

static int is_watched(lua_State *L)
{
    lua_pushboolean(L, gem_is_watched(object_at(L, 1)));
    return 1;
}

static int session_number(lua_State *L)
{
    return return_integer(L, gem_session_number());
}

static int send_signal(lua_State *L)
{
    gem_delivery delivery =
        gem_send_signal(luaL_checkinteger(L, 1), luaL_checkinteger(L, 2), text_or(L, 3, ""));

    lua_pushboolean(L, delivery == GEM_DELIVERED);
    if (delivery == GEM_DELIVERED)
        return 1;
    lua_pushstring(L, delivery == GEM_NO_SUCH_SESSION ? "no such session" : "its queue is full");
    return 2;
}

void events_open(lua_State *L)
{
    static const luaL_Reg functions[] = {{"watch", watch},
                                         {"watch_elements", watch_elements},
                                         {"unwatch", unwatch},
                                         {"unwatch_all", unwatch_all},
                                         {"is_watched", is_watched},
                                         {"events", wait_for_events},
                                         {"session_number", session_number},
                                         {"send_signal", send_signal},
                                         {0}};

    vm_add_functions(L, functions);
}

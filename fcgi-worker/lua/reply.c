/* What a handler does to its reply, and the functions that it leaves to run after its commit. */
#include "fcgi-worker/http/response.h"
#include "fcgi-worker/lua/arguments.h"
#include "fcgi-worker/lua/json.h"
#include "fcgi-worker/lua/pool.h"
#include "fcgi-worker/lua/proxy.h"
#include "fcgi-worker/lua/request.h"
#include "fcgi-worker/lua/seal.h"
#include "fcgi-worker/lua/store.h"

/* Keeps a value in the registry, under an address, for as long as its talloc parent lasts. */
struct held {
    struct vm *vm;
    const void *key;
    gem_request *request;
};

/* Replies with the value at that index, and the slots to follow after it. */
static void reply_with(lua_State *L, int index)
{
    gem_request *request = run_of(L)->request;

    if (lua_type(L, index) != LUA_TSTRING) {
        BINDING.reply_set_body(request, TYPE_JSON, json_write(L, index));
        return;
    }

    gem_value text = string_at(L, index);
    bool is_text = text.type == GEM_STRING || BINDING.utf8_is_cut_text(text.bytes, text.size);
    BINDING.reply_set_body(request, is_text ? TYPE_TEXT : "application/octet-stream",
                           (struct slice){text.bytes, text.size});
}

void reply_with_call(lua_State *L, int function)
{
    vm_call(L, lua_gettop(L) - function, LUA_MULTRET);
    luaL_checkstack(L, LUA_MINSTACK, NULL);
    if (lua_isnoneornil(L, function))
        return;
    /* `return reply, 201` would otherwise name a slot, and go unnoticed. */
    if (lua_istable(L, function) && lua_type(L, function + 1) == LUA_TNUMBER)
        gem_raise_hint(GEM_TYPE_ERROR, "request:status() sets the status",
                       "what a handler returns after its reply must be names of slots to follow");
    if (lua_isinteger(L, function) && lua_tointeger(L, function) >= 200 &&
        lua_tointeger(L, function) <= 599 && !lua_isnoneornil(L, function + 1))
        gem_raise_hint(GEM_TYPE_ERROR, "call gem.refuse(status, message), or request:status()",
                       "a handler returns its reply, and not a status before it");
    if (!lua_istable(L, function))
        lua_settop(L, function);
    reply_with(L, function);
}

static int status_at(lua_State *L, int index)
{
    lua_Integer status = luaL_checkinteger(L, index);

    luaL_argcheck(L, status >= 0 && status <= 999, index, "that is no status");
    return (int)status;
}

int reply_refuse(lua_State *L)
{
    gem_request *request = run_of(L)->request;
    int status = status_at(L, 1);

    if (request == NULL)
        gem_raise_hint(GEM_USAGE_ERROR, "call error()", "there is no request to refuse");
    gem_refuse(request, status, "%s", luaL_optstring(L, 2, "refused"));
}

static int set_body(lua_State *L)
{
    request_of(L);
    luaL_checkany(L, 2);
    reply_with(L, 2);
    return 0;
}

static int set_status(lua_State *L)
{
    gem_reply_status(request_of(L), status_at(L, 2));
    return 0;
}

static int set_header(lua_State *L)
{
    gem_request *request = request_of(L);

    lua_settop(L, 4);
    options_check(L, 4, GEM_LIST("always"));
    (option_flag(L, 4, "always") ? gem_reply_header_always : gem_reply_header)(request, text_at(L, 2),
                                                                               text_at(L, 3));
    return 0;
}

static int set_cookie(lua_State *L)
{
    gem_request *request = request_of(L);
    gem_cookie_options options = {.value = text_or(L, 3, NULL)};

    lua_settop(L, 4);
    options_check(L, 4, GEM_LIST("seconds", "scripts", "strict", "cross_site", "secure", "whole_host"));
    options.seconds = option_integer(L, 4, "seconds", 0);
    options.scripts = option_flag(L, 4, "scripts");
    options.strict = option_flag(L, 4, "strict");
    options.cross_site = option_flag(L, 4, "cross_site");
    options.secure = option_flag(L, 4, "secure");
    options.whole_host = option_flag(L, 4, "whole_host");
    gem_reply_cookie_with(request, text_at(L, 2), &options, sizeof options);
    return 0;
}

static int send_bytes(lua_State *L)
{
    gem_request *request = request_of(L);
    size_t size;
    const char *bytes = luaL_checklstring(L, 3, &size);

    gem_reply_bytes(request, text_at(L, 2), bytes, size);
    return 0;
}

static int send_attachment(lua_State *L)
{
    gem_reply_attachment(request_of(L), text_at(L, 2));
    return 0;
}

static int send_page(lua_State *L)
{
    gem_request *request = request_of(L);
    const char *name = text_at(L, 2);

    lua_settop(L, 3);
    gem_reply_page_with(request, name, value_at(L, 3));
    return 0;
}

static int redirect(lua_State *L)
{
    gem_request *request = request_of(L);

    gem_redirect(request, text_at(L, 2));
    if (!lua_isnoneornil(L, 3))
        gem_reply_status(request, status_at(L, 3));
    return 0;
}

static int let_go(struct held *held)
{
    lua_State *L = held->vm->main;

    if (lua_checkstack(L, 2)) {
        lua_pushnil(L);
        lua_rawsetp(L, LUA_REGISTRYINDEX, held->key);
    }
    return 0;
}

/* Pops the value. If key is NULL, the value is kept under the address that is returned. */
static struct held *hold(lua_State *L, void *owner, const void *key)
{
    struct held *held = talloc(owner, struct held);

    if (held == NULL)
        gem_raise(GEM_OUT_OF_MEMORY, "there is no memory to keep a function in");
    *held = (struct held){vm_of(L), key != NULL ? key : held, run_of(L)->request};
    lua_rawsetp(L, LUA_REGISTRYINDEX, held->key);
    talloc_set_destructor(held, let_go);
    return held;
}

static int call_action(lua_State *L)
{
    const struct held *held = vm_data(L);

    lua_rawgetp(L, LUA_REGISTRYINDEX, held);
    lua_rawgeti(L, 1, 2);
    own_set(L, OWN_FIELDS);
    run_of(L)->request_has_fields = true;
    lua_rawgeti(L, 1, 3);
    request_take_held(L);
    lua_rawgeti(L, 1, 1);
    request_push(L, held->request);
    vm_call(L, 1, 0);
    return 0;
}

static void run_action(void *data)
{
    vm_enter(((struct held *)data)->vm, call_action, data);
}

static int after_commit(lua_State *L)
{
    gem_request *request = request_of(L);

    luaL_checktype(L, 2, LUA_TFUNCTION);
    /* The function, the request's fields and the request. */
    lua_createtable(L, 3, 0);
    lua_pushvalue(L, 2);
    lua_rawseti(L, -2, 1);
    request_push_fields(L);
    lua_rawseti(L, -2, 2);
    request_push_to_hold(L);
    lua_rawseti(L, -2, 3);
    gem_after_commit(request, run_action, hold(L, gem_context(), NULL));
    return 0;
}

struct sequel {
    gem_request *request;
    gem_object *task;
};

static int call_sequel(lua_State *L)
{
    const struct sequel *sequel = vm_data(L);

    lua_rawgetp(L, LUA_REGISTRYINDEX, sequel->request);
    lua_getfield(L, 1, "request");
    request_take_held(L);
    lua_rawgeti(L, 1, (lua_Integer)gem_id(sequel->task));
    lua_remove(L, 1);
    /* The function may be rerun, and must then find the handler's locals unchanged. */
    seal_freeze_for_attempt(L, 1);
    request_push(L, sequel->request);
    proxy_push(L, sequel->task);
    reply_with_call(L, 1);
    return 0;
}

static void run_sequel(gem_request *request, gem_object *task)
{
    vm_enter(pool_vm(), call_sequel, &(struct sequel){request, task});
}

static int await_task(lua_State *L)
{
    gem_request *request = request_of(L);

    luaL_checktype(L, 4, LUA_TFUNCTION);

    gem_object *task = object_at(L, 2);
    gem_await_task(request, task, luaL_checkinteger(L, 3), run_sequel);
    /*
     * The attempt's memory is gone by the time that the sequel runs, so these hang from the request. They are
     * kept by task, since a sequel that awaits another may itself be run again.
     */
    if (lua_rawgetp(L, LUA_REGISTRYINDEX, request) == LUA_TNIL) {
        lua_newtable(L);
        lua_pushvalue(L, -1);
        hold(L, request, request);
    }
    request_push_to_hold(L);
    lua_setfield(L, -2, "request");
    lua_pushvalue(L, 4);
    lua_rawseti(L, -2, (lua_Integer)gem_id(task));
    return 0;
}

const luaL_Reg reply_methods[] = {{"reply", set_body},
                                  {"status", set_status},
                                  {"set_header", set_header},
                                  {"set_cookie", set_cookie},
                                  {"send", send_bytes},
                                  {"attachment", send_attachment},
                                  {"page", send_page},
                                  {"redirect", redirect},
                                  {"after_commit", after_commit},
                                  {"await", await_task},
                                  {0}};

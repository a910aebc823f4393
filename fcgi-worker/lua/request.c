/* What a handler reads of its request, and its web session. */
#include "fcgi-worker/lua/request.h"

#include "fcgi-worker/lua/arguments.h"
#include "fcgi-worker/lua/copy.h"
#include "fcgi-worker/lua/proxy.h"

#define REQUEST "request"
#define PARAMS "params"

enum property {
    PROPERTY_PARAMS,
    PROPERTY_METHOD,
    PROPERTY_PATH,
    PROPERTY_PREFIX,
    PROPERTY_ADDRESS,
    PROPERTY_HTTPS,
    PROPERTY_BODY,
    PROPERTY_SESSION,
    PROPERTY_USER,
    PROPERTY_COUNT
};

static const char *const properties[PROPERTY_COUNT] = {"params", "method", "path",    "prefix", "address",
                                                       "https",  "body",   "session", "user"};

/* Requests that run at the same time have different values, since a library may use them as keys. */
static int push_userdata(lua_State *L, enum own which, const char *type)
{
    if (own_push(L, which) != LUA_TUSERDATA) {
        lua_pop(L, 1);
        lua_newuserdatauv(L, 0, 0);
        luaL_setmetatable(L, type);
        lua_pushvalue(L, -1);
        own_set(L, which);
    }
    return 1;
}

void request_push(lua_State *L, gem_request *request)
{
    run_of(L)->request = request;
    push_userdata(L, OWN_REQUEST, REQUEST);
}

void request_push_to_hold(lua_State *L)
{
    push_userdata(L, OWN_REQUEST, REQUEST);
    run_of(L)->request_is_held = true;
}

void request_take_held(lua_State *L)
{
    own_set(L, OWN_REQUEST);
    run_of(L)->request_is_held = true;
}

void request_forget(struct vm *vm)
{
    struct run *run = vm->run;

    if (run->request_is_held)
        own_clear(vm->main, OWN_REQUEST);
    if (run->request_has_fields) {
        own_clear(vm->main, OWN_FIELDS);
        own_clear(vm->main, OWN_TABLE_PARAMS);
    }
    run->request = NULL;
    run->request_is_held = run->request_has_fields = false;
}

static gem_request *running(lua_State *L)
{
    if (run_of(L)->request == NULL)
        gem_raise(GEM_USAGE_ERROR, "no request is running");
    return run_of(L)->request;
}

gem_request *request_of(lua_State *L)
{
    if (lua_type(L, 1) != LUA_TUSERDATA)
        luaL_error(L, "a request's methods are called with a colon, as in request:int(name)");
    return running(L);
}

static void push_for_attempt(lua_State *L, enum own which)
{
    run_of(L)->request_has_fields = true;
    own_push_table(L, which);
}

void request_push_fields(lua_State *L)
{
    push_for_attempt(L, OWN_FIELDS);
}

static int push_property(lua_State *L, gem_request *request, enum property property)
{
    switch (property) {
    case PROPERTY_METHOD:
        return return_text(L, gem_request_method(request));
    case PROPERTY_PATH:
        return return_text(L, gem_request_path(request));
    case PROPERTY_PREFIX:
        return return_text(L, gem_request_prefix(request));
    case PROPERTY_ADDRESS:
        return return_text(L, gem_request_address(request));
    case PROPERTY_HTTPS:
        return return_flag(L, gem_request_is_https(request));
    case PROPERTY_BODY:
        return value_push(L, gem_request_body(request));
    case PROPERTY_SESSION:
        return proxy_push(L, gem_web_session(request));
    case PROPERTY_USER:
        return return_text(L, gem_web_session_user(request));
    default:
        return push_userdata(L, OWN_PARAMS, PARAMS);
    }
}

static int get_property(lua_State *L)
{
    return push_property(L, running(L), (enum property)lua_tointeger(L, -1));
}

/* Its upvalue has the methods, and the properties' numbers. */
static int get_field(lua_State *L)
{
    if (run_of(L)->request_has_fields && own_push(L, OWN_FIELDS) == LUA_TTABLE) {
        lua_pushvalue(L, 2);
        if (lua_rawget(L, -2) != LUA_TNIL)
            return 1;
    }
    lua_pushvalue(L, 2);
    return lua_rawget(L, lua_upvalueindex(1)) == LUA_TNUMBER ? vm_guarded(L, get_property) : 1;
}

static int set_field(lua_State *L)
{
    const char *name = lua_type(L, 2) == LUA_TSTRING ? lua_tostring(L, 2) : "";

    running(L);
    /* Assigning either of these would only set a field, and do nothing to the session or the reply. */
    if (strcmp(name, "session") == 0)
        gem_raise_hint(GEM_USAGE_ERROR, "assign its fields, or call request:log_out()",
                       "request.session cannot be assigned");
    if (strcmp(name, "status") == 0)
        gem_raise_hint(GEM_USAGE_ERROR, "call request:status(n)", "request.status cannot be assigned");
    request_push_fields(L);
    lua_insert(L, 2);
    lua_rawset(L, 2);
    return 0;
}

/* Copies the new objects that the library makes of JSON and uploads, which a nested abort would destroy. */
static int return_plain(lua_State *L, gem_value value)
{
    value_push(L, value);
    if (value.type == GEM_REFERENCE) {
        push_for_attempt(L, OWN_TABLE_PARAMS);
        copy_push_noting(L, -2, lua_gettop(L));
        lua_replace(L, -3);
        lua_pop(L, 1);
    }
    return 1;
}

gem_request *request_at(lua_State *L, int index)
{
    bool is_request = lua_type(L, index) == LUA_TUSERDATA &&
                      (luaL_testudata(L, index, REQUEST) != NULL || luaL_testudata(L, index, PARAMS) != NULL);

    return is_request ? running(L) : NULL;
}

bool request_gave(lua_State *L, int index)
{
    int top = lua_gettop(L);
    bool gave = false;

    if (lua_istable(L, index) && own_push(L, OWN_TABLE_PARAMS) == LUA_TTABLE) {
        lua_pushvalue(L, index);
        gave = lua_rawget(L, -2) != LUA_TNIL;
    }
    lua_settop(L, top);
    return gave;
}

/* Pushes a parameter, and may leave other values under it. A table is made once, so changes to it last. */
static int push_param(lua_State *L, const char *name)
{
    gem_request *request = running(L);

    if (own_push(L, OWN_TABLE_PARAMS) == LUA_TTABLE && lua_getfield(L, -1, name) != LUA_TNIL)
        return 1;
    return_plain(L, gem_param_value(request, name));
    if (lua_istable(L, -1)) {
        push_for_attempt(L, OWN_TABLE_PARAMS);
        lua_pushvalue(L, -2);
        lua_setfield(L, -2, name);
        lua_pop(L, 1);
    }
    return 1;
}

static int get_param(lua_State *L)
{
    size_t size = 0;
    const char *name = lua_type(L, 2) == LUA_TSTRING ? lua_tolstring(L, 2, &size) : NULL;

    return name != NULL && strlen(name) == size ? push_param(L, name) : return_text(L, NULL);
}

static int next_param(lua_State *L)
{
    lua_Integer number = lua_tointeger(L, lua_upvalueindex(2)) + 1;

    if (lua_rawgeti(L, lua_upvalueindex(1), number) == LUA_TNIL)
        return 1;
    lua_pushinteger(L, number);
    lua_replace(L, lua_upvalueindex(2));
    lua_pushvalue(L, -1);
    lua_gettable(L, 1);
    return 2;
}

static int list_params(lua_State *L)
{
    return_plain(L, gem_reference(gem_param_names(running(L))));
    lua_pushinteger(L, 0);
    lua_pushcclosure(L, next_param, 2);
    lua_pushvalue(L, 1);
    return 2;
}

bool request_is_at(lua_State *L, int index)
{
    return luaL_testudata(L, index, REQUEST) != NULL || luaL_testudata(L, index, PARAMS) != NULL;
}

int request_expand_params(lua_State *L)
{
    if (lua_type(L, -1) != LUA_TUSERDATA || luaL_testudata(L, -1, PARAMS) == NULL)
        return lua_type(L, -1);
    luaL_checkstack(L, LUA_MINSTACK, NULL);
    lua_newtable(L);

    int table = lua_gettop(L);
    for (gem_cursor *each = gem_scan(gem_param_names(running(L))); gem_next(each); lua_settop(L, table)) {
        push_param(L, gem_as_string(gem_cursor_value(each)));
        lua_setfield(L, table, gem_as_string(gem_cursor_value(each)));
    }
    lua_remove(L, -2);
    return LUA_TTABLE;
}

/* Whether the parameter is missing and a default was given, which is then on top. It may be of any type. */
static bool takes_default(lua_State *L, bool empty_is_missing)
{
    gem_request *request = request_of(L);
    const char *name = text_at(L, 2);

    if (lua_isnone(L, 3))
        return false;
    lua_settop(L, 3);

    const char *text = gem_param(request, name);
    return text == NULL || (empty_is_missing && text[0] == '\0');
}

static int param_string(lua_State *L)
{
    return takes_default(L, false) ? 1 : return_text(L, gem_param_string(running(L), lua_tostring(L, 2)));
}

static int param_int(lua_State *L)
{
    return takes_default(L, true) ? 1 : return_integer(L, gem_param_int(running(L), lua_tostring(L, 2)));
}

static int param_number(lua_State *L)
{
    return takes_default(L, true)
               ? 1
               : value_push(L, gem_double(gem_param_double(running(L), lua_tostring(L, 2))));
}

static int param_bool(lua_State *L)
{
    return takes_default(L, true) ? 1 : return_flag(L, gem_param_bool(running(L), lua_tostring(L, 2)));
}

static int param_list(lua_State *L)
{
    return return_plain(L, gem_reference(gem_param_array(request_of(L), text_at(L, 2))));
}

static int param_upload(lua_State *L)
{
    return return_plain(L, gem_reference(gem_param_upload(request_of(L), text_at(L, 2))));
}

static int body_as_json(lua_State *L)
{
    return return_plain(L, gem_request_json(request_of(L)));
}

static int header(lua_State *L)
{
    return return_text(L, gem_request_header(request_of(L), text_at(L, 2)));
}

static int cookie(lua_State *L)
{
    return return_text(L, gem_cookie(request_of(L), text_at(L, 2)));
}

static int find_session(lua_State *L)
{
    return proxy_push(L, gem_find_web_session(request_of(L)));
}

static int log_in(lua_State *L)
{
    /* With no argument it renews the session for the same user, which a missing value must not do. */
    luaL_argexpected(L, !lua_isnil(L, 2), 2, "a user's name");
    return proxy_push(L, gem_renew_web_session(request_of(L), text_or(L, 2, NULL)));
}

static int log_out(lua_State *L)
{
    gem_end_web_session(request_of(L));
    return 0;
}

static int csrf_token(lua_State *L)
{
    return return_text(L, gem_csrf_token(request_of(L)));
}

static int log_out_everywhere(lua_State *L)
{
    return return_integer(L, gem_end_web_sessions_of(text_at(L, 1)));
}

static void push_metatable(lua_State *L, const char *name, const luaL_Reg *metamethods)
{
    luaL_newmetatable(L, name);
    vm_add_functions(L, metamethods);
}

static void push_members(lua_State *L)
{
    static const luaL_Reg methods[] = {{"string", param_string},   {"int", param_int},
                                       {"number", param_number},   {"bool", param_bool},
                                       {"list", param_list},       {"upload", param_upload},
                                       {"json", body_as_json},     {"header", header},
                                       {"cookie", cookie},         {"find_session", find_session},
                                       {"log_in", log_in},         {"log_out", log_out},
                                       {"csrf_token", csrf_token}, {0}};

    lua_newtable(L);
    vm_add_functions(L, methods);
    vm_add_functions(L, reply_methods);
    for (int i = 0; i < PROPERTY_COUNT; i++)
        field_set_integer(L, properties[i], i);
}

void request_open(lua_State *L)
{
    static const luaL_Reg functions[] = {
        {"refuse", reply_refuse}, {"log_out_everywhere", log_out_everywhere}, {0}};
    static const luaL_Reg of_request[] = {{"__newindex", set_field}, {0}};
    static const luaL_Reg of_params[] = {{"__index", get_param}, {"__pairs", list_params}, {0}};

    vm_add_functions(L, functions);
    push_metatable(L, REQUEST, of_request);
    push_members(L);
    lua_pushcclosure(L, get_field, 1);
    lua_setfield(L, -2, "__index");
    push_metatable(L, PARAMS, of_params);
    lua_pop(L, 2);
}

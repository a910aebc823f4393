/* The HTTP and SMTP clients. */
#include "fcgi-worker/lua/arguments.h"
#include "fcgi-worker/lua/proxy.h"

static int http(lua_State *L)
{
    gem_http_options options = {.url = text_at(L, 1)};

    lua_settop(L, 2);
    options_check(L, 2,
                  GEM_LIST("method", "headers", "body", "user", "password", "ca_file", "timeout_ms",
                           "body_limit", "redirects", "must_succeed"));
    options.method = option_text(L, 2, "method");
    options.headers = option_pairs(L, 2, "headers");
    if (option_push(L, 2, "body") == LUA_TTABLE)
        return luaL_error(L, "the option body must be a string: see gem.json.encode");
    options.body = lua_isnil(L, -1) ? gem_nil() : string_at(L, -1);
    options.user = option_text(L, 2, "user");
    options.password = option_text(L, 2, "password");
    options.ca_file = option_text(L, 2, "ca_file");
    options.timeout_ms = option_integer(L, 2, "timeout_ms", 0);
    options.body_limit = option_integer(L, 2, "body_limit", 0);
    options.redirects = option_integer(L, 2, "redirects", 0);

    bool must_succeed = option_flag(L, 2, "must_succeed");
    const gem_http_response *response = gem_http_with(&options, sizeof options);
    if (must_succeed)
        gem_http_ok(response);
    lua_createtable(L, 0, 3);
    field_set_integer(L, "status", gem_http_status(response));
    value_push(L, gem_http_body(response));
    lua_setfield(L, -2, "body");
    fields_set_headers(L, gem_http_headers(response));
    return 1;
}

static int mail(lua_State *L)
{
    gem_mail_options options = {.server = text_at(L, 1)};

    luaL_checktype(L, 2, LUA_TTABLE);
    options_check(L, 2,
                  GEM_LIST("from", "from_name", "to", "cc", "bcc", "reply_to", "subject", "text", "html",
                           "headers", "user", "password", "ca_file", "timeout_ms", "no_tls"));
    options.from = option_text(L, 2, "from");
    options.from_name = option_text(L, 2, "from_name");
    options.to = option_list(L, 2, "to");
    options.cc = option_list(L, 2, "cc");
    options.bcc = option_list(L, 2, "bcc");
    options.reply_to = option_text(L, 2, "reply_to");
    options.subject = option_text(L, 2, "subject");
    options.text = option_text(L, 2, "text");
    options.html = option_text(L, 2, "html");
    options.headers = option_pairs(L, 2, "headers");
    options.user = option_text(L, 2, "user");
    options.password = option_text(L, 2, "password");
    options.ca_file = option_text(L, 2, "ca_file");
    options.timeout_ms = option_integer(L, 2, "timeout_ms", 0);
    options.no_tls = option_flag(L, 2, "no_tls");
    gem_mail_with(&options, sizeof options);
    return 0;
}

static int is_mail_address(lua_State *L)
{
    size_t size;
    const char *address = luaL_checklstring(L, 1, &size);

    return return_flag(L, strlen(address) == size && gem_is_mail_address(address));
}

static int url_escape(lua_State *L)
{
    need_only_space(L);
    return return_text(L, gem_url_escape_with(string_at(L, 1)));
}

void clients_open(lua_State *L)
{
    static const luaL_Reg functions[] = {{"http", http},
                                         {"mail", mail},
                                         {"is_mail_address", is_mail_address},
                                         {"url_escape", url_escape},
                                         {0}};

    vm_add_functions(L, functions);
}

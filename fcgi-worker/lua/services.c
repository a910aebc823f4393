/* The object log, settings, the clock, templates as strings, secrets, and the control of servers. */
#include "fcgi-worker/lua/arguments.h"
#include "fcgi-worker/lua/json.h"
#include "fcgi-worker/lua/proxy.h"
#include "fcgi-worker/lua/store.h"

static gem_priority priority_at(lua_State *L, int index)
{
    const char *names[GEM_LOG_FATAL + 2] = {0};

    for (gem_priority priority = GEM_LOG_TRACE; priority <= GEM_LOG_FATAL; priority++)
        names[priority] = gem_priority_name(priority);
    return (gem_priority)luaL_checkoption(L, index, NULL, names);
}

/* Outside a transaction a table cannot become objects, so there it is logged as JSON. */
static gem_value value_to_log(lua_State *L, int index)
{
    if (!lua_istable(L, index) || proxy_object(L, index) != NULL || BINDING.can_use_objects())
        return value_at(L, index);
    lua_pushvalue(L, index);

    struct slice text = json_write(L, lua_gettop(L));
    return gem_string_sized((const char *)text.data, text.size);
}

static int add_to_log(lua_State *L)
{
    gem_priority priority = priority_at(L, 1);

    luaL_checkany(L, 2);
    lua_settop(L, 4);

    const char *tag = text_or(L, 4, NULL);
    const char *label = vm_to_text(L, 2);
    gem_log_object_with(priority, tag, value_to_log(L, 3), "%s", label);
    return 0;
}

static int flush_log(lua_State *L)
{
    (void)L;
    gem_log_flush();
    return 0;
}

static int return_entry(lua_State *L, gem_log_entry *(*find)(void *owner, int64_t id), lua_Integer id)
{
    gem_log_entry *entry = find(gem_context(), id);

    if (entry == NULL)
        return return_text(L, NULL);

    const char *text = gem_log_json(entry);
    json_read(L, text, strlen(text));
    proxy_push(L, gem_log_attached(entry));
    lua_setfield(L, -2, "attached");
    talloc_free(entry);
    return 1;
}

static int find_entry(lua_State *L)
{
    return return_entry(L, gem_log_find, luaL_checkinteger(L, 1));
}

static int entry_after(lua_State *L)
{
    return return_entry(L, gem_log_after, luaL_optinteger(L, 1, 0));
}

static int entry_before(lua_State *L)
{
    return return_entry(L, gem_log_before, luaL_optinteger(L, 1, INT64_MAX));
}

static int remove_entry(lua_State *L)
{
    return return_flag(L, gem_log_remove(luaL_checkinteger(L, 1)));
}

static int setting(lua_State *L)
{
    const char *value = gem_setting(text_at(L, 1), NULL);

    lua_settop(L, 2);
    return value != NULL ? return_text(L, value) : 1;
}

static int now_ms(lua_State *L)
{
    return return_integer(L, gem_now_ms());
}

static int render(lua_State *L)
{
    const char *name = text_at(L, 1);

    lua_settop(L, 2);
    return value_push(L, gem_render_with(name, value_at(L, 2)));
}

static int hash_password(lua_State *L)
{
    need_only_space(L);
    return return_text(L, gem_hash_password(text_at(L, 1)));
}

static int verify_password(lua_State *L)
{
    return return_flag(L, gem_verify_password(text_or(L, 1, NULL), text_at(L, 2)));
}

static int random_token(lua_State *L)
{
    need_only_space(L);
    return return_text(L, gem_random_token());
}

static int random_bytes(lua_State *L)
{
    lua_Integer size = luaL_checkinteger(L, 1);
    luaL_Buffer bytes;

    luaL_argcheck(L, size >= 0, 1, "it is negative");
    gem_random_bytes(luaL_buffinitsize(L, &bytes, (size_t)size), (size_t)size);
    luaL_pushresultsize(&bytes, (size_t)size);
    return 1;
}

static int hmac(lua_State *L)
{
    need_only_space(L);
    return value_push(L, gem_hmac_with(string_at(L, 1), string_at(L, 2)));
}

static int hex(lua_State *L)
{
    need_only_space(L);
    return return_text(L, gem_hex_with(string_at(L, 1)));
}

static int base64(lua_State *L)
{
    need_only_space(L);
    return return_text(L, gem_base64_with(string_at(L, 1)));
}

static int secrets_equal(lua_State *L)
{
    return return_flag(L, !lua_isnoneornil(L, 1) && !lua_isnoneornil(L, 2) &&
                              gem_secrets_equal_with(string_at(L, 1), string_at(L, 2)));
}

static int control(lua_State *L, void (*command)(const char *home, const char *name, const char *port))
{
    command(NULL, text_or(L, 1, NULL), text_or(L, 2, NULL));
    return 0;
}

static int start_server(lua_State *L)
{
    return control(L, gem_start_server);
}

static int stop_server(lua_State *L)
{
    return control(L, gem_stop_server);
}

static int restart_server(lua_State *L)
{
    return control(L, gem_restart_server);
}

void services_open(lua_State *L)
{
    static const luaL_Reg functions[] = {{"log", add_to_log},
                                         {"log_flush", flush_log},
                                         {"log_find", find_entry},
                                         {"log_after", entry_after},
                                         {"log_before", entry_before},
                                         {"log_remove", remove_entry},
                                         {"setting", setting},
                                         {"now_ms", now_ms},
                                         {"render", render},
                                         {"hash_password", hash_password},
                                         {"verify_password", verify_password},
                                         {"random_token", random_token},
                                         {"random_bytes", random_bytes},
                                         {"hmac", hmac},
                                         {"hex", hex},
                                         {"base64", base64},
                                         {"secrets_equal", secrets_equal},
                                         {"start_server", start_server},
                                         {"stop_server", stop_server},
                                         {"restart_server", restart_server},
                                         {0}};

    vm_add_functions(L, functions);
}

/* The command console: serves the application in console/ on loopback, with a new token, until Ctrl-C. */
#include <arpa/inet.h>
#include <sodium.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/process.h"
#include "control/base/text.h"
#include "control/config/lua_files.h"
#include "control/monitor/commands.h"
#include "control/nginx/private.h"
#include "control/supervisor/gems.h"
#include "db/core/log.h"

enum {
    TOKEN_BYTES = 24
};

static bool is_loopback(const char *host)
{
    struct in_addr four;
    struct in6_addr six;

    if (inet_pton(AF_INET, host, &four) == 1)
        return ntohl(four.s_addr) >> IN_CLASSA_NSHIFT == IN_LOOPBACKNET;
    return inet_pton(AF_INET6, host, &six) == 1 && IN6_IS_ADDR_LOOPBACK(&six);
}

/* It is installed beside the gem's program. In a build tree, libtool has it. */
static const char *find_module(TALLOC_CTX *owner)
{
    static const char *const places[] = {"console.so", "console/.libs/console.so"};
    const char *gem = process_find(owner, "gempool-gem");

    if (gem == NULL)
        return NULL;
    for (size_t i = 0; i < COUNT_OF(places); i++) {
        const char *path = text_format(owner, "%.*s%s", (int)(path_base(gem) - gem), gem, places[i]);
        if (access(path, R_OK) == 0)
            return path;
    }
    failure_set("cannot find console.so beside %s", gem);
    return NULL;
}

static const char *new_token(TALLOC_CTX *owner)
{
    uint8_t bytes[TOKEN_BYTES];
    char text[2 * TOKEN_BYTES + 1];

    randombytes_buf(bytes, sizeof bytes);
    return text_copy(owner, sodium_bin2hex(text, sizeof text, bytes, sizeof bytes));
}

/* Each console has other ports, so its text logs would pile up. What went wrong is in the object log. */
static void remove_logs(const struct server *server, const char *home)
{
    for (char **port = server->gems; *port != NULL; port++)
        unlink(text_format(server->gems, "%s/log/" CONSOLE_SERVER "-%s.log", home, *port));
}

/* Whether to count positions from 1, as Lua does. A home with no servers was filled by the Lua shell. */
static bool is_in_lua(TALLOC_CTX *owner, const char *home)
{
    char **names = registry_names(owner, home);
    bool any_in_c = false;

    for (char **name = names; name != NULL && *name != NULL; name++) {
        const struct server *server =
            text_equal(*name, CONSOLE_SERVER) ? NULL : registry_load(owner, home, *name);
        if (server != NULL && is_lua_file(json_text(server->settings, "app")))
            return true;
        any_in_c |= server != NULL;
    }
    return !any_in_c;
}

static bool serve(struct invocation *invocation, struct private_nginx *nginx, const char *module)
{
    const char *token = new_token(invocation);
    /* A single stored value may be nearly 200 MB, and is handed over whole even to show its start. */
    json_t *settings = json_owned(
        invocation,
        must(json_pack("{ss ss ss ss ss ss ss ss ss ss}", "app", module, "application", CONSOLE_SERVER,
                       "ports", private_nginx_gem_ports(nginx), "web-servers", "127.0.0.1", "maintenance",
                       "no", "cache-size", "16M", "temp-space", "1G", "app.token", token, "app.home",
                       nginx->home, "app.language", is_in_lua(invocation, nginx->home) ? "lua" : "c")));
    const struct server *server = registry_update(invocation, nginx->home, CONSOLE_SERVER, settings);

    nginx->transient = true;
    if (server == NULL ||
        !private_nginx_serve(
            nginx, server,
            text_format(invocation,
                        "The console is at %s/#token=%s\n"
                        "Whoever has that address can read all the data in %s. Ctrl-C closes it.",
                        nginx->url, token, nginx->home)))
        return false;
    remove_logs(server, nginx->home);
    return true;
}

enum status command_console(struct invocation *invocation)
{
    const char *home = invocation->home;
    const char *address = option(invocation, "listen");
    struct endpoint listen;
    bool active;

    if (!endpoint_parse(invocation, address != NULL ? address : "0", &listen))
        return STATUS_USAGE;
    if (!is_loopback(listen.host)) {
        failure_set("the console listens only on loopback, not on %s: from another machine, forward a port "
                    "with ssh -L",
                    listen.host);
        return STATUS_USAGE;
    }
    if (access(text_format(invocation, "%s/data", home), F_OK) != 0)
        return status_of(FAIL("there is no repository in %s", home));
    if (sodium_init() < 0)
        return status_of(FAIL("libsodium cannot start"));
    if (!gems_active(invocation, home, CONSOLE_SERVER, &active))
        return STATUS_FAILED;
    if (active)
        return status_of(FAIL(
            "a console is already open for %s: close it, or run `gempool stop " CONSOLE_SERVER "`", home));

    const char *module = find_module(invocation);
    struct private_nginx *nginx =
        module != NULL ? private_nginx_new(invocation, home, CONSOLE_SERVER, listen) : NULL;
    return status_of(nginx != NULL && serve(invocation, nginx, module));
}

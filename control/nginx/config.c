/* Fills in the templates of nginx/. */
#include "control/nginx/config.h"

#include <arpa/inet.h>
#include <assert.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/text.h"
#include "control/config/listener.h"
#include "control/config/settings.h"
#include "control/config/sockets.h"
#include "control/nginx/workers.h"
#include "db/core/buffer.h"
#include "db/core/log.h"

enum {
    DEFAULT_PORT = 8080,
    CONNECTIONS = 4096,
    /* So that the gem's own answer to a timeout reaches the client, and not nginx's. */
    TIMEOUT_MARGIN_MS = 10000
};

bool nginx_is_host(const char *host)
{
    struct in6_addr address;

    if (strchr(host, ':') != NULL)
        return inet_pton(AF_INET6, host, &address) == 1;
    if (host[strspn(host, "0123456789.")] == '\0')
        return inet_pton(AF_INET, host, &address) == 1;
    return host[strspn(host, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_")] == '\0';
}

bool endpoint_parse(TALLOC_CTX *owner, const char *text, struct endpoint *endpoint)
{
    *endpoint = (struct endpoint){"127.0.0.1", DEFAULT_PORT};
    if (text == NULL)
        return true;
    char *host = text_format(owner, "%s", text);
    char *colon = strrchr(host, ':');
    const char *port = colon != NULL ? colon + 1 : host;
    bool bracketed = colon != NULL && host[0] == '[' && colon[-1] == ']';

    if (colon != NULL) {
        colon[bracketed ? -1 : 0] = '\0';
        if (text_equal(host, "*"))
            endpoint->host = "0.0.0.0";
        else if (!text_equal(host, "localhost"))
            endpoint->host = bracketed ? host + 1 : host;
    }
    long number = port[0] != '\0' && port[strspn(port, "0123456789")] == '\0' ? strtol(port, NULL, 10) : -1;
    if (number < 0 || number > UINT16_MAX || !nginx_is_host(endpoint->host) ||
        bracketed != (strchr(endpoint->host, ':') != NULL))
        return FAIL(
            "bad address \"%s\": expected ADDR:PORT, such as 127.0.0.1:8080, 0.0.0.0:80 or [::1]:8080", text);
    endpoint->port = (int)number;
    return true;
}

char *endpoint_text(TALLOC_CTX *owner, struct endpoint endpoint)
{
    return text_format(owner, strchr(endpoint.host, ':') != NULL ? "[%s]:%d" : "%s:%d", endpoint.host,
                       endpoint.port);
}

/* Replaces each {{name}}. The further lines of a value are indented like the line that it lands on. */
static const char *fill(TALLOC_CTX *owner, const char *template, const json_t *values)
{
    struct buffer text = {.owner = owner};
    const char *line = template;

    for (const char *at = template; *at != '\0'; at++) {
        const char *end = text_starts(at, "{{") ? strstr(at, "}}") : NULL;
        if (end == NULL) {
            buffer_add(&text, at, 1);
            line = *at == '\n' ? at + 1 : line;
            continue;
        }
        const char *value = json_text(values, must(talloc_strndup(owner, at + 2, (size_t)(end - at - 2))));
        assert(value != NULL);
        for (; *value != '\0' && !text_equal(value, "\n"); value++) {
            buffer_add(&text, value, 1);
            if (value[0] == '\n' && value[1] != '\n')
                buffer_add(&text, line, strspn(line, " "));
        }
        at = end + 1;
    }
    buffer_add_byte(&text, '\0');
    return (const char *)text.data;
}

static void set(json_t *values, const char *name, const char *value)
{
    json_object_set_new(values, name, json_string_nocheck(value));
}

/* FNV-1a. */
static uint32_t hash_of(const char *text)
{
    uint32_t hash = 2166136261U;

    for (; *text != '\0'; text++)
        hash = (hash ^ (uint8_t)*text) * 16777619U;
    return hash;
}

/* Part of the upstream's name, since one nginx may serve two homes that have servers of the same name. */
static uint32_t hash_of_home(const char *home)
{
    char real[PATH_MAX];

    return hash_of(realpath(home, real) != NULL ? real : home);
}

/* Sets what a location needs for the setting trusted-proxies, and returns what goes beside the upstream. */
static const char *fill_proxies(TALLOC_CTX *owner, json_t *values, const json_t *settings)
{
    char *list = text_copy(owner, json_text(settings, "trusted-proxies"));
    /* Not the id itself: a variable's name must be short, and have no dash. */
    const char *variable = text_format(owner, "$gempool_%08" PRIx32, hash_of(json_text(values, "id")));
    const char *real_ip = "real_ip_header X-Forwarded-For;\nreal_ip_recursive on;\n";
    const char *networks = "";

    set(values, "real-ip", "# Behind another proxy, see the setting trusted-proxies.");
    set(values, "https", "$https");
    if (list[0] == '\0')
        return "";
    while (list != NULL) {
        const char *network = strsep(&list, ",");
        networks = text_format(owner, "%s%s yes;\n", networks, network);
        real_ip = text_format(owner, "%sset_real_ip_from %s;\n", real_ip, network);
    }
    set(values, "variable", variable);
    set(values, "networks", networks);
    set(values, "real-ip", real_ip);
    set(values, "https", text_format(owner, "%s_https", variable));
    return text_format(owner, "\n%s", fill(owner, template_proxies, values));
}

static const char *list_gems(TALLOC_CTX *owner, const struct server *server, const char *host,
                             const char *options)
{
    const char *servers = "";

    for (char **port = server->gems; *port != NULL; port++) {
        const char *path = socket_path(owner, server, *port);
        const char *address =
            path != NULL ? text_format(owner, "unix:%s", path)
                         : endpoint_text(owner, (struct endpoint){host, (int)strtol(*port, NULL, 10)});
        servers = text_format(owner, "%sserver %s %s;\n", servers, address, options);
    }
    return servers;
}

/* How long nginx waits for a gem, in seconds. */
static int64_t timeout_of(const json_t *settings)
{
    return (settings_longest_timeout(settings) + TIMEOUT_MARGIN_MS + 999) / 1000;
}

/* Long enough for the last retry to start, though each try before it took the whole timeout. */
static void set_retry_window(TALLOC_CTX *owner, json_t *values, const struct server *server, int retries)
{
    set(values, "retry-seconds",
        text_format(owner, "%" PRId64, retries * timeout_of(server->settings) + TIMEOUT_MARGIN_MS / 1000));
}

static void set_one_host(TALLOC_CTX *owner, json_t *values, const struct server *server, const char *host)
{
    set(values, "servers",
        text_format(owner,
                    "# A dead gem's port stays open and the gem is replaced, so none is ever set aside.\n%s",
                    list_gems(owner, server, host, "max_fails=0")));
    set(values, "retries",
        "# Only once more, so that a request that crashes a gem does not crash them all.\n"
        "fastcgi_next_upstream error;\nfastcgi_next_upstream_tries 2;");
    set_retry_window(owner, values, server, 1);
}

static void set_hosts(TALLOC_CTX *owner, json_t *values, const struct server *server, const json_t *hosts)
{
    const char *servers =
        "# A host that has gone is set aside. If crashes set every gem aside, the backups reach them.\n";
    int gems = 0;

    for (size_t i = 0; i < 2 * json_array_size(hosts); i++)
        servers = text_format(
            owner, "%s%s", servers,
            list_gems(owner, server, json_string_value(json_array_get(hosts, i % json_array_size(hosts))),
                      i < json_array_size(hosts) ? "max_fails=1 fail_timeout=5s" : "max_fails=0 backup"));
    while (server->gems[gems] != NULL)
        gems++;
    set(values, "servers", servers);
    set(values, "retries",
        text_format(
            owner,
            "# Enough to get past one host, and too few for a request that crashes gems to crash them all.\n"
            "fastcgi_next_upstream error timeout;\nfastcgi_next_upstream_tries %d;\nfastcgi_connect_timeout "
            "2s;\n# A host that was frozen must not run a request that another has long since answered.\n"
            "fastcgi_param REQUEST_SENT $msec;",
            gems + 1));
    set_retry_window(owner, values, server, gems);
}

static const char *fill_upstream(TALLOC_CTX *owner, json_t *values, const struct server *server,
                                 const json_t *hosts)
{
    if (json_array_size(hosts) > 1)
        set_hosts(owner, values, server, hosts);
    else
        set_one_host(owner, values, server,
                     hosts != NULL ? json_string_value(json_array_get(hosts, 0))
                                   : listener_reachable(json_text(server->settings, "bind")));
    return text_format(owner, "%s%s", fill(owner, template_upstream, values),
                       fill_proxies(owner, values, server->settings));
}

/* A folder's path, to go between double quotes. refused is "" or one character that it may not have. */
static const char *quote(TALLOC_CTX *owner, const char *folder, const char *refused)
{
    struct buffer quoted = {.owner = owner};

    for (const char *at = folder; *at != '\0'; at++) {
        if ((unsigned char)*at < ' ' || strchr(refused, *at) != NULL) {
            failure_set("nginx cannot use the folder %s: its path has a %s",
                        text_printable(owner, folder, strlen(folder)),
                        (unsigned char)*at < ' ' ? "control character" : refused);
            return NULL;
        }
        if (*at == '"' || *at == '\\')
            buffer_add_byte(&quoted, '\\');
        buffer_add(&quoted, at, 1);
    }
    buffer_add_byte(&quoted, '\0');
    return (const char *)quoted.data;
}

static bool set_static(TALLOC_CTX *owner, json_t *values, const char *folder, const struct nginx_plan *plan)
{
    /* In an alias, $ begins a variable, and has no escape. */
    const char *quoted = quote(owner, folder, "$");
    struct stat status;

    if (quoted == NULL)
        return false;
    /* Only a standalone nginx is known to run on this machine, so only then is the folder checked. */
    if (folder[0] != '\0' && plan->form == NGINX_STANDALONE &&
        (stat(folder, &status) != 0 || !S_ISDIR(status.st_mode)))
        return FAIL("the setting static names %s, which is not a folder", folder);
    set(values, "static", quoted);
    return true;
}

static const char *fill_locations(TALLOC_CTX *owner, json_t *values, const json_t *settings)
{
    const char *prefix = json_text(settings, "prefix");

    set(values, "body-limit", text_format(owner, "%" PRId64, json_number(settings, "body-limit")));
    set(values, "timeout", text_format(owner, "%" PRId64 "s", timeout_of(settings)));
    /* At the top, ^~ would switch off every regular expression location in the user's own server block. */
    set(values, "match", prefix[0] != '\0' ? text_format(owner, "^~ %s/", prefix) : "/");
    const char *locations = fill(owner, template_location, values);
    if (prefix[0] != '\0') {
        set(values, "match", text_format(owner, "= %s", prefix));
        locations = text_format(owner, "%s\n%s", locations, fill(owner, template_location, values));
    }
    set(values, "prefix", prefix);
    if (json_text(values, "static")[0] != '\0')
        locations = text_format(owner, "%s\n%s", locations, fill(owner, template_static, values));
    set(values, "locations", locations);
    return fill(owner, template_locations, values);
}

/* Sets what the workers need, which may include another path to the static folder. */
static bool set_workers(TALLOC_CTX *owner, json_t *values, const struct server *server,
                        const struct nginx_plan *plan)
{
    struct nginx_workers workers;

    if (quote(owner, plan->folder, "") == NULL || !folder_make(plan->folder, 0755) ||
        !nginx_workers_plan(owner, server, plan, &workers))
        return false;

    const char *quoted = quote(owner, workers.static_folder, "$");
    if (quoted == NULL)
        return false;
    set(values, "static", quoted);
    set(values, "folder", quote(owner, plan->folder, ""));
    set(values, "temporary", quote(owner, workers.temporary, ""));
    set(values, "user", workers.user_line);
    return true;
}

static const char *fill_standalone(TALLOC_CTX *owner, json_t *values)
{
    struct rlimit limit = {.rlim_max = 1024};

    getrlimit(RLIMIT_NOFILE, &limit);
    /* Beyond its connections, a worker has temporary files open. */
    int files = limit.rlim_max < 2 * CONNECTIONS ? (int)limit.rlim_max : 2 * CONNECTIONS;
    set(values, "files", text_format(owner, "%d", files));
    set(values, "connections", text_format(owner, "%d", files < CONNECTIONS ? files : CONNECTIONS));
    return fill(owner, template_standalone, values);
}

const char *nginx_config(TALLOC_CTX *owner, const char *home, const struct server *server,
                         const struct nginx_plan *plan)
{
    json_t *values = json_owned(owner, json_object());

    if (!server->has_ports) {
        failure_set("%s has resources and no ports, so nginx has nothing to reach", server->name);
        return NULL;
    }
    if (plan->upstream_hosts != NULL && sockets_folder(json_text(server->settings, "bind")) != NULL) {
        failure_set("%s listens on unix sockets, which no other host can reach", server->name);
        return NULL;
    }
    if (!set_static(owner, values, json_text(server->settings, "static"), plan) ||
        (plan->form == NGINX_STANDALONE && !set_workers(owner, values, server, plan)))
        return NULL;
    set(values, "name", server->name);
    set(values, "id", text_format(owner, "gempool_%s_%08" PRIx32, server->name, hash_of_home(home)));
    set(values, "listen", endpoint_text(owner, plan->listen));
    set(values, "upstream", fill_upstream(owner, values, server, plan->upstream_hosts));
    set(values, "locations", fill_locations(owner, values, server->settings));
    set(values, "site", fill(owner, template_site, values));
    if (plan->form == NGINX_STANDALONE)
        return fill_standalone(owner, values);
    if (plan->form == NGINX_SITE)
        return json_text(values, "site");
    return json_text(values, plan->form == NGINX_UPSTREAM ? "upstream" : "locations");
}

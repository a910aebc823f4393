/* The table of settings, and the reading of a file of them. */
#include "control/config/settings.h"

#include <string.h>

#include "control/base/files.h"
#include "control/base/text.h"
#include "control/config/setting_values.h"
#include "db/core/log.h"
#include "db/core/spelling.h"
#include "db/core/value.h"

enum {
    APP_VALUE_LIMIT = 1 << 20
};

static const struct setting table[] = {
    {"app", SCOPE_SERVER, parse_text, "", NULL, NULL, "the application's file"},
    {"ports", SCOPE_SERVER, parse_ports, "", NULL, NULL, "a gem for each: 9001,9002 or 9001-9004"},
    {"resources", SCOPE_SERVER, parse_resources, "", NULL, NULL, "names of gems without a port: a,b"},
    {"bind", SCOPE_SERVER, parse_address, "127.0.0.1", NULL, NULL,
     "the address that the ports are on, or unix:FOLDER for sockets in their place"},
    {"socket-group", SCOPE_SERVER, parse_account, "", NULL, NULL,
     "the only group that may connect to those sockets"},
    {"web-servers", SCOPE_SERVER, parse_networks, "", NULL, NULL,
     "the only addresses that may connect to the ports, if not $FCGI_WEB_SERVER_ADDRS"},
    {"web-server-users", SCOPE_SERVER, parse_accounts, "www-data,nginx,apache,http,caddy,lighttpd", NULL,
     NULL, "who on this host may connect to the gems, besides root and the home's user; * for anyone"},
    {"prefix", SCOPE_SERVER, parse_prefix, "", NULL, NULL, "the path that the application is mounted under"},
    {"application", SCOPE_SERVER, parse_text, "", NULL, NULL, "the name that migrations are recorded under"},
    {"share-home", SCOPE_SERVER, parse_switch, "no", NULL, NULL,
     "whether the application may start on another's data"},
    {"cookie-suffix", SCOPE_SERVER, parse_text, "", NULL, NULL, "ends the name of the web session's cookie"},
    {"request-timeout", SCOPE_SERVER, parse_duration, "30s", "1ms", "24h",
     "how long a request may wait and run"},
    {"longest-route-timeout", SCOPE_SERVER, parse_duration, "0", "0", "24h",
     "the longest timeout of any route, if that is more than request-timeout"},
    {"slow-request", SCOPE_SERVER, parse_duration, "0", "0", "24h",
     "how long a handler runs before its stack is saved; 0 for never"},
    {"recycle-after", SCOPE_SERVER, parse_count, "0", "0", "1000000000000",
     "requests after which a gem is replaced; 0 for never"},
    {"start-timeout", SCOPE_SERVER, parse_duration, "300s", "1ms", "168h",
     "how long a gem may take to start, migrations included"},
    {"stop-timeout", SCOPE_SERVER, parse_duration, "40s", "1ms", "24h",
     "how long a gem may take to stop before it is killed"},
    {"body-limit", SCOPE_SERVER, parse_size, "1M", "1", "128M", "the largest request body"},
    {"max-connections", SCOPE_SERVER, parse_count, "1024", "1", "65536", "connections that a gem keeps open"},
    {"cache-size", SCOPE_SERVER, parse_size, "64M", "64K", "1024G",
     "each gem's copies of records too large for the page cache"},
    {"temp-space", SCOPE_SERVER, parse_size, "50M", "64K", "1024G",
     "each transaction's temporary object space"},
    {"total-temp-space", SCOPE_SERVER, parse_size, "256M", "64K", "1024G",
     "what a gem's requests may use together, before it holds new ones back"},
    {"temp-space-threshold", SCOPE_SERVER, parse_count, "75", "1", "100",
     "the percentage of it that signals AlmostOutOfMemory"},
    {"stack-depth", SCOPE_SERVER, parse_size, "1M", "64K", "64M",
     "how much stack a handler may use before AlmostOutOfStack"},
    {"transaction-mode", SCOPE_SERVER, parse_choice, "manual", "manual|automatic", NULL,
     "of a service loop's session: manual or automatic"},
    {"isolation", SCOPE_SERVER, parse_choice, "serializable", "serializable|snapshot", NULL,
     "of requests: serializable or snapshot"},
    {"shared-memory", SCOPE_SERVER, parse_switch, "yes", NULL, NULL,
     "whether gems learn of commits through shared memory"},
    {"task-threads", SCOPE_SERVER, parse_count, "128", "1", "4096", "tasks that a task gem runs at once"},
    {"task-timeout", SCOPE_SERVER, parse_duration, "0", "0", "168h",
     "how long a task may run; 0 for no limit"},
    {"maintenance", SCOPE_SERVER, parse_switch, "yes", NULL, NULL,
     "whether the server has a maintenance gem"},
    {"collect-interval", SCOPE_SERVER, parse_duration, "1h", "0", "8760h",
     "how often that gem collects garbage; 0 for never"},
    {"collect-hours", SCOPE_SERVER, parse_hours, "", NULL, NULL,
     "the local times between which it may start to: 02:00-05:00"},
    {"trusted-proxies", SCOPE_SERVER, parse_networks, "", NULL, NULL,
     "proxies in front of nginx: 10.0.0.0/8,::1"},
    {"templates", SCOPE_SERVER, parse_text, "", NULL, NULL, "the folder of templates, if not APP.templates"},
    {"static", SCOPE_SERVER, parse_text, "", NULL, NULL, "a folder of files that nginx serves itself"},
    {"web-session-idle", SCOPE_SERVER, parse_duration, "30m", "1s", "8760h",
     "how long a web session lasts without a request"},
    {"web-session-lifetime", SCOPE_SERVER, parse_duration, "8h", "1s", "8760h",
     "how long a web session lasts in all"},
    {"idempotency-lifetime", SCOPE_SERVER, parse_duration, "24h", "1s", "8760h",
     "how long the reply to an Idempotency-Key is kept"},
    {"password-guesses", SCOPE_SERVER, parse_count, "5", "0", "1000000",
     "wrong passwords that an address may try on an account at once; 0 for no limits"},
    {"stack-variables", SCOPE_SERVER, parse_switch, "yes", NULL, NULL,
     "whether gdb adds arguments and locals to saved stacks"},
    {"user", SCOPE_STONE, parse_account, "", NULL, NULL, "who every process runs as, when root starts them"},
    {"log-limit", SCOPE_STONE, parse_count, "10000", "1", "1000000000", "entries that the object log keeps"},
    {"log-age", SCOPE_STONE, parse_duration, "30d", "1s", "36500d", "how long it keeps them"},
    {"page-cache-size", SCOPE_STONE, parse_size, "0", "8K", "1024G",
     "the records that this host's gems share; 0 for a quarter of its memory"},
    {"store-cache-size", SCOPE_STONE, parse_size, "16M", "1M", "1024G", "Berkeley DB's cache"},
    {"disk-reserve", SCOPE_STONE, parse_size, "64M", "16M", "1024G",
     "the free space below which writes are refused"},
    {"log-archive", SCOPE_STONE, parse_text, "", NULL, NULL,
     "a folder to copy the log to, so that a restore can roll forward"},
    {"history-memory", SCOPE_STONE, parse_size, "64M", "64K", "1024G",
     "old versions that the stone keeps in memory"},
    {"history-limit", SCOPE_STONE, parse_size, "1G", "1M", "1024G",
     "old versions on disk that continuations and sessions' views may hold"},
    {"backlog-threshold", SCOPE_STONE, parse_count, "100000", "1", "1000000000",
     "commits that a view may fall behind before its session is signalled"},
    {"backlog-timeout", SCOPE_STONE, parse_duration, "60s", "1ms", "168h",
     "how long a session outside a transaction then has to move on"},
    {"retention", SCOPE_STONE, parse_duration, "0", "0", "87600h", "how far back in time sessions can look"},
    {"retention-limit", SCOPE_STONE, parse_size, "16G", "1M", "1024G",
     "old versions on disk that retention may hold"},
    {"continuation-lifetime", SCOPE_STONE, parse_duration, "8h", "1ms", "87600h",
     "how long a continuation transaction may stay open"},
    {"continuation-history", SCOPE_STONE, parse_count, "10000000", "1", "1000000000",
     "commits of history that one may hold"},
};

static const char *const scope_files[] = {[SCOPE_SERVER] = "servers/NAME.conf", [SCOPE_STONE] = "stone.conf"};

static const struct setting *find(const char *key, enum scope scope)
{
    const char *nearest = NULL;
    int best = 0;

    for (size_t i = 0; i < COUNT_OF(table); i++) {
        if (text_equal(key, table[i].name)) {
            if (table[i].scope == scope)
                return &table[i];
            failure_set("the setting %s belongs in the home's %s", key, scope_files[table[i].scope]);
            return NULL;
        }
        if (table[i].scope == scope && spelling_nearer(key, table[i].name, &best))
            nearest = table[i].name;
    }
    /* With its = left out, a line's key runs on into the value, which may be a secret. */
    int shown = (int)strspn(key, NAME_CHARACTERS ".");
    failure_set("unknown setting \"%.*s%s\"", shown, key, key[shown] != '\0' ? "..." : "");
    if (nearest != NULL)
        failure_set("%s: did you mean %s?", failure(), nearest);
    else
        failure_set("%s: `gempool help settings` lists them", failure());
    return NULL;
}

/* The meaning of one key and value, as a new reference. An application's own is its text. */
static json_t *parse_pair(const char *key, const char *value, enum scope scope)
{
    const struct setting *setting = NULL;

    if (scope != SCOPE_SERVER || !text_starts(key, "app.")) {
        if ((setting = find(key, scope)) == NULL)
            return NULL;
    } else if (text_equal(key, "app.") || key[strspn(key, NAME_CHARACTERS ".")] != '\0') {
        return REFUSE("expected app.KEY = VALUE, where KEY has only letters, digits and . - _");
    }
    if (value == NULL)
        return json_null();
    if (!utf8_valid(value, strlen(value)))
        return REFUSE("the value of %s is not UTF-8 text", key);
    if (setting == NULL)
        return json_string(value);

    char *text = text_copy(NULL, value);
    json_t *parsed = setting->parse(setting, text);
    talloc_free(text);
    return parsed != NULL ? parsed : REFUSE("bad value \"%.100s\" for %s: %s", value, key, failure());
}

int64_t settings_longest_timeout(const json_t *settings)
{
    int64_t usual = json_number(settings, "request-timeout");
    int64_t longest = json_number(settings, "longest-route-timeout");

    return longest > usual ? longest : usual;
}

bool setting_is_path(const char *key)
{
    return among(key, "app|templates|static");
}

bool setting_check(const char *key, const char *value)
{
    json_t *parsed = parse_pair(key, value, SCOPE_SERVER);
    bool valid = parsed != NULL;

    json_decref(parsed);
    return valid;
}

static json_t *refuse_line(const struct conf *conf, const struct conf_line *line)
{
    return line->number > 0 ? REFUSE("%s:%d: %s", conf->path, line->number, failure()) : NULL;
}

json_t *settings_read(TALLOC_CTX *owner, const struct conf *conf, enum scope scope)
{
    json_t *given = json_owned(owner, json_object());
    json_t *settings = json_owned(owner, json_object());

    for (const struct conf_line *line = conf->lines; line != NULL && line < conf->lines + conf->count;
         line++) {
        if (line->key == NULL)
            continue;
        json_t *value = json_owned(owner, parse_pair(line->key, line->value, scope));
        if (value == NULL)
            return refuse_line(conf, line);
        const json_t *earlier = json_object_get(given, line->key);
        if (earlier != NULL && !json_equal(earlier, value)) {
            const struct conf_line *first = conf->lines;
            while (!text_equal(first->key, line->key))
                first++;
            failure_set("%s already has another value, on line %d", line->key, first->number);
            return refuse_line(conf, line);
        }
        json_object_set(given, line->key, value);
    }
    for (const struct setting *setting = table; setting < table + COUNT_OF(table); setting++) {
        json_t *value = json_incref(json_object_get(given, setting->name));
        if (value == NULL && setting->scope == scope)
            value = must(parse_pair(setting->name, setting->fallback, scope));
        if (value != NULL)
            json_object_set_new(settings, setting->name, value);
    }
    return settings;
}

static char *read_value_file(TALLOC_CTX *owner, const struct conf *conf, const char *path)
{
    size_t size;
    char *value = file_read(owner, path_absolute(owner, conf->folder, path), APP_VALUE_LIMIT, &size);

    if (value == NULL)
        return NULL;
    if (utf8_bad_line(value, size) != 0) {
        failure_set("its line %d is not UTF-8 text", utf8_bad_line(value, size));
        return NULL;
    }
    /* Editors and `echo` add blank space, which would be sent as part of a key or a password. */
    while (size > 0 && strchr(" \t\r\n\v\f", value[size - 1]) != NULL)
        value[--size] = '\0';
    return value + utf8_mark_size(value, size);
}

json_t *settings_read_app(TALLOC_CTX *owner, const struct conf *conf)
{
    json_t *settings = json_owned(owner, json_object());

    for (size_t i = 0; i < conf->count; i++) {
        const struct conf_line *line = &conf->lines[i];
        if (line->key == NULL || !text_starts(line->key, "app."))
            continue;
        const char *value = line->value;
        if (value[0] == '@')
            value = value[1] == '@' ? value + 1 : read_value_file(owner, conf, value + 1);
        if (value == NULL) {
            /* The path goes unnamed, since it may be a secret that happens to start with @. */
            failure_set("cannot read the file that %s names: %s (for a value that starts with @, write @@)",
                        line->key, failure());
            return refuse_line(conf, line);
        }
        json_object_set_new(settings, line->key + strlen("app."), json_string(value));
    }
    return settings;
}

void settings_describe(FILE *out)
{
    for (size_t scope = 0; scope < COUNT_OF(scope_files); scope++) {
        fprintf(out, "Settings in %s, with their defaults:\n", scope_files[scope]);
        for (size_t i = 0; i < COUNT_OF(table); i++) {
            if (table[i].scope == scope)
                fprintf(out, "  %-21s %-13s %s\n", table[i].name, table[i].fallback, table[i].help);
        }
        if (scope == SCOPE_SERVER)
            fprintf(out, "  %-35s %s\n", "app.KEY", "the application's own; @FILE reads it from a file");
        fputc('\n', out);
    }
    fputs("Sizes take K, M or G. Durations are in seconds, or take ms, s, m or h.\n", out);
}

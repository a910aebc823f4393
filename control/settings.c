/* The table of settings, and a parser for each kind of value. */
#include "control/settings.h"

#include <arpa/inet.h>
#include <ctype.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "control/failure.h"
#include "control/files.h"
#include "control/text.h"
#include "db/core/log.h"
#include "db/core/value.h"

#define KIB ((int64_t)1 << 10)
#define MIB ((int64_t)1 << 20)
#define GIB ((int64_t)1 << 30)
#define DIGITS "0123456789"
#define NAME_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ" DIGITS "-_"

enum {
    NAME_LIMIT = 64,
    PREFIX_LIMIT = 200,
    APP_VALUE_LIMIT = 1 << 20
};

struct setting;

/*
 * Returns a new value, or NULL with a failure() that says what was expected. text is a talloc copy to use up.
 */
typedef json_t *parser(const struct setting *setting, char *text);

struct setting {
    const char *name;
    enum scope scope;
    parser *parse;
    const char *fallback;
    const char *least; /* for a choice, the words allowed */
    const char *most;
    const char *help;
};

struct unit {
    const char *names;
    int64_t worth;
};

static parser parse_text, parse_networks, parse_ports, parse_resources, parse_address, parse_prefix,
    parse_duration, parse_size, parse_count, parse_choice, parse_switch, parse_hours, parse_account;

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
    {"prefix", SCOPE_SERVER, parse_prefix, "", NULL, NULL, "the path that the application is mounted under"},
    {"application", SCOPE_SERVER, parse_text, "", NULL, NULL, "the name that migrations are recorded under"},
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
    {"cache-size", SCOPE_SERVER, parse_size, "64M", "64K", "1024G", "each gem's cache of objects"},
    {"temp-space", SCOPE_SERVER, parse_size, "50M", "64K", "1024G", "each gem's temporary object space"},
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
    {"stack-variables", SCOPE_SERVER, parse_switch, "yes", NULL, NULL,
     "whether gdb adds arguments and locals to saved stacks"},
    {"user", SCOPE_STONE, parse_account, "", NULL, NULL, "who every process runs as, when root starts them"},
    {"log-limit", SCOPE_STONE, parse_count, "10000", "1", "1000000000", "entries that the object log keeps"},
    {"log-age", SCOPE_STONE, parse_duration, "30d", "1s", "36500d", "how long it keeps them"},
    {"store-cache-size", SCOPE_STONE, parse_size, "256M", "1M", "1024G", "Berkeley DB's cache"},
    {"disk-reserve", SCOPE_STONE, parse_size, "64M", "16M", "1024G",
     "the free space below which writes are refused"},
    {"log-archive", SCOPE_STONE, parse_text, "", NULL, NULL,
     "a folder to copy the log to, so that a restore can roll forward"},
    {"history-memory", SCOPE_STONE, parse_size, "64M", "64K", "1024G",
     "old versions that the stone keeps in memory"},
    {"backlog-threshold", SCOPE_STONE, parse_count, "100000", "1", "1000000000",
     "commits that a view may fall behind before its session is signalled"},
    {"backlog-timeout", SCOPE_STONE, parse_duration, "60s", "1ms", "168h",
     "how long a session outside a transaction then has to move on"},
    {"retention", SCOPE_STONE, parse_duration, "0", "0", "87600h", "how far back in time sessions can look"},
    {"continuation-lifetime", SCOPE_STONE, parse_duration, "8h", "1ms", "87600h",
     "how long a continuation transaction may stay open"},
    {"continuation-history", SCOPE_STONE, parse_count, "10000000", "1", "1000000000",
     "commits of history that one may hold"},
};

static const char *const scope_files[] = {[SCOPE_SERVER] = "servers/NAME.conf", [SCOPE_STONE] = "stone.conf"};

static const struct unit durations[] = {{"|s|sec|secs|second|seconds", 1000},
                                        {"ms", 1},
                                        {"m|min|mins|minute|minutes", 60000},
                                        {"h|hour|hours", 3600000},
                                        {"d|day|days", 86400000},
                                        {NULL, 0}};
static const struct unit sizes[] = {
    {"|b|bytes", 1}, {"k|kb|kib", KIB}, {"m|mb|mib", MIB}, {"g|gb|gib", GIB}, {NULL, 0}};
static const struct unit counts[] = {{"", 1}, {NULL, 0}};

#define REFUSE(...) (failure_set(__VA_ARGS__), (json_t *)NULL)

/* Whether a word is in a list such as "a|b", in any letter case. */
static bool among(const char *word, const char *list)
{
    for (const char *at = list;; at++) {
        size_t size = strcspn(at, "|");
        if (size == strlen(word) && strncasecmp(at, word, size) == 0)
            return true;
        at += size;
        if (*at == '\0')
            return false;
    }
}

/* A number and its unit, or -1. */
static int64_t measure(const char *text, const struct unit *units)
{
    size_t whole = strspn(text, DIGITS);
    size_t fraction = text[whole] == '.' ? strspn(text + whole + 1, DIGITS) : 0;
    const char *unit = text + whole + (fraction > 0 ? fraction + 1 : 0);

    if (whole + fraction == 0)
        return -1;
    unit += strspn(unit, " \t");
    for (; units->names != NULL; units++) {
        /* "1.024" bytes or connections is a thousands separator more likely than a fraction. */
        if (among(unit, units->names) && (fraction == 0 || units->worth > 1)) {
            double amount = strtod(text, NULL) * (double)units->worth + 0.5;
            return amount < 1e18 ? (int64_t)amount : INT64_MAX;
        }
    }
    return -1;
}

int64_t settings_duration(const char *text)
{
    return measure(text, durations);
}

static json_t *parse_measure(const struct setting *setting, const char *text, const struct unit *units,
                             const char *expected)
{
    int64_t amount = measure(text, units);

    if (amount < 0)
        return REFUSE("expected %s", expected);
    if (amount < measure(setting->least, units) || amount > measure(setting->most, units))
        return REFUSE("it must be from %s to %s", setting->least, setting->most);
    return json_integer(amount);
}

static json_t *parse_duration(const struct setting *setting, char *text)
{
    return parse_measure(setting, text, durations, "a duration such as 30, 500ms, 30s, 5m or 1h");
}

static json_t *parse_size(const struct setting *setting, char *text)
{
    return parse_measure(setting, text, sizes, "a size such as 4096, 512K, 64M or 1G");
}

static json_t *parse_count(const struct setting *setting, char *text)
{
    size_t size = strlen(text);

    if (text_equal(setting->most, "100") && size > 0 && text[size - 1] == '%')
        text[size - 1] = '\0';
    return parse_measure(setting, text, counts, "a whole number");
}

static json_t *parse_text(const struct setting *setting, char *text)
{
    (void)setting;
    return json_string(text);
}

/* Minutes since midnight, or -1. */
static int read_time_of_day(const char **text)
{
    const char *at = *text + strspn(*text, " \t");
    size_t digits = strspn(at, DIGITS);

    if (digits < 1 || digits > 2 || at[digits] != ':' || strspn(at + digits + 1, DIGITS) != 2)
        return -1;

    long hour = strtol(at, NULL, 10);
    long minute = strtol(at + digits + 1, NULL, 10);
    at += digits + 3;
    *text = at + strspn(at, " \t");
    return minute < 60 && hour * 60 + minute <= 24 * 60 ? (int)(hour * 60 + minute) : -1;
}

/* Gives "HH:MM-HH:MM", or "" for any time. */
static json_t *parse_hours(const struct setting *setting, char *text)
{
    const char *at = text;
    int from = read_time_of_day(&at);
    int to = from >= 0 && *at++ == '-' ? read_time_of_day(&at) : -1;

    (void)setting;
    if (text[0] == '\0')
        return json_string("");
    if (to < 0 || *at != '\0' || from == to)
        return REFUSE("expected two different times of day, such as 02:00-05:00");
    return json_sprintf("%02d:%02d-%02d:%02d", from / 60, from % 60, to / 60, to % 60);
}

static json_t *parse_choice(const struct setting *setting, char *text)
{
    if (!among(text, setting->least))
        return REFUSE("expected %s", setting->least);
    return json_string(conf_key(text, text));
}

static json_t *parse_switch(const struct setting *setting, char *text)
{
    (void)setting;
    if (!among(text, "yes|true|on|1|no|false|off|0"))
        return REFUSE("expected yes or no");
    return json_boolean(among(text, "yes|true|on|1"));
}

static json_t *parse_account(const struct setting *setting, char *text)
{
    (void)setting;
    if (strlen(text) > NAME_LIMIT || text[strspn(text, NAME_CHARACTERS ".@$")] != '\0')
        return REFUSE("expected one name, such as www-data, or a number");
    return json_string(text);
}

/* The path goes into web servers' configurations as it is. */
static json_t *parse_socket_folder(char *folder)
{
    if (folder[0] != '/' || folder[strspn(folder, NAME_CHARACTERS "/.+@~")] != '\0')
        return REFUSE("expected a folder's whole path, of letters, digits and / - _ . + @ ~, such as "
                      "unix:/run/gempool");
    for (size_t size = strlen(folder); size > 1 && folder[size - 1] == '/';)
        folder[--size] = '\0';
    return json_sprintf(BIND_UNIX "%s", folder);
}

static json_t *parse_address(const struct setting *setting, char *text)
{
    char spelled[INET6_ADDRSTRLEN];
    struct in6_addr address;
    size_t size = strlen(text);

    (void)setting;
    if (strncasecmp(text, BIND_UNIX, strlen(BIND_UNIX)) == 0)
        return parse_socket_folder(text + strlen(BIND_UNIX));
    if (among(text, "localhost"))
        return json_string("127.0.0.1");
    if (size > 2 && text[0] == '[' && text[size - 1] == ']') {
        text[size - 1] = '\0';
        text++;
    }
    int family = strchr(text, ':') != NULL ? AF_INET6 : AF_INET;
    if (inet_pton(family, text, &address) != 1)
        return REFUSE(
            "expected an IP address without a port, such as 127.0.0.1, 0.0.0.0 or ::1; or unix:FOLDER");
    return json_string(inet_ntop(family, &address, spelled, sizeof spelled));
}

/* Gives the list with commas alone between its members. */
static json_t *parse_networks(const struct setting *setting, char *text)
{
    const char *list = "";
    char *rest;

    (void)setting;
    for (char *each = strtok_r(text, ", \t", &rest); each != NULL; each = strtok_r(NULL, ", \t", &rest)) {
        struct in6_addr address;
        bool six = strchr(each, ':') != NULL;
        list = text_format(text, "%s%s%s", list, list[0] != '\0' ? "," : "", each);

        const char *host = strsep(&each, "/");
        if (inet_pton(six ? AF_INET6 : AF_INET, host, &address) != 1 ||
            (each != NULL && (each[0] == '\0' || each[strspn(each, DIGITS)] != '\0' ||
                              strtol(each, NULL, 10) > (six ? 128 : 32))))
            return REFUSE("expected IP addresses or networks, such as 127.0.0.1,10.0.0.0/8");
    }
    return json_string(list);
}

static json_t *parse_prefix(const struct setting *setting, char *text)
{
    const char *prefix = "";
    char *rest;

    (void)setting;
    if (strlen(text) > PREFIX_LIMIT || text[strspn(text, NAME_CHARACTERS "/.~")] != '\0')
        return REFUSE("expected a path such as /shop, of at most %d letters, digits and / - _ . ~",
                      PREFIX_LIMIT);
    for (const char *part = strtok_r(text, "/", &rest); part != NULL; part = strtok_r(NULL, "/", &rest)) {
        if (among(part, ".|.."))
            return REFUSE("a prefix cannot have . or .. as a part");
        prefix = text_format(text, "%s/%s", prefix, part);
    }
    return json_string(prefix);
}

/* Adds a port or resource to a list that is separated by commas. */
static bool add_gem(char **list, int *count, const char *gem)
{
    if (strstr(text_format(*list, ",%s,", *list), text_format(*list, ",%s,", gem)) != NULL)
        return FAIL("%s is listed twice", gem);
    if (++*count > GEM_LIMIT)
        return FAIL("a server has at most %d gems", GEM_LIMIT);
    *list = must(talloc_asprintf_append(*list, "%s%s", *count > 1 ? "," : "", gem));
    return true;
}

static long take_port(char **at)
{
    *at += strspn(*at, " \t");
    long port = isdigit((unsigned char)**at) ? strtol(*at, at, 10) : 0;
    *at += strspn(*at, " \t");
    return port;
}

static json_t *parse_ports(const struct setting *setting, char *text)
{
    char *list = text_copy(text, "");
    int count = 0;

    (void)setting;
    for (char *at = text; *at != '\0'; at += *at == ',') {
        long first = take_port(&at);
        long last = first;
        if (*at == '-') {
            at++;
            last = take_port(&at);
        }
        if (first < 1 || last < first || last > UINT16_MAX)
            return REFUSE("expected ports from 1 to 65535, such as 9001,9002 or 9001-9004");
        for (long port = first; port <= last; port++) {
            if (!add_gem(&list, &count, text_format(text, "%ld", port)))
                return NULL;
        }
    }
    return json_string(list);
}

static json_t *parse_resources(const struct setting *setting, char *text)
{
    char *list = text_copy(text, "");
    char *rest;
    int count = 0;

    (void)setting;
    for (const char *name = strtok_r(text, ", \t", &rest); name != NULL;
         name = strtok_r(NULL, ", \t", &rest)) {
        if (!isalpha((unsigned char)name[0]))
            return REFUSE("a resource's name starts with a letter");
        if (!name_check("resource", name) || !add_gem(&list, &count, name))
            return NULL;
    }
    return json_string(list);
}

bool name_check(const char *what, const char *name)
{
    if (isalnum((unsigned char)name[0]) && strlen(name) <= NAME_LIMIT &&
        name[strspn(name, NAME_CHARACTERS)] == '\0')
        return true;
    return FAIL(
        "bad %s name \"%.100s\": use up to %d letters, digits, - and _, starting with a letter or digit",
        what, name, NAME_LIMIT);
}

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
        if (table[i].scope == scope && text_nearer(key, table[i].name, &best))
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
    if (strlen(value) != size || !utf8_valid(value, size)) {
        failure_set("it is not UTF-8 text");
        return NULL;
    }
    if (size > 0 && value[size - 1] == '\n')
        value[size - (size > 1 && value[size - 2] == '\r' ? 2 : 1)] = '\0';
    return text_starts(value, "\xef\xbb\xbf") ? value + 3 : value;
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

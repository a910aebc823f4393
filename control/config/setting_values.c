/* A parser for each kind of value that a setting may have. */
#include "control/config/setting_values.h"

#include <arpa/inet.h>
#include <ctype.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "control/base/text.h"
#include "db/core/log.h"

#define KIB ((int64_t)1 << 10)
#define MIB ((int64_t)1 << 20)
#define GIB ((int64_t)1 << 30)

enum {
    NAME_LIMIT = 64,
    PREFIX_LIMIT = 200
};

struct unit {
    const char *names;
    int64_t worth;
};

static const struct unit durations[] = {{"|s|sec|secs|second|seconds", 1000},
                                        {"ms", 1},
                                        {"m|min|mins|minute|minutes", 60000},
                                        {"h|hour|hours", 3600000},
                                        {"d|day|days", 86400000},
                                        {NULL, 0}};
static const struct unit sizes[] = {
    {"|b|bytes", 1}, {"k|kb|kib", KIB}, {"m|mb|mib", MIB}, {"g|gb|gib", GIB}, {NULL, 0}};
static const struct unit counts[] = {{"", 1}, {NULL, 0}};

bool among(const char *word, const char *list)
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
    if (amount == 0 && text_equal(setting->fallback, "0"))
        return json_integer(0);
    if (amount < measure(setting->least, units) || amount > measure(setting->most, units))
        return REFUSE("it must be from %s to %s", setting->least, setting->most);
    return json_integer(amount);
}

json_t *parse_duration(const struct setting *setting, char *text)
{
    return parse_measure(setting, text, durations, "a duration such as 30, 500ms, 30s, 5m or 1h");
}

json_t *parse_size(const struct setting *setting, char *text)
{
    return parse_measure(setting, text, sizes, "a size such as 4096, 512K, 64M or 1G");
}

json_t *parse_count(const struct setting *setting, char *text)
{
    size_t size = strlen(text);

    if (text_equal(setting->most, "100") && size > 0 && text[size - 1] == '%')
        text[size - 1] = '\0';
    return parse_measure(setting, text, counts, "a whole number");
}

json_t *parse_text(const struct setting *setting, char *text)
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
json_t *parse_hours(const struct setting *setting, char *text)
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

json_t *parse_choice(const struct setting *setting, char *text)
{
    if (!among(text, setting->least))
        return REFUSE("expected %s", setting->least);
    return json_string(conf_key(text, text));
}

json_t *parse_switch(const struct setting *setting, char *text)
{
    (void)setting;
    if (!among(text, "yes|true|on|1|no|false|off|0"))
        return REFUSE("expected yes or no");
    return json_boolean(among(text, "yes|true|on|1"));
}

static bool is_account(const char *text)
{
    return strlen(text) <= NAME_LIMIT && text[strspn(text, NAME_CHARACTERS ".@$")] == '\0';
}

json_t *parse_account(const struct setting *setting, char *text)
{
    (void)setting;
    if (!is_account(text))
        return REFUSE("expected one name, such as www-data, or a number");
    return json_string(text);
}

json_t *parse_accounts(const struct setting *setting, char *text)
{
    const char *list = "";
    char *rest;

    (void)setting;
    if (text_equal(text, "*"))
        return json_string(text);
    for (char *each = strtok_r(text, ", \t", &rest); each != NULL; each = strtok_r(NULL, ", \t", &rest)) {
        if (!is_account(each))
            return REFUSE("expected names or numbers of users, such as www-data,101; or * for anyone");
        list = text_format(text, "%s%s%s", list, list[0] != '\0' ? "," : "", each);
    }
    return json_string(list);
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

json_t *parse_address(const struct setting *setting, char *text)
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
json_t *parse_networks(const struct setting *setting, char *text)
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

json_t *parse_prefix(const struct setting *setting, char *text)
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

json_t *parse_ports(const struct setting *setting, char *text)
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

json_t *parse_resources(const struct setting *setting, char *text)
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

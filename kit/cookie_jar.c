/* Parses Set-Cookie, and chooses the cookies to send. */
#include "kit/cookie_jar.h"

#include <locale.h>
#include <stdlib.h>
#include <strings.h>
#include <time.h>

#include "db/core/log.h"
#include "fcgi-worker/http/text.h"

struct cookie {
    struct cookie *next;
    const char *name;
    const char *value;
    const char *path;
    int64_t expires_ms;
};

struct jar {
    struct cookie *first; /* longer paths come first, and then older cookies */
};

struct jar *jar_new(TALLOC_CTX *owner)
{
    return must(talloc_zero(owner, struct jar));
}

static char *trimmed(TALLOC_CTX *owner, struct slice text)
{
    text = slice_trim(text);
    return must(talloc_strndup(owner, (const char *)text.data, text.size));
}

static const char *default_path(TALLOC_CTX *owner, const char *target)
{
    const char *slash = memrchr(target, '/', strcspn(target, "?"));

    return slash != NULL && slash > target ? must(talloc_strndup(owner, target, (size_t)(slash - target)))
                                           : "/";
}

static void read_date(const char *text, int64_t *time_ms)
{
    locale_t plain = must(newlocale(LC_ALL_MASK, "C", NULL));
    struct tm date = {0};

    if (strptime_l(text, "%a, %d %b %Y %T", &date, plain) != NULL ||
        strptime_l(text, "%a, %d-%b-%Y %T", &date, plain) != NULL)
        *time_ms = (int64_t)timegm(&date) * 1000;
    freelocale(plain);
}

static void read_attributes(struct cookie *cookie, struct slice rest, int64_t now_ms)
{
    bool has_age = false;

    while (rest.size > 0) {
        struct slice attribute;
        struct slice front;
        char *end;

        slice_split(&rest, ';', &attribute);
        slice_split(&attribute, '=', &front);

        const char *name = trimmed(cookie, front);
        const char *value = trimmed(cookie, attribute);
        long long seconds = strtoll(value, &end, 10);
        if (strcasecmp(name, "Path") == 0 && value[0] == '/') {
            cookie->path = value;
        } else if (strcasecmp(name, "Max-Age") == 0 && end != value && *end == '\0') {
            has_age = true;
            cookie->expires_ms =
                seconds <= 0 ? 0 : now_ms + (seconds < INT32_MAX ? seconds : INT32_MAX) * 1000;
        } else if (strcasecmp(name, "Expires") == 0 && !has_age) {
            read_date(value, &cookie->expires_ms);
        }
    }
}

void jar_take(struct jar *jar, const char *header, const char *target, int64_t now_ms)
{
    struct slice rest = slice_of_text(header);
    struct slice pair;
    struct slice name;

    slice_split(&rest, ';', &pair);
    if (!slice_split(&pair, '=', &name) || slice_trim(name).size == 0)
        return;

    struct cookie *cookie = must(talloc(jar, struct cookie));
    *cookie = (struct cookie){.name = trimmed(cookie, name),
                              .value = trimmed(cookie, pair),
                              .path = default_path(cookie, target),
                              .expires_ms = INT64_MAX};
    read_attributes(cookie, rest, now_ms);

    struct cookie **place = &jar->first;
    while (*place != NULL && strlen((*place)->path) >= strlen(cookie->path)) {
        struct cookie *old = *place;
        if (strcmp(old->name, cookie->name) == 0 && strcmp(old->path, cookie->path) == 0) {
            *place = old->next;
            talloc_free(old);
            break;
        }
        place = &old->next;
    }
    cookie->next = *place;
    *place = cookie;
}

static bool covers(const char *path, const char *target)
{
    size_t size = strlen(path);

    return strncmp(target, path, size) == 0 && (path[size - 1] == '/' || strchr("/?", target[size]) != NULL);
}

char *jar_header(const struct jar *jar, TALLOC_CTX *owner, const char *target, int64_t now_ms)
{
    char *header = NULL;

    for (const struct cookie *each = jar->first; each != NULL; each = each->next) {
        if (now_ms < each->expires_ms && covers(each->path, target))
            header =
                must(header == NULL ? talloc_asprintf(owner, "%s=%s", each->name, each->value)
                                    : talloc_asprintf_append(header, "; %s=%s", each->name, each->value));
    }
    return header;
}

const char *jar_find(const struct jar *jar, const char *name, int64_t now_ms)
{
    for (const struct cookie *each = jar->first; each != NULL; each = each->next) {
        if (now_ms < each->expires_ms && strcmp(each->name, name) == 0)
            return each->value;
    }
    return NULL;
}

/* Keeps routes in order of precedence, so that the first to match a path is the one to answer it. */
#include "fcgi-worker/http/router.h"

#include <gempool/exception.h>

#include "db/core/log.h"
#include "db/core/value.h"

/* In order of precedence. */
enum part_kind {
    PART_LITERAL,
    PART_PARAMETER,
    PART_REST
};

struct part {
    enum part_kind kind;
    const char *text; /* the literal, or the parameter's name */
    size_t size;
};

struct rule {
    struct rule *next;
    const char *method;
    const char *pattern;
    void *route;
    size_t count;
    struct part *parts;
};

struct router {
    const char *prefix;
    struct rule *rules;
};

#define CAPITALS "ABCDEFGHIJKLMNOPQRSTUVWXYZ"
#define NAME_CHARACTERS CAPITALS "abcdefghijklmnopqrstuvwxyz0123456789_"

struct router *router_new(TALLOC_CTX *owner, const char *prefix)
{
    struct router *router = must(talloc_zero(owner, struct router));
    const char *start = prefix != NULL ? prefix + strspn(prefix, "/") : "";
    size_t size = strlen(start);

    while (size > 0 && start[size - 1] == '/')
        size--;
    router->prefix = size == 0 ? "" : must(talloc_asprintf(router, "/%.*s", (int)size, start));
    return router;
}

const char *router_prefix(const struct router *router)
{
    return router->prefix;
}

static const char *add_part(struct rule *rule, const char *segment)
{
    struct part part = {PART_LITERAL, segment, strlen(segment)};

    if (rule->count == SEGMENT_LIMIT)
        return "it has more than 64 segments";
    if (rule->count > 0 && rule->parts[rule->count - 1].kind == PART_REST)
        return "*name can only be the last segment";
    if (rule->count > 0 && rule->parts[rule->count - 1].size == 0)
        return "it has an empty segment";
    if (strcmp(segment, ".") == 0 || strcmp(segment, "..") == 0)
        return "no request can have a . or .. segment";
    if (segment[0] == ':' || segment[0] == '*') {
        part = (struct part){segment[0] == ':' ? PART_PARAMETER : PART_REST, segment + 1, part.size - 1};
        if (part.size == 0 || strspn(part.text, NAME_CHARACTERS) != part.size)
            return "a parameter needs a name of letters, digits and underscores";
        for (size_t i = 0; i < rule->count; i++) {
            if (rule->parts[i].kind != PART_LITERAL && strcmp(rule->parts[i].text, part.text) == 0)
                return "two parameters have the same name";
        }
    }
    rule->parts = must(talloc_realloc(rule, rule->parts, struct part, (unsigned)rule->count + 1));
    rule->parts[rule->count++] = part;
    return NULL;
}

static const char *parse(struct rule *rule)
{
    if (rule->method[0] == '\0' || rule->method[strspn(rule->method, CAPITALS "-_")] != '\0')
        return "a method is a word in capitals, such as GET";
    if (rule->pattern[0] != '/')
        return "a pattern begins with a slash";
    if (strpbrk(rule->pattern, "?#") != NULL)
        return "a pattern is a path, with no query or fragment";
    if (!utf8_valid(rule->pattern, strlen(rule->pattern)))
        return "it is not valid UTF-8";

    const char *problem = NULL;
    for (char *rest = must(talloc_strdup(rule, rule->pattern + 1)); rest != NULL && problem == NULL;)
        problem = add_part(rule, strsep(&rest, "/"));
    return problem;
}

/* Negative if a takes precedence, and zero if they answer the same requests. */
static int compare(const struct rule *a, const struct rule *b)
{
    for (size_t i = 0; i < a->count && i < b->count; i++) {
        int order = (int)a->parts[i].kind - (int)b->parts[i].kind;
        if (order == 0 && a->parts[i].kind == PART_LITERAL)
            order = strcmp(a->parts[i].text, b->parts[i].text);
        if (order != 0)
            return order;
    }
    if (a->count != b->count)
        return a->count < b->count ? -1 : 1;

    /* A route for HEAD comes before the GET route that would otherwise stand in for it. */
    int order = (strcmp(b->method, "HEAD") == 0) - (strcmp(a->method, "HEAD") == 0);
    return order != 0 ? order : strcmp(a->method, b->method);
}

void router_add(struct router *router, const char *method, const char *pattern, void *route)
{
    if (method == NULL || pattern == NULL || route == NULL)
        gem_raise(GEM_USAGE_ERROR, "a route needs a method, a pattern and a handler");

    struct rule *rule = must(talloc_zero(router, struct rule));
    rule->method = must(talloc_strdup(rule, method));
    rule->pattern = must(talloc_strdup(rule, pattern));
    rule->route = route;

    const char *problem = parse(rule);
    if (problem != NULL) {
        talloc_free(rule);
        gem_raise(GEM_USAGE_ERROR, "the route %s %s is malformed: %s", method, pattern, problem);
    }

    struct rule **place = &router->rules;
    while (*place != NULL && compare(*place, rule) < 0)
        place = &(*place)->next;
    if (*place != NULL && compare(*place, rule) == 0) {
        talloc_free(rule);
        gem_raise(GEM_USAGE_ERROR, "the route %s %s duplicates %s %s", method, pattern, (*place)->method,
                  (*place)->pattern);
    }
    rule->next = *place;
    *place = rule;
}

static bool matches(const struct rule *rule, const struct path *path)
{
    if (path->count < rule->count ||
        (path->count > rule->count && rule->parts[rule->count - 1].kind != PART_REST))
        return false;
    for (size_t i = 0; i < rule->count; i++) {
        const struct part *part = &rule->parts[i];
        struct slice segment = path->segments[i];
        if (part->kind == PART_PARAMETER && segment.size == 0)
            return false;
        if (part->kind == PART_LITERAL &&
            (segment.size != part->size || memcmp(segment.data, part->text, part->size) != 0))
            return false;
    }
    return true;
}

static void capture(const struct rule *rule, const struct path *path, struct buffer *fields)
{
    for (size_t i = 0; i < rule->count; i++) {
        const char *text = (const char *)path->segments[i].data;
        if (rule->parts[i].kind == PART_LITERAL)
            continue;
        if (i + 1 < path->count && rule->parts[i].kind == PART_PARAMETER)
            text = must(talloc_strndup(fields->owner, text, path->segments[i].size));
        fields_add(fields, rule->parts[i].text, text);
    }
}

void *router_find(const struct router *router, const char *method, const struct path *path,
                  struct buffer *fields)
{
    bool head = strcmp(method, "HEAD") == 0;

    for (const struct rule *rule = router->rules; rule != NULL; rule = rule->next) {
        if (matches(rule, path) &&
            (strcmp(rule->method, method) == 0 || (head && strcmp(rule->method, "GET") == 0))) {
            capture(rule, path, fields);
            return rule->route;
        }
    }
    return NULL;
}

static char *allow(TALLOC_CTX *owner, char *list, const char *method)
{
    if (list == NULL)
        return must(talloc_strdup(owner, method));
    for (const char *at = list; *at != '\0'; at += strspn(at, ", ")) {
        size_t size = strcspn(at, ",");
        if (size == strlen(method) && memcmp(at, method, size) == 0)
            return list;
        at += size;
    }
    return must(talloc_asprintf_append(list, ", %s", method));
}

char *router_allowed(TALLOC_CTX *owner, const struct router *router, const struct path *path)
{
    char *list = NULL;

    for (const struct rule *rule = router->rules; rule != NULL; rule = rule->next) {
        if (!matches(rule, path))
            continue;
        list = allow(owner, list, rule->method);
        if (strcmp(rule->method, "GET") == 0)
            list = allow(owner, list, "HEAD");
    }
    return list;
}

/* Lists of headers as the clients and the test kit pass them: a name, its value, and so on, and then NULL. */
#ifndef FCGI_WORKER_HTTP_HEADERS_H
#define FCGI_WORKER_HTTP_HEADERS_H

#include <gempool/exception.h>
#include <strings.h>

#include "db/core/log.h"
#include "fcgi-worker/http/text.h"

/* The first value under the name, in any letter case, or NULL. The list may be NULL. */
static inline const char *headers_find(const char *const *headers, const char *name)
{
    for (; name != NULL && headers != NULL && headers[0] != NULL; headers += 2) {
        if (strcasecmp(headers[0], name) == 0)
            return headers[1];
    }
    return NULL;
}

/* Raises UsageError unless the header stays one line, and is not in the list of reserved names. */
static inline void header_check(const char *name, const char *value, const char *const *reserved)
{
    if (!is_token(name))
        gem_raise(GEM_USAGE_ERROR, "\"%s\" is not a header's name", name);
    if (value == NULL)
        gem_raise(GEM_USAGE_ERROR, "the header %s has no value", name);
    for (; *reserved != NULL; reserved++) {
        if (strcasecmp(name, *reserved) == 0)
            gem_raise(GEM_USAGE_ERROR, "the header %s is set for you", *reserved);
    }
    for (const uint8_t *at = (const uint8_t *)value; *at != '\0'; at++) {
        if ((*at < 0x20 && *at != '\t') || *at == 0x7f)
            gem_raise(GEM_USAGE_ERROR, "the value of the header %s contains a control character", name);
    }
}

static inline void headers_check(const char *const *headers, const char *const *reserved)
{
    for (; headers != NULL && headers[0] != NULL; headers += 2)
        header_check(headers[0], headers[1], reserved);
}

/* Makes a list, hung from owner, of the lines that have a colon. */
static inline const char **headers_parse(TALLOC_CTX *owner, struct slice lines)
{
    struct buffer list = {.owner = owner};

    for (struct slice line, name; lines.size > 0;) {
        slice_split(&lines, '\n', &line);
        line.size -= line.size > 0 && line.data[line.size - 1] == '\r';
        if (!slice_split(&line, ':', &name))
            continue;
        line = slice_trim(line);

        const char *pair[] = {must(talloc_strndup(owner, (const char *)name.data, name.size)),
                              must(talloc_strndup(owner, (const char *)line.data, line.size))};
        buffer_add(&list, pair, sizeof pair);
    }
    buffer_add(&list, &(const char *){NULL}, sizeof(const char *));
    return (const char **)list.data;
}

/* Whether a URL, or a part of one, has no space or control character. */
static inline bool url_is_escaped(const char *url)
{
    while ((uint8_t)*url > ' ' && *url != 0x7f)
        url++;
    return *url == '\0';
}

#endif

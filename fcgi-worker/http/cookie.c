/* Reads the Cookie header, and writes Set-Cookie. */
#include "fcgi-worker/http/cookie.h"

#include <inttypes.h>
#include <stdio.h>
#include <strings.h>

#include "db/core/log.h"
#include "db/core/options.h"
#include "db/core/value.h"
#include "fcgi-worker/http/reply.h"
#include "fcgi-worker/http/request.h"

enum {
    PATH_LIMIT = 1024 /* browsers ignore a longer attribute */
};

/* RFC 6265's cookie-octet, less the '%' that begins an escape. */
#define VALUE_CHARACTERS ALPHANUMERIC "!#$&'()*+-./:<=>?@[]^_`{|}~"

bool cookie_take(struct slice *header, struct slice *name, struct slice *value)
{
    while (header->size > 0) {
        slice_split(header, ';', value);
        if (!slice_split(value, '=', name))
            continue;
        *name = slice_trim(*name);
        *value = slice_trim(*value);
        if (value->size >= 2 && value->data[0] == '"' && value->data[value->size - 1] == '"')
            *value = (struct slice){value->data + 1, value->size - 2};
        return true;
    }
    return false;
}

static char *decode_value(TALLOC_CTX *owner, struct slice raw)
{
    char *value = must(talloc_size(owner, raw.size + 1));
    char *end = value;
    if (percent_decode(raw, '+', &end) != NULL) {
        /* It does not decode, so another program set it. Take it as it is. */
        memcpy(value, raw.data, raw.size);
        end = value + raw.size;
    }
    *end = '\0';
    utf8_repair(value);
    return value;
}

char *cookie_find(TALLOC_CTX *owner, struct slice header, const char *name)
{
    size_t size = strlen(name);

    for (struct slice found, value; cookie_take(&header, &found, &value);) {
        if (found.size == size && memcmp(found.data, name, size) == 0)
            return decode_value(owner, value);
    }
    return NULL;
}

const char *gem_cookie(gem_request *request, const char *name)
{
    require(name, "a cookie's name");
    if (request->notes_reads && name[0] != '\0')
        request_note_read(request, "=", name);
    return request_cookie(request, name);
}

const char *request_cookie(gem_request *request, const char *name)
{
    const char *value = fields_find(&request->cookies, name);
    const char *header = value == NULL ? request_header(request, "Cookie") : NULL;
    if (header != NULL && (value = cookie_find(request, slice_of_text(header), name)) != NULL)
        fields_add(&request->cookies, must(talloc_strdup(request, name)), value);
    return value;
}

/* X-Forwarded-Proto is believed from any proxy here, since a client that lies only loses its own cookie. */
static bool may_be_https(gem_request *request)
{
    const char *forwarded = request_variable(request, "HTTP_X_FORWARDED_PROTO");

    return gem_request_is_https(request) ||
           (forwarded != NULL && strncasecmp(forwarded, "https", strlen("https")) == 0);
}

static void add_implied(gem_request *request, const char *name, gem_cookie_options *options)
{
    if (options->strict && options->cross_site)
        gem_raise(GEM_USAGE_ERROR, "a cookie cannot be both strict and cross-site");
    if (strncasecmp(name, "__Host-", strlen("__Host-")) == 0)
        options->whole_host = options->secure = true;
    if (strncasecmp(name, "__Secure-", strlen("__Secure-")) == 0 || options->cross_site ||
        may_be_https(request))
        options->secure = true;
}

/* The line of this reply that sets the same cookie, if there is one. */
static struct slice earlier_line(const struct response *response, const char *name, const char *path)
{
    char start[sizeof "Set-Cookie: =" + GEM_COOKIE_LIMIT];
    char attribute[sizeof "; Path=;" + PATH_LIMIT];
    size_t start_size = (size_t)snprintf(start, sizeof start, "Set-Cookie: %s=", name);
    size_t attribute_size = (size_t)snprintf(attribute, sizeof attribute, "; Path=%s;", path);

    for (struct slice rest = buffer_slice(&response->headers), line; rest.size > 0;) {
        slice_split(&rest, '\n', &line);
        if (line.size > start_size && memcmp(line.data, start, start_size) == 0 &&
            memmem(line.data, line.size, attribute, attribute_size) != NULL)
            return (struct slice){line.data, line.size + 1};
    }
    return (struct slice){0};
}

void gem_reply_cookie_with(gem_request *request, const char *name, const gem_cookie_options *options,
                           size_t size)
{
    char escaped[GEM_COOKIE_LIMIT + 1];
    char path[PATH_LIMIT + 1];
    char age[sizeof "; Max-Age=" + 20] = "";
    char line[sizeof escaped + sizeof path + sizeof age + 64];
    struct response *response = reply_change(request);
    gem_cookie_options own;

    options_read(&own, sizeof own, options, size);

    const char *value = own.value;
    int64_t seconds = own.seconds;
    require(name, "a cookie's name");
    if (!is_token(name))
        gem_raise(GEM_USAGE_ERROR, "\"%s\" is not a cookie's name", name);
    if (seconds < 0)
        gem_raise(GEM_RANGE_ERROR, "a cookie cannot last %" PRId64 " seconds", seconds);
    if (value != NULL && !utf8_valid(value, strlen(value)))
        gem_raise(GEM_TYPE_ERROR, "the value of the cookie %s is not valid UTF-8", name);
    if (strlen(name) > GEM_COOKIE_LIMIT ||
        !percent_encode(slice_of_text(value != NULL ? value : ""), VALUE_CHARACTERS, escaped,
                        sizeof escaped - strlen(name)))
        gem_raise(GEM_LIMIT_ERROR, "the cookie %.64s is longer than %d bytes", name, GEM_COOKIE_LIMIT);
    add_implied(request, name, &own);

    const char *prefix = own.whole_host ? "" : gem_request_prefix(request);
    if (!percent_encode(slice_of_text(prefix[0] != '\0' ? prefix : "/"), ALPHANUMERIC "-._~/", path,
                        sizeof path))
        gem_raise(GEM_LIMIT_ERROR, "a cookie's path, the setting prefix, is longer than %d bytes",
                  PATH_LIMIT);
    if (value == NULL || seconds > 0)
        snprintf(age, sizeof age, "; Max-Age=%" PRId64, value != NULL ? seconds : 0);

    const char *same_site = own.cross_site ? "None" : "Lax";
    snprintf(line, sizeof line, "%s=%s; Path=%s%s%s%s; SameSite=%s", name, escaped, path, age,
             own.secure ? "; Secure" : "", own.scripts ? "" : "; HttpOnly",
             own.strict ? "Strict" : same_site);
    reply_replace_header(response, earlier_line(response, name, path), "Set-Cookie", line);
}

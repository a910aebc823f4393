/* What a handler can ask of its request, apart from the parameters. */
#include "fcgi-worker/http/request.h"

#include <gempool/object.h>
#include <strings.h>

#include "db/core/log.h"
#include "db/core/value.h"
#include "fcgi-worker/fastcgi/params.h"

const char *request_variable(const gem_request *request, const char *name)
{
    size_t size = strlen(name);

    for (char **each = request->variables; *each != NULL; each++) {
        if ((*each)[0] == name[0] && strncmp(*each, name, size) == 0 && (*each)[size] == '=')
            return *each + size + 1;
    }
    return NULL;
}

static void keep_body(gem_request *request)
{
    if (request->body_kept)
        return;

    uint8_t *copy = must(talloc_size(request, request->body.size + 1));
    if (request->body.size > 0)
        memcpy(copy, request->body.data, request->body.size);
    copy[request->body.size] = '\0';
    request->body.data = copy;
    request->body_kept = true;
}

void request_keep_source(gem_request *request)
{
    if (request->variables_kept)
        return;
    request->variables = fcgi_params_copy(request->variables, &(struct buffer){.owner = request});
    request->variables_kept = true;
    keep_body(request);
}

gem_object *gem_request_root(gem_request *request)
{
    (void)request;
    return gem_root();
}

const char *gem_request_method(gem_request *request)
{
    return request->method;
}

const char *gem_request_path(gem_request *request)
{
    return request->path;
}

const char *gem_request_prefix(gem_request *request)
{
    return router_prefix(request->router);
}

const char *gem_request_address(gem_request *request)
{
    if (request->address == NULL) {
        const char *sent = request_variable(request, "REMOTE_ADDR");
        char *address = must(talloc_strdup(request, sent != NULL ? sent : ""));
        utf8_repair(address);
        request->address = address;
    }
    return request->address;
}

bool gem_request_is_https(gem_request *request)
{
    const char *https = request_variable(request, "HTTPS");
    const char *scheme = request_variable(request, "REQUEST_SCHEME");

    return (https != NULL && strcasecmp(https, "on") == 0) ||
           (scheme != NULL && strcmp(scheme, "https") == 0);
}

gem_value gem_request_body(gem_request *request)
{
    keep_body(request);
    return gem_bytes(request->body.data, request->body.size);
}

/* The value of a variable such as "USER_AGENT=x", if it is that of a header such as "User-Agent". */
static const char *value_for_header(const char *variable, const char *name)
{
    for (; *name != '\0'; name++, variable++) {
        int wanted = *name == '-' ? '_' : *name >= 'a' && *name <= 'z' ? *name - 'a' + 'A' : *name;
        if (*variable != wanted)
            return NULL;
    }
    return *variable == '=' ? variable + 1 : NULL;
}

/* nginx passes a repeated header as a repeated variable. */
static char *join_header(gem_request *request, const char *name)
{
    bool of_body = strcasecmp(name, "Content-Type") == 0 || strcasecmp(name, "Content-Length") == 0;
    const char *start = of_body ? "" : "HTTP_";
    const char *separator = strcasecmp(name, "Cookie") == 0 ? "; " : ", ";
    size_t skip = strlen(start);
    char *joined = NULL;

    for (char **each = request->variables; *each != NULL; each++) {
        const char *value = strncmp(*each, start, skip) == 0 ? value_for_header(*each + skip, name) : NULL;
        if (value == NULL || (of_body && *value == '\0'))
            continue;
        joined = must(joined == NULL ? talloc_strdup(request, value)
                                     : talloc_asprintf_append_buffer(joined, "%s%s", separator, value));
    }
    return joined;
}

void request_note_read(gem_request *request, const char *prefix, const char *name)
{
    struct buffer *names = &request->names_read;

    for (size_t at = 0; at < names->size;) {
        const char *known = (const char *)names->data + at;
        if (strncmp(known, prefix, strlen(prefix)) == 0 && strcmp(known + strlen(prefix), name) == 0)
            return;
        at += strlen(known) + 1;
    }
    names->owner = request;
    if (prefix[0] != '\0')
        buffer_add_text(names, prefix);
    buffer_add(names, name, strlen(name) + 1);
}

const char *gem_request_header(gem_request *request, const char *name)
{
    if (name == NULL)
        gem_raise(GEM_USAGE_ERROR, "a header's name cannot be NULL");
    if (request->notes_reads && is_token(name))
        request_note_read(request, "", name);
    return request_header(request, name);
}

const char *request_header(gem_request *request, const char *name)
{
    const char *known = fields_find(&request->headers, name);
    if (known != NULL)
        return known;

    char *value = join_header(request, name);
    if (value != NULL) {
        utf8_repair(value);
        fields_add(&request->headers, must(talloc_strdup(request, name)), value);
    }
    return value;
}

/* Takes the browser's word for where a request comes from, and failing that asks for a token. */
#include "fcgi-worker/web/csrf.h"

#include <gempool/crypto.h>
#include <gempool/reply.h>
#include <strings.h>

#include "fcgi-worker/http/exchange.h"

bool method_is_safe(const char *method)
{
    return strcmp(method, "GET") == 0 || strcmp(method, "HEAD") == 0 || strcmp(method, "OPTIONS") == 0;
}

const char *csrf_token_for(const char *id)
{
    return gem_hex(gem_hmac(id, "csrf"));
}

static bool is_own_origin(gem_request *request, const char *origin)
{
    const char *scheme = gem_request_is_https(request) ? "https://" : "http://";
    const char *host = request_variable(request, "HTTP_HOST");

    return host != NULL && strncmp(origin, scheme, strlen(scheme)) == 0 &&
           strcasecmp(origin + strlen(scheme), host) == 0;
}

/* No page can set or remove these two. Browsers send Sec-Fetch-Site only to https and to localhost. */
static bool is_trusted(gem_request *request)
{
    const char *site = gem_request_header(request, "Sec-Fetch-Site");
    const char *origin = gem_request_header(request, "Origin");

    if (site != NULL)
        return strcmp(site, "same-origin") == 0 || strcmp(site, "none") == 0;
    return origin == NULL || is_own_origin(request, origin);
}

void csrf_check(gem_request *request, const char *id)
{
    if (method_is_safe(gem_request_method(request)) || is_trusted(request))
        return;

    const char *token = gem_request_header(request, "X-CSRF-Token");
    if (token == NULL)
        token = gem_param(request, "csrf_token");

    const char *expected = id[0] != '\0' ? csrf_token_for(id) : NULL;
    if (!gem_secrets_equal(token, expected))
        gem_refuse(request, 403, "the request may come from another site, and its CSRF token is %s",
                   token == NULL ? "missing" : "wrong");
}

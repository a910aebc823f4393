/* The input is a Cookie header. Any value found in it is text, and comes back the same once it has been set.
 */
#include <gempool/exception.h>

#include "db/core/space.h"
#include "fcgi-worker/http/cookie.h"
#include "fcgi-worker/http/exchange.h"
#include "tests/torture/fuzz/fuzz.h"

static const char *found;

static void set_cookie(gem_request *request)
{
    gem_reply_cookie(request, "a", found);
}

static void run(void *request)
{
    request_run(request, set_cookie);
}

static void check_round_trip(TALLOC_CTX *context)
{
    static const char start[] = "\r\nSet-Cookie: ";
    struct router *router = router_new(context, NULL);
    struct fcgi_request source = {.params = (char *[]){"REQUEST_METHOD=GET", "REQUEST_URI=/", NULL}};

    router_add(router, "GET", "/", "top");

    gem_request *request = request_new(context, &source, router, 0);
    const gem_exception *exception = gem_guard(run, NULL, request);
    if (exception != NULL) {
        EXPECT(gem_exception_is(exception, GEM_LIMIT_ERROR) && 3 * strlen(found) + 2 > GEM_COOKIE_LIMIT);
        return;
    }

    struct slice response = request_response(request);
    const char *line = strstr(talloc_strndup(context, (const char *)response.data, response.size), start);
    EXPECT(line != NULL);
    line += strlen(start);

    /* A browser keeps what comes before the first semicolon. */
    const char *again =
        cookie_find(context, (struct slice){(const uint8_t *)line, strcspn(line, ";\r\n")}, "a");
    EXPECT(again != NULL && strcmp(again, found) == 0);
}

void fuzz(TALLOC_CTX *context, struct slice input)
{
    const uint8_t *end = input.data + input.size;
    struct slice name, value;

    for (struct slice rest = input; cookie_take(&rest, &name, &value);)
        EXPECT(name.data >= input.data && name.data + name.size <= value.data &&
               value.data + value.size <= end);
    found = cookie_find(context, input, "a");
    if (found == NULL)
        return;
    EXPECT(is_text(found));
    space_use(space_new(context));
    check_round_trip(context);
    space_use(NULL);
}

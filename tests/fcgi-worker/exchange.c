/* Stands in for the transport and for the gem's loop. */
#include "tests/fcgi-worker/exchange.h"

#include "db/core/space.h"

struct router *test_router;
static struct fcgi_request *source;

struct attempt {
    gem_request *request;
    void (*handler)(gem_request *);
};

gem_request *make_request(const char *line, const char *body, const char *const *variables)
{
    size_t method_size = strcspn(line, " ");
    size_t count = 0;

    if (test_router == NULL) {
        test_router = router_new(test_context(), NULL);
        router_add(test_router, "GET", "/", "get");
        router_add(test_router, "POST", "/", "post");
        router_add(test_router, "POST", "/items/:id", "item");
    }
    source = talloc_zero(test_context(), struct fcgi_request);
    source->params = talloc_zero_array(source, char *, 16);
    source->params[count++] = talloc_asprintf(source, "REQUEST_METHOD=%.*s", (int)method_size, line);
    source->params[count++] = talloc_asprintf(source, "REQUEST_URI=%s", line + method_size + 1);
    for (; variables != NULL && *variables != NULL; variables++)
        source->params[count++] = talloc_strdup(source, *variables);
    source->body = (struct slice){talloc_memdup(source, body, strlen(body)), strlen(body)};
    return request_new(test_context(), source, test_router, 1000);
}

void end_source(void)
{
    for (char **each = source->params; *each != NULL; each++)
        memset(*each, '#', strlen(*each));
    memset((void *)source->body.data, '#', source->body.size);
    TALLOC_FREE(source);
}

void use_space(size_t size)
{
    struct space *space = space_new(test_context());

    space_set_size(space, size);
    space_use(space);
}

char *response_of(gem_request *request)
{
    struct slice response = request_response(request);

    return talloc_strndup(test_context(), (const char *)response.data, response.size);
}

char *run(gem_request *request, void (*handler)(gem_request *))
{
    ck_assert_msg(request_route(request) != NULL, "already answered: %s", response_of(request));
    request_run(request, handler);
    return response_of(request);
}

const char *body_of(const char *response)
{
    ASSERT_CONTAINS(response, "\r\n\r\n");
    return strstr(response, "\r\n\r\n") + 4;
}

static void run_attempt(void *data)
{
    const struct attempt *attempt = data;

    request_run(attempt->request, attempt->handler);
}

char *raised_by(gem_request *request, void (*handler)(gem_request *))
{
    const gem_exception *exception = gem_guard(run_attempt, NULL, &(struct attempt){request, handler});

    ck_assert_msg(exception != NULL, "nothing was raised: %s", response_of(request));
    return test_format("%s: %s", gem_exception_class(exception), gem_exception_message(exception));
}

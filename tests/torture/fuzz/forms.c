/*
 * The input is a request's URI, a newline, its content type, a newline, and its body. Either it is refused
 * with a 4xx, or each of its parameters is text and reads the same when it is encoded and sent again.
 */
#include "db/core/space.h"
#include "fcgi-worker/http/request.h"
#include "tests/torture/fuzz/fuzz.h"

static const char *escaped(TALLOC_CTX *context, const char *text)
{
    size_t space = 3 * strlen(text) + 1;
    char *out = talloc_size(context, space);

    EXPECT(percent_encode((struct slice){(const uint8_t *)text, strlen(text)}, "abc", out, space));
    return out;
}

static void check_fields(TALLOC_CTX *context, const struct buffer *fields)
{
    for (size_t i = 0; i < fields->size / sizeof(struct field); i++) {
        const struct field *field = (const struct field *)fields->data + i;
        const char *form =
            talloc_asprintf(context, "%s=%s", escaped(context, field->name), escaped(context, field->value));
        struct buffer again = {.owner = context};

        EXPECT(is_text(field->name) && is_text(field->value));
        EXPECT(fields_decode((struct slice){(const uint8_t *)form, strlen(form)}, &again) == NULL);
        EXPECT(strcmp(fields_find(&again, field->name), field->value) == 0);
    }
}

static void read_params(gem_request *request)
{
    const char *text = gem_param(request, "s");

    EXPECT(text == NULL || is_text(text));
    gem_param_int_or(request, "i", 0);
    gem_param_double_or(request, "d", 0);
    gem_param_bool_or(request, "b", false);
}

void fuzz(TALLOC_CTX *context, struct slice input)
{
    struct router *router = router_new(context, NULL);
    const char *uri = take_line(context, &input);
    const char *type = take_line(context, &input);
    char *variables[] = {"REQUEST_METHOD=POST", talloc_asprintf(context, "REQUEST_URI=%s", uri),
                         talloc_asprintf(context, "CONTENT_TYPE=%s", type), NULL};
    struct fcgi_request source = {.params = variables, .body = input};

    space_use(space_new(context));
    router_add(router, "POST", "/", "top");
    router_add(router, "POST", "/a/:i/*s", "inner");

    gem_request *request = request_new(context, &source, router, input.size);
    bool served = request_route(request) != NULL;
    if (served) {
        EXPECT(is_text(gem_request_path(request)));
        check_fields(context, &request->fields);
        check_fields(context, &request->query);
        served = request_run(request, read_params);
    }

    struct slice response = request_response(request);
    const char *text = talloc_strndup(context, (const char *)response.data, response.size);
    EXPECT(strlen(text) == response.size && is_text(text));
    EXPECT(served || strncmp(text, "Status: 4", strlen("Status: 4")) == 0);
    talloc_free(request);
    space_use(NULL);
}

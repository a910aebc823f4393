/* Requests find their routes and give up their parameters, or are refused with the cause. */
#include "tests/fcgi-worker/exchange.h"

#define COUNT(array) ((int)(sizeof(array) / sizeof(array)[0]))

static const char *route_of(const char *line)
{
    gem_request *request = REQUEST(line);

    return request_route(request) != NULL ? request_route(request)
                                          : test_format("%.11s", response_of(request));
}

START_TEST(the_most_literal_route_wins_whatever_the_order_added)
{
    static char *const patterns[] = {"/a/b", "/a/:x", "/a/*rest", "/:y/b/c", "/a/", "/"};

    test_router = router_new(test_context(), "");
    for (int i = 0; i < COUNT(patterns); i++) {
        char *pattern = patterns[_i == 0 ? i : COUNT(patterns) - 1 - i];
        router_add(test_router, "GET", pattern, pattern);
    }
    router_add(test_router, "POST", "/a/:other", "post");
    ck_assert_str_eq(route_of("GET /a/b?q=1"), "/a/b");
    ck_assert_str_eq(route_of("GET /%61/c"), "/a/:x");
    ck_assert_str_eq(route_of("GET /a/b%2Fc"), "/a/:x");
    ck_assert_str_eq(route_of("GET /a/b/c"), "/a/*rest");
    ck_assert_str_eq(route_of("GET /z/b/c"), "/:y/b/c");
    ck_assert_str_eq(route_of("GET /a/"), "/a/");
    ck_assert_str_eq(route_of("GET /"), "/");
    ck_assert_str_eq(route_of("POST /a/b"), "post");
    ck_assert_str_eq(route_of("GET /a"), "Status: 404");
    ck_assert_str_eq(route_of("GET //b/c"), "Status: 404");
    ck_assert_str_eq(gem_param(REQUEST("GET /a/b%20c/d+e/"), "rest"), "b c/d+e/");
    ck_assert_str_eq(gem_param(REQUEST("GET /x%2Fz/b/c"), "y"), "x/z");
}
END_TEST

START_TEST(another_method_gets_405_with_allow_and_head_falls_back_on_get)
{
    ASSERT_CONTAINS(response_of(REQUEST("DELETE /")), "Status: 405 Method Not Allowed\r\n");
    ASSERT_CONTAINS(response_of(REQUEST("DELETE /")), "\r\nAllow: GET, HEAD, POST\r\n");
    ck_assert_str_eq(route_of("HEAD /"), "get");
    ck_assert_str_eq(route_of("HEAD /items/1"), "Status: 405");
    router_add(test_router, "HEAD", "/", "head");
    ck_assert_str_eq(route_of("HEAD /"), "head");
    ASSERT_CONTAINS(response_of(REQUEST("DELETE /")), "\r\nAllow: HEAD, GET, POST\r\n");
}
END_TEST

START_TEST(a_prefix_comes_off_only_at_a_segment)
{
    test_router = router_new(test_context(), "/my/shop/");
    router_add(test_router, "GET", "/", "home");
    router_add(test_router, "GET", "/:name", "page");
    ck_assert_str_eq(route_of("GET /my/shop"), "home");
    ck_assert_str_eq(route_of("GET /my/shop/?a"), "home");
    ck_assert_str_eq(gem_request_path(REQUEST("GET /my/shop/cart")), "/cart");
    ck_assert_str_eq(route_of("GET /my/shopping"), "Status: 404");
    ck_assert_str_eq(route_of("GET /my/shop%2Fcart"), "Status: 404");
    ck_assert_str_eq(route_of("GET /cart"), "Status: 404");
}
END_TEST

static const char *const bad_routes[][3] = {
    {"GET", "items", "begins with a slash"},
    {"get", "/x", "capitals"},
    {"GET", "/a/:", "needs a name"},
    {"GET", "/a/:id.json", "needs a name"},
    {"GET", "/*rest/more", "last segment"},
    {"GET", "/a//b", "empty segment"},
    {"GET", "/:a/:a", "same name"},
    {"GET", "/a?b", "no query"},
    {"POST", "/items/:other", "duplicates POST /items/:id"},
    {"GET", NULL, "needs a method, a pattern"},
};

static void add_bad_route(void *data)
{
    const char *const *route = data;

    router_add(test_router, route[0], route[1], "bad");
}

START_TEST(a_malformed_or_duplicate_route_raises)
{
    ck_assert_str_eq(route_of("POST /items/1"), "item");

    const gem_exception *exception = gem_guard(add_bad_route, NULL, (void *)bad_routes[_i]);
    ck_assert_ptr_nonnull(exception);
    ASSERT_CONTAINS(gem_exception_message(exception), bad_routes[_i][2]);
    ck_assert_str_eq(route_of("POST /items/1"), "item");
}
END_TEST

static void read_a(gem_request *request)
{
    gem_param(request, "a");
}

static void read_id(gem_request *request)
{
    gem_param(request, "id");
}

static const char *const bad_paths[][2] = {
    {"POST /items/%00", "the path contains a NUL"},
    {"POST /items/../x", "the path has a . or .."},
    {"POST /items/a%2F%2e%2e", "the path has a . or .."},
    {"POST items", "the path does not begin"},
};

START_TEST(a_path_that_cannot_be_routed_gets_400_with_the_cause)
{
    gem_request *request = REQUEST(bad_paths[_i][0]);

    ck_assert_ptr_null(request_route(request));
    ASSERT_CONTAINS(response_of(request), "Status: 400 Bad Request\r\n");
    ASSERT_CONTAINS(body_of(response_of(request)), bad_paths[_i][1]);
}
END_TEST

static const char *const undecodable[][3] = {
    {"a=%00&b=1", FORM, "is not text"},
    {"{\"a\":", JSON, "not valid JSON"},
    {"{\"a\":1} x", JSON, "at line 1, column 9"},
    {"{\"a\":1,\"a\":2}", JSON, "duplicate"},
    {"{\"a\":\"\\u0000\"}", JSON, "contains a NUL"},
    {"{\"a\":\"\xff\"}", JSON, "not valid UTF-8"},
    {"{\"a\":\"cut \\ud83d\"}", JSON, "invalid Unicode"},
    {"{\"a\":99999999999999999999}", JSON, "too big"},
    {"--C\r\n\r\n--B--", "CONTENT_TYPE=multipart/form-data; boundary=B", "boundary"},
};

START_TEST(what_cannot_be_decoded_gets_400_with_the_cause_only_when_it_is_read)
{
    gem_request *request = REQUEST_WITH("POST /items/7?token=t", undecodable[_i][0], undecodable[_i][1]);

    ASSERT_CONTAINS(run(request, read_id), "Status: 204");
    ck_assert_str_eq(gem_param(request, "token"), "t");
    ck_assert_str_eq(gem_request_body(request).string, undecodable[_i][0]);
    ASSERT_CONTAINS(run(request, read_a), "Status: 400 Bad Request\r\n");
    ASSERT_CONTAINS(body_of(response_of(request)), undecodable[_i][2]);
}
END_TEST

static const char *const as_browsers_decode[][2] = {
    {"50%_off", "50%_off"},
    {"%4%%41%", "%4%A%"},
    {"caf%E9+x", "caf\uFFFD x"},
    {"\xff%C3%A9", "\uFFFDé"},
    {"%F0%9F%98!", "\uFFFD!"},
    {"%E2%82", "\uFFFD"},
    {"%C0%AF", "\uFFFD\uFFFD"},
    {"%ED%A0%80", "\uFFFD\uFFFD\uFFFD"},
    {"%F4%90%80", "\uFFFD\uFFFD\uFFFD"},
};

START_TEST(queries_and_forms_are_decoded_as_browsers_decode_them)
{
    const char *sent = as_browsers_decode[_i][0];
    gem_request *request = REQUEST_WITH(test_format("POST /?%s&q=%s", sent, sent),
                                        test_format("f=%s&other=%%00&last=1", sent), FORM);

    ck_assert_str_eq(gem_param(request, "q"), as_browsers_decode[_i][1]);
    ck_assert_str_eq(gem_param(request, "f"), as_browsers_decode[_i][1]);
    ck_assert_str_eq(gem_param(request, as_browsers_decode[_i][1]), "");
    ck_assert_str_eq(gem_param(request, "last"), "1");
}
END_TEST

START_TEST(a_path_parameter_that_is_not_text_is_refused_only_when_it_is_read)
{
    gem_request *request = REQUEST("POST /items/caf%E9");

    ASSERT_CONTAINS(run(request, read_a), "Status: 204");
    ck_assert_str_eq(gem_request_path(request), "/items/caf\uFFFD");
    ASSERT_CONTAINS(run(request, read_id), "in the path is not valid UTF-8");
    ck_assert_str_eq(gem_param(REQUEST("POST /items/5%"), "id"), "5%");
}
END_TEST

static void answer_304(gem_request *request)
{
    gem_reply_text(request, "unchanged");
    gem_reply_status(request, 304);
}

START_TEST(a_204_or_a_304_has_no_content_length)
{
    use_space(1 << 20);
    ck_assert_str_eq(run(REQUEST("GET /"), read_a), "Status: 204 No Content\r\n\r\n");
    ck_assert_str_eq(run(REQUEST("GET /"), answer_304), "Status: 304 Not Modified\r\n\r\n");
}
END_TEST

START_TEST(limits_name_themselves)
{
    char *params[] = {"REQUEST_METHOD=POST", "REQUEST_URI=/", NULL};
    struct fcgi_request source = {.params = params, .body_too_large = true};
    char *path = "";
    char *form = "";

    for (int i = 0; i < 1001; i++) {
        path = i < 65 ? test_format("%s/a", path) : path;
        form = test_format("%s&a", form);
    }
    ASSERT_CONTAINS(response_of(REQUEST(test_format("GET %s", path))), "more than 64 segments");
    ASSERT_CONTAINS(run(REQUEST_WITH("POST /", form, FORM), read_a), "more than 1000 fields");
    ASSERT_CONTAINS(run(REQUEST(test_format("GET /?%s", form)), read_a), "the query has more than 1000");

    const char *response = response_of(request_new(test_context(), &source, test_router, 1000));
    ASSERT_CONTAINS(response, "Status: 413");
    ASSERT_CONTAINS(response, "longer than 1000 bytes (body-limit)");
    source.params = params + 1;
    ASSERT_CONTAINS(response_of(request_new(test_context(), &source, test_router, 1000)), "REQUEST_METHOD");
}
END_TEST

START_TEST(the_path_beats_the_body_which_beats_the_query)
{
    const char *line = "POST /items/path?id=query&both=query&only=a+b%2B%C3%A9&only=again&bare&&null=query";
    gem_request *request = _i == 0 ? REQUEST_WITH(line, "id=body&both=body", FORM)
                                   : REQUEST_WITH(line, "{\"id\":1,\"both\":\"body\",\"null\":null}", JSON);

    ck_assert_str_eq(gem_param(request, "id"), "path");
    ck_assert_str_eq(gem_param(request, "both"), "body");
    ck_assert_str_eq(gem_param(request, "only"), "a b+\xc3\xa9");
    ck_assert_str_eq(gem_param(request, "null"), "query");
    ck_assert_str_eq(gem_param(request, "bare"), "");
    ck_assert(gem_has_param(request, "bare"));
    ck_assert(!gem_has_param(request, "other"));
    ck_assert_ptr_null(gem_param(request, "other"));
}
END_TEST

START_TEST(json_is_recognised_however_it_is_labelled)
{
    static const char *const types[] = {JSON "; charset=utf-8", "CONTENT_TYPE=Application/JSON",
                                        "CONTENT_TYPE=application/merge-patch+json", FORM};

    for (int i = 0; i < COUNT(types); i++) {
        gem_request *request = REQUEST_WITH("POST /", "\xef\xbb\xbf{\"n\":7,\"r\":0.1,\"t\":true}", types[i]);
        ck_assert_str_eq(gem_param(request, "n"), "7");
        ck_assert_str_eq(gem_param(request, "r"), "0.1");
        ck_assert_str_eq(gem_param(request, "t"), "true");
    }
    ck_assert_ptr_nonnull(request_route(REQUEST_WITH("POST /", "", JSON)));
}
END_TEST

START_TEST(typed_parameters_convert_and_take_defaults)
{
    gem_request *request = REQUEST("GET /?n=-9223372036854775808&r=-1.5e3&t=ON&f=0&blank=");

    ck_assert_int_eq(gem_param_int(request, "n"), INT64_MIN);
    ck_assert(gem_param_double(request, "r") == -1500);
    ck_assert(gem_param_bool(request, "t") && !gem_param_bool_or(request, "f", true));
    ck_assert_int_eq(gem_param_int_or(request, "absent", 5), 5);
    ck_assert_int_eq(gem_param_int_or(request, "blank", 5), 5);
    ck_assert(gem_param_double_or(request, "blank", 2.5) == 2.5);
    ck_assert(gem_param_bool_or(request, "absent", true));
    ck_assert_str_eq(gem_param_string_or(request, "blank", "x"), "");
    ck_assert_str_eq(gem_param_string_or(request, "absent", "x"), "x");
}
END_TEST

static void read_typed(gem_request *request)
{
    gem_param_int_or(request, "n", 0);
    gem_param_double_or(request, "r", 0);
    gem_param_bool_or(request, "b", false);
    gem_param_string(request, "s");
}

static const char *const mistyped[][3] = {
    {"n=12x", FORM, "\\\"n\\\" must be an integer"},
    {"n=+1", FORM, "\\\"n\\\" must be an integer"},
    {"n=9223372036854775808", FORM, "fits in 64 bits"},
    {"{\"n\":1.5}", JSON, "\\\"n\\\" must be an integer"},
    {"{\"n\":[1]}", JSON, "\\\"n\\\" must be an integer"},
    {"r=nan", FORM, "\\\"r\\\" must be a number"},
    {"r=0x10", FORM, "\\\"r\\\" must be a number"},
    {"r=1e999", FORM, "\\\"r\\\" must be a number"},
    {"b=maybe", FORM, "\\\"b\\\" must be true or false"},
    {"{\"s\":{}}", JSON, "\\\"s\\\" must be a string"},
    {"{\"s\":null}", JSON, "\\\"s\\\" is missing\""},
    {"s=1", "CONTENT_TYPE=text/plain", "Content-Type"},
    {"[1]", JSON, "a JSON object"},
};

START_TEST(a_missing_or_malformed_parameter_is_refused_by_name)
{
    const char *response = run(REQUEST_WITH("POST /", mistyped[_i][0], mistyped[_i][1]), read_typed);

    ASSERT_CONTAINS(response, "Status: 400");
    ASSERT_CONTAINS(response, mistyped[_i][2]);
}
END_TEST

START_TEST(headers_are_found_in_any_case_and_repeats_are_joined)
{
    gem_request *request =
        REQUEST_WITH("POST /", "raw %", "HTTP_X_TAG=a", "HTTP_X_TAGS=no", "HTTP_X_TAG=b", "HTTP_COOKIE=c=1",
                     "HTTP_COOKIE=d=2", "CONTENT_TYPE=text/plain", "CONTENT_LENGTH=", "HTTP_ODD=\xff");

    ck_assert_str_eq(gem_request_header(request, "x-Tag"), "a, b");
    ck_assert_str_eq(gem_request_header(request, "Cookie"), "c=1; d=2");
    ck_assert_str_eq(gem_request_header(request, "content-type"), "text/plain");
    ck_assert_str_eq(gem_request_header(request, "Odd"), "?");
    ck_assert_ptr_null(gem_request_header(request, "Content-Length"));
    ck_assert_ptr_null(gem_request_header(request, "Request-Uri"));
    ck_assert_str_eq(request_variable(request, "REQUEST_URI"), "/");
    ck_assert_str_eq(gem_request_body(request).string, "raw %");
    ck_assert_uint_eq(gem_request_body(request).size, 5);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("requests");
    TCase *tests = test_case(suite, "requests");

    tcase_add_loop_test(tests, the_most_literal_route_wins_whatever_the_order_added, 0, 2);
    tcase_add_test(tests, another_method_gets_405_with_allow_and_head_falls_back_on_get);
    tcase_add_test(tests, a_prefix_comes_off_only_at_a_segment);
    tcase_add_loop_test(tests, a_malformed_or_duplicate_route_raises, 0, COUNT(bad_routes));
    tcase_add_loop_test(tests, a_path_that_cannot_be_routed_gets_400_with_the_cause, 0, COUNT(bad_paths));
    tcase_add_loop_test(tests, what_cannot_be_decoded_gets_400_with_the_cause_only_when_it_is_read, 0,
                        COUNT(undecodable));
    tcase_add_loop_test(tests, queries_and_forms_are_decoded_as_browsers_decode_them, 0,
                        COUNT(as_browsers_decode));
    tcase_add_test(tests, a_path_parameter_that_is_not_text_is_refused_only_when_it_is_read);
    tcase_add_test(tests, a_204_or_a_304_has_no_content_length);
    tcase_add_test(tests, limits_name_themselves);
    tcase_add_loop_test(tests, the_path_beats_the_body_which_beats_the_query, 0, 2);
    tcase_add_test(tests, json_is_recognised_however_it_is_labelled);
    tcase_add_test(tests, typed_parameters_convert_and_take_defaults);
    tcase_add_loop_test(tests, a_missing_or_malformed_parameter_is_refused_by_name, 0, COUNT(mistyped));
    tcase_add_test(tests, headers_are_found_in_any_case_and_repeats_are_joined);
    return suite;
}

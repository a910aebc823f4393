/* Replies say what the handler set, users' text stays text, and a failed attempt leaves nothing. */
#include <float.h>
#include <gempool.h>
#include <math.h>
#include <stdlib.h>

#include "fcgi-worker/http/json.h"
#include "tests/fcgi-worker/exchange.h"

#define COUNT(array) ((int)(sizeof(array) / sizeof(array)[0]))

static const char *actions_seen = "";

static void give_space(void)
{
    use_space(100000);
}

static void nothing(gem_request *request)
{
    (void)request;
}

static void text(gem_request *request)
{
    gem_reply_bytes(request, "image/png", "old", 3);
    gem_reply_status(request, (int)gem_param_int_or(request, "status", 200));
    gem_reply_header(request, "X-Tag", "a");
    gem_reply_header(request, "X-Tag", "b");
    gem_reply_text(request, "hello");
}

START_TEST(a_response_has_a_status_a_length_and_for_head_no_body)
{
    const char *head = "Status: 200 OK\r\nContent-Type: text/plain; charset=utf-8\r\nContent-Length: 5\r\n"
                       "X-Tag: a\r\nX-Tag: b\r\n\r\n";

    ck_assert_str_eq(run(REQUEST("GET /"), nothing), "Status: 204 No Content\r\n\r\n");
    ck_assert_str_eq(run(REQUEST("GET /"), text), test_format("%shello", head));
    ck_assert_str_eq(run(REQUEST("HEAD /"), text), head);
    ck_assert_str_eq(body_of(response_of(REQUEST("HEAD /nowhere"))), "");
    ck_assert_str_eq(body_of(run(REQUEST("GET /?status=304"), text)), "");
    ASSERT_CONTAINS(raised_by(REQUEST("GET /?status=100"), text), "RangeError");
}
END_TEST

static void header(gem_request *request)
{
    gem_reply_text(request, "<p>");
    for (int64_t i = gem_param_int_or(request, "times", 1); i > 0; i--)
        gem_reply_header(request, gem_param(request, "name"), gem_param(request, "value"));
}

static const char *const bad_headers[][2] = {
    {"name=X&value=a%0D%0ASet-Cookie:+b", "control character"},
    {"name=X&value=a%0Ab", "control character"},
    {"name=X:+y&value=a", "not a header's name"},
    {"name=&value=a", "not a header's name"},
    {"name=content-length&value=1", "set for you"},
    {"name=X", "cannot be NULL"},
    {"name=X&value=a&times=10000", "LimitError: the reply's headers are longer than 32768"},
};

START_TEST(headers_cannot_be_split_or_grow_without_bound)
{
    ASSERT_CONTAINS(raised_by(REQUEST(test_format("GET /?%s", bad_headers[_i][0])), header),
                    bad_headers[_i][1]);
}
END_TEST

START_TEST(content_type_replaces_the_one_before)
{
    ck_assert_str_eq(run(REQUEST("GET /?name=content-type&value=text/html&times=1000"), header),
                     "Status: 200 OK\r\nContent-Length: 3\r\ncontent-type: text/html\r\n\r\n<p>");
}
END_TEST

static void redirect(gem_request *request)
{
    gem_redirect(request, gem_param(request, "to"));
}

START_TEST(a_redirect_follows_the_prefix_and_stays_on_the_site)
{
    ck_assert_str_eq(
        run(REQUEST("GET /?to=/a+b%0D%0A%C3%A9?x=%2520"), redirect),
        "Status: 303 See Other\r\nContent-Length: 0\r\nLocation: /a%20b%0D%0A%C3%A9?x=%20\r\n\r\n");
    ASSERT_CONTAINS(run(REQUEST("GET /?to=//example.org"), redirect), "Location: /%2Fexample.org\r\n");
    ASSERT_CONTAINS(run(REQUEST("GET /?to=/%5Cexample.org"), redirect), "Location: /%5Cexample.org\r\n");
    ASSERT_CONTAINS(raised_by(REQUEST(test_format("GET /?to=%040000d", 0)), redirect), "LimitError");
    test_router = router_new(test_context(), "/shop");
    router_add(test_router, "GET", "/", "home");
    ASSERT_CONTAINS(run(REQUEST("GET /shop?to=/cart"), redirect), "Location: /shop/cart\r\n");
    ASSERT_CONTAINS(run(REQUEST("GET /shop?to=https://example.org/"), redirect),
                    "Location: https://example.org/\r\n");
}
END_TEST

static void add_bad_field(void *request)
{
    gem_reply_field(request, "bad", "\xff");
}

static void fields(gem_request *request)
{
    gem_reply_text(request, "replaced");
    gem_reply_field(request, "in\"t", INT64_MIN);
    gem_reply_field(request, "text", gem_string_sized("\"\\\n\x01\0\xc3\xa9", 7));
    ck_assert_ptr_nonnull(gem_guard(add_bad_field, NULL, request));
    gem_reply_field(request, "yes", gem_bool(true));
    gem_reply_field(request, "nil", NULL);
    gem_reply_field(request, "real", 0.1);
    gem_reply_field(request, "whole", 2.0);
    gem_reply_field(request, "nan", NAN);
    gem_reply_field(request, "b1", gem_bytes("\xff", 1));
    gem_reply_field(request, "b5", gem_bytes("hello", 5));
}

START_TEST(fields_build_a_json_object_that_survives_a_caught_error)
{
    const char *response = run(REQUEST("GET /"), fields);

    ASSERT_CONTAINS(response, "Content-Type: application/json\r\n");
    ck_assert_str_eq(
        body_of(response),
        "{\"in\\\"t\":-9223372036854775808,\"text\":\"\\\"\\\\\\n\\u0001\\u0000\xc3\xa9\",\"yes\":true,"
        "\"nil\":null,\"real\":0.1,\"whole\":2.0,\"nan\":null,\"b1\":\"/w==\",\"b5\":\"aGVsbG8=\"}");
}
END_TEST

enum {
    LARGE_FIELDS = 2000
};

static void large_object(gem_request *request)
{
    for (int round = 0; round < 2; round++) {
        gem_reply_text(request, "the keys of the first round go with its body");
        for (int i = 0; i < LARGE_FIELDS; i++) {
            gem_reply_field(request, test_format("\"%d", i), "old,\"}");
            if (i % 100 == 0)
                gem_reply_field(request, test_format("\"%d", i), i);
        }
        gem_reply_field(request, "\"1", 1);
    }
}

START_TEST(a_large_object_still_has_each_field_once)
{
    char *expected = test_format("{");

    for (int i = 0; i < LARGE_FIELDS; i++) {
        if (i != 1)
            expected = talloc_asprintf_append_buffer(expected, "\"\\\"%d\":%s,", i,
                                                     i % 100 == 0 ? test_format("%d", i) : "\"old,\\\"}\"");
    }
    ck_assert(strcmp(body_of(run(REQUEST("GET /"), large_object)), test_format("%s\"\\\"1\":1}", expected)) ==
              0);
}
END_TEST

START_TEST(doubles_read_back_exactly)
{
    char space[NUMBER_TEXT_SIZE];
    uint64_t bits = 1;

    ck_assert_str_eq(double_text(-0.0, space), "-0.0");
    ck_assert_str_eq(double_text(-DBL_MAX, space), "-1.7976931348623157e+308");
    for (int i = 0; i < 20000; i++) {
        double real;
        bits = bits * 6364136223846793005U + 1442695040888963407U;
        memcpy(&real, &bits, sizeof real);
        if (isfinite(real) && strtod(double_text(real, space), NULL) != real)
            ck_abort_msg("%a was written as %s", real, space);
    }
}
END_TEST

static void many_fields(gem_request *request)
{
    for (int i = 0; i < 20000; i++) {
        if (gem_has_param(request, "replace"))
            gem_reply_text(request, "a body that takes the place of the last");
        else
            gem_reply_field(request, test_format("field %d", (int)i), i);
    }
}

START_TEST(a_reply_counts_against_temporary_object_space)
{
    ASSERT_CONTAINS(run(REQUEST("GET /?replace"), many_fields), "Status: 200");
    ASSERT_CONTAINS(raised_by(REQUEST("GET /"), many_fields), "OutOfMemory");
}
END_TEST

static void note(void *word)
{
    actions_seen = test_format("%s%s;", actions_seen, (const char *)word);
}

static void refuse_now(void *request)
{
    gem_refuse(request, 409, "no \"%s\"", "way\n\xff");
}

static void tidy(void *request)
{
    gem_reply_header(request, "X-Cleanup", "ran");
    gem_after_commit(request, note, "cleanup");
}

static void refuse_with_cleanup(void *request)
{
    gem_ensure(refuse_now, tidy, request);
}

static gem_handling swallow(const gem_exception *exception, void *data)
{
    (void)exception, (void)data;
    return GEM_UNWIND;
}

static void succeed(gem_request *request)
{
    gem_reply_header(request, "X-Tag", "a");
    gem_reply_field(request, "n", 1);
    gem_after_commit(request, note, "done");
}

static void refuse(gem_request *request)
{
    succeed(request);
    gem_guard(refuse_with_cleanup, swallow, request);
    ck_abort_msg("a guard swallowed the refusal");
}

static void run_actions(gem_request *request)
{
    gem_callback *action;
    void *data;

    while (request_take_action(request, &action, &data))
        gem_guard(action, NULL, data);
}

START_TEST(invariant_5_a_refusal_passes_guards_and_leaves_only_its_message)
{
    gem_request *request = REQUEST("GET /");

    ck_assert(!request_run(request, refuse));
    ck_assert_str_eq(response_of(request), "Status: 409 Conflict\r\nContent-Type: application/json\r\n"
                                           "Content-Length: 25\r\n\r\n{\"error\":\"no \\\"way\\n?\\\"\"}");
    run_actions(request);
    ck_assert_str_eq(actions_seen, "");
}
END_TEST

static void challenge(gem_request *request)
{
    succeed(request);
    gem_reply_header_always(request, "WWW-Authenticate", "Bearer");
}

static void challenge_and_refuse(gem_request *request)
{
    challenge(request);
    gem_refuse(request, 401, "who");
}

static void always_html(void *request)
{
    gem_reply_header_always(request, "Content-Type", "text/html");
}

static void label_the_error(gem_request *request)
{
    ck_assert_ptr_nonnull(gem_guard(always_html, NULL, request));
    gem_refuse(request, 401, "who");
}

START_TEST(a_header_for_always_outlasts_a_refusal_or_a_failure_but_not_a_rerun)
{
    gem_request *request = REQUEST("GET /");

    ck_assert(!request_run(request, challenge_and_refuse));
    ck_assert_str_eq(response_of(request),
                     "Status: 401 Unauthorized\r\nContent-Type: application/json\r\n"
                     "Content-Length: 15\r\nWWW-Authenticate: Bearer\r\n\r\n{\"error\":\"who\"}");
    ck_assert_ptr_nonnull(strstr(run(request, challenge), "X-Tag: a\r\nWWW-Authenticate: Bearer\r\n\r\n"));
    request_fail(request, 500, "oops");
    ck_assert_ptr_nonnull(strstr(response_of(request), "16\r\nWWW-Authenticate: Bearer\r\n\r\n"));
    ck_assert(!request_run(request, label_the_error));
    ck_assert_ptr_nonnull(strstr(response_of(request), "application/json\r\nContent-Length: 15\r\n\r\n"));
}
END_TEST

START_TEST(invariant_5_a_rerun_or_a_failure_forgets_the_attempt_before)
{
    gem_request *request = REQUEST("GET /");
    const char *once = run(request, succeed);

    ck_assert_str_eq(run(request, succeed), once);
    run_actions(request);
    run_actions(request);
    ck_assert_str_eq(actions_seen, "done;");

    ck_assert(request_run(request, succeed));
    request_fail(request, 500, "oops");
    run_actions(request);
    ck_assert_str_eq(actions_seen, "done;");
    ck_assert_ptr_null(strstr(response_of(request), "X-Tag"));
    ck_assert_str_eq(body_of(response_of(request)), "{\"error\":\"oops\"}");
}
END_TEST

static void note_request(void *request)
{
    note(test_format("%s %s %s", gem_param(request, "a"), gem_request_header(request, "X-Tag"),
                     gem_request_body(request).string));
}

static void note_late_errors(void *request)
{
    note((void *)gem_exception_class(gem_guard(refuse_now, NULL, request)));
    note((void *)gem_exception_class(gem_guard(tidy, NULL, request)));
}

static void several_actions(gem_request *request)
{
    gem_after_commit(request, refuse_now, request);
    gem_after_commit(request, note_late_errors, request);
    gem_after_commit(request, note_request, request);
}

START_TEST(actions_outlive_the_source_and_each_others_errors)
{
    gem_request *request = REQUEST_WITH("POST /", "a=1", FORM, "HTTP_X_TAG=tag");

    ck_assert(request_run(request, several_actions));
    end_source();
    run_actions(request);
    ck_assert_str_eq(actions_seen, "UsageError;UsageError;1 tag a=1;");
    ASSERT_CONTAINS(response_of(request), "Status: 204");
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("replies");
    TCase *tests = test_case(suite, "replies");

    tcase_add_checked_fixture(tests, give_space, NULL);
    tcase_add_test(tests, a_response_has_a_status_a_length_and_for_head_no_body);
    tcase_add_loop_test(tests, headers_cannot_be_split_or_grow_without_bound, 0, COUNT(bad_headers));
    tcase_add_test(tests, content_type_replaces_the_one_before);
    tcase_add_test(tests, a_redirect_follows_the_prefix_and_stays_on_the_site);
    tcase_add_test(tests, fields_build_a_json_object_that_survives_a_caught_error);
    tcase_add_test(tests, a_large_object_still_has_each_field_once);
    tcase_add_test(tests, doubles_read_back_exactly);
    tcase_add_test(tests, a_reply_counts_against_temporary_object_space);
    tcase_add_test(tests, invariant_5_a_refusal_passes_guards_and_leaves_only_its_message);
    tcase_add_test(tests, a_header_for_always_outlasts_a_refusal_or_a_failure_but_not_a_rerun);
    tcase_add_test(tests, invariant_5_a_rerun_or_a_failure_forgets_the_attempt_before);
    tcase_add_test(tests, actions_outlive_the_source_and_each_others_errors);
    return suite;
}

/* Idempotency-Key, through nginx: one effect, whatever is sent again. */
#include <unistd.h>

#include "db/core/clock.h"
#include "tests/sites/visitor.h"

#define KEY "Idempotency-Key: 5f0c1c1e-8a52-4d0b-9e0f\r\n"

enum {
    PARALLEL = 30
};

static long count(void)
{
    return value_of(http_ask(site.client, "GET /count"));
}

START_TEST(a_repeat_gets_the_first_reply_and_has_no_effect_even_after_a_crash)
{
    serve_club(2, NULL);
    struct visitor *client = visitor_new();
    const char *line = test_format("POST /count?action=%s", site_file("action"));
    struct http_reply reply = visit_with(client, line, KEY, "a=1");

    ck_assert_int_eq(value_of(reply), 1);
    ck_assert_ptr_null(strstr(reply.head, "Idempotent-Replayed"));
    ck_assert_int_eq(value_of(visit(client, "POST /count")), 2);
    WAIT_UNTIL(site_lines("action") == 1);

    kill_and_restart_site();
    reply = visit_with(client, line, "Idempotency-Key: \"5f0c1c1e-8a52-4d0b-9e0f\"\r\n", "a=1");
    ck_assert_str_eq(http_ok(reply), "{\"value\":1}");
    ASSERT_CONTAINS(reply.head, "Idempotent-Replayed: true\r\n");
    ASSERT_CONTAINS(reply.head, "Content-Type: application/json\r\n");
    ck_assert_int_eq(value_of(visit_with(client, "GET /count", KEY, "")), 2);
    ck_assert_int_eq(site_lines("action"), 1);
}
END_TEST

START_TEST(parallel_repeats_have_one_effect)
{
    serve_club(2, SETTINGS(_i == 0 ? "isolation=serializable" : "isolation=snapshot"));
    struct visitor *clients[PARALLEL];

    for (int i = 0; i < PARALLEL; i++)
        visitor_send(clients[i] = visitor_new(), "POST /visits", KEY, "");
    for (int i = 0; i < PARALLEL; i++) {
        ck_assert_int_eq(value_of(visitor_receive(clients[i])), 1);
        ck_assert_str_eq(clients[i]->cookie, clients[0]->cookie);
    }
    ck_assert_int_eq(value_of(visit_with(clients[0], "POST /visits", KEY, "")), 1);
    ck_assert_int_eq(value_of(visit(clients[0], "POST /visits")), 2);
}
END_TEST

START_TEST(a_key_reused_for_another_request_or_by_another_visitor_is_refused)
{
    serve_club(1, NULL);
    struct visitor *owner = visitor_new();
    struct visitor *other = visitor_new();
    http_ok(visit(owner, "POST /visits"));
    http_ok(visit(other, "POST /visits"));
    ck_assert_int_eq(value_of(visit_with(owner, "POST /visits", KEY, "a=1")), 2);

    ASSERT_CONTAINS(visit_with(owner, "POST /visits", KEY, "a=2").body, "used for another request");
    ck_assert_int_eq(visit_with(owner, "PUT /visits", KEY, "a=1").status, 422);
    ck_assert_int_eq(visit_with(owner, "POST /visits?b", KEY, "a=1").status, 422);
    ck_assert_int_eq(visit_with(owner, "POST /count", KEY, "a=1").status, 422);
    ck_assert_int_eq(visit_with(owner, "POST /visits", KEY "Authorization: Bearer x\r\n", "a=1").status, 422);
    ck_assert_int_eq(visit_with(other, "POST /visits", KEY, "a=1").status, 422);
    ck_assert_int_eq(visit_with(visitor_new(), "POST /visits", KEY, "a=1").status, 422);
    ck_assert_int_eq(value_of(visit(owner, "GET /visits")), 2);
    ck_assert_int_eq(count(), 0);

    test_home_serve(site.home, "other", site.module, 1, SETTINGS("application=other", "share-home=yes"));
    ck_assert_int_eq(value_of(visit_with(visitor_new(), "POST /count", KEY, "")), 1);
}
END_TEST

START_TEST(a_guessable_key_never_hands_out_a_cookie)
{
    const char *key = _i == 0 ? "Idempotency-Key: 1\r\n" : "Idempotency-Key: order-2026-12-31-000001\r\n";

    serve_club(1, NULL);
    struct visitor *owner = visitor_new();
    struct visitor *guesser = visitor_new();
    http_ok(visit_with(owner, "POST /visits", key, ""));
    http_ok(visit_with(guesser, "POST /visits", key, ""));
    ck_assert_str_ne(owner->cookie, "");
    ck_assert_str_eq(guesser->cookie, "");
}
END_TEST

START_TEST(no_key_gives_one_account_the_reply_to_another)
{
    const char *credential = _i % 2 == 0 ? "X-Api-Key: " : "Cookie: account=";
    const char *key = _i < 2 ? "Idempotency-Key: order-1\r\n" : KEY;
    const char *ann = test_format("%s%sann\r\n", key, credential);

    serve_club(1, NULL);
    struct visitor *client = visitor_new();
    ck_assert_int_eq(value_of(visit_with(client, "POST /account", ann, "")), 1);
    ck_assert_int_eq(
        visit_with(client, "POST /account", test_format("%s%sbob\r\n", key, credential), "").status, 422);
    ck_assert_int_eq(visit_with(client, "POST /account", key, "").status, 422);
    ck_assert_str_eq(http_ok(visit_with(client, "POST /account", test_format("%sCookie: ad=2\r\n", ann), "")),
                     "{\"value\":1,\"account\":\"ann\"}");

    const char *other = "Idempotency-Key: first sent with no credentials\r\n";
    ck_assert_int_eq(value_of(visit_with(client, "POST /account", other, "")), 2);
    ck_assert_int_eq(
        visit_with(client, "POST /account", test_format("%s%sbob\r\n", other, credential), "").status, 422);
}
END_TEST

START_TEST(a_secret_header_is_a_credential_though_nobody_reads_it)
{
    serve_club(1, NULL);
    ck_assert_int_eq(value_of(visit_with(visitor_new(), "POST /count", KEY "X-Api-Key: ann\r\n", "")), 1);
    ck_assert_int_eq(visit_with(visitor_new(), "POST /count", KEY "X-Api-Key: bob\r\n", "").status, 422);
}
END_TEST

START_TEST(a_repeat_passes_the_middleware_and_commits_nothing_of_it)
{
    const char *ann = KEY "X-Who: ann\r\nX-Request-Id: 1\r\ntraceparent: 1\r\n";
    const char *retry =
        KEY "X-Who: ann\r\nX-Request-Id: 2\r\ntraceparent: 2\r\nX-Forwarded-For: 10.0.0.2\r\n";

    serve_club(2, SETTINGS("trusted-proxies=127.0.0.1"));
    struct visitor *client = visitor_new();
    visit(client, "POST /revoke?who=ann");
    ck_assert_int_eq(visit_with(client, "POST /private", ann, "").status, 403);
    visit(client, "POST /revoke?who=nobody");
    ck_assert_int_eq(value_of(visit_with(client, "POST /private", ann, "")), 2);

    ck_assert_int_eq(visit_with(client, "POST /private", KEY, "").status, 401);
    ck_assert_int_eq(visit_with(client, "POST /private", KEY "X-Who: bob\r\n", "").status, 422);
    visit(client, "POST /revoke?who=ann");
    ck_assert_int_eq(visit_with(client, "POST /private", ann, "").status, 403);
    visit(client, "POST /revoke?who=nobody");
    ck_assert_int_eq(value_of(visit_with(client, "POST /private", retry, "")), 2);
    ck_assert_int_eq(count(), 2);

    for (int i = 0; i < 2; i++)
        ck_assert_int_eq(
            value_of(visit_with(client, "POST /private?alone", "Idempotency-Key: 2\r\nX-Who: ann\r\n", "")),
            3);
    ck_assert_int_eq(count(), 3);
}
END_TEST

static struct http_reply upload(const char *boundary, const char *content)
{
    return visit_with(
        visitor_new(), "POST /count",
        test_format(KEY "Content-Type: multipart/form-data; boundary=%s\r\n", boundary),
        test_format("--%s\r\nContent-Disposition: form-data; name=\"a\"\r\n\r\n%s\r\n--%s--\r\n", boundary,
                    content, boundary));
}

START_TEST(an_upload_with_a_new_boundary_is_the_same_request)
{
    serve_club(1, NULL);
    ck_assert_int_eq(value_of(upload("first", "text")), 1);
    ck_assert_int_eq(value_of(upload("the-second", "text")), 1);
    ck_assert_int_eq(upload("first", "test").status, 422);
}
END_TEST

START_TEST(a_request_that_aborts_or_has_a_malformed_key_uses_up_nothing)
{
    serve_club(1, NULL);
    struct visitor *client = visitor_new();

    ck_assert_int_eq(visit_with(client, "POST /count?then=refuse", KEY, "").status, 409);
    ck_assert_int_eq(visit_with(client, "POST /count?then=raise", KEY, "").status, 500);
    ck_assert_int_eq(visit_with(client, "POST /count", "Idempotency-Key: \"\"\r\n", "").status, 400);
    ck_assert_int_eq(visit_with(client, "POST /count", "Idempotency-Key: \xc3\xa9\r\n", "").status, 400);
    ASSERT_CONTAINS(visit_with(client, "POST /count", test_format("Idempotency-Key: %0256d\r\n", 1), "").body,
                    "from 1 to 255");
    ck_assert_int_eq(value_of(visit_with(client, "POST /count", KEY, "")), 1);
}
END_TEST

START_TEST(a_key_expires)
{
    serve_club(1, SETTINGS("idempotency-lifetime=1s"));
    struct visitor *client = visitor_new();
    int64_t started = clock_wall_ms();

    WAIT_UNTIL(value_of(visit_with(client, "POST /count", KEY, "")) == 2);
    ck_assert_int_ge(clock_wall_ms() - started, 1000);
}
END_TEST

static const char *put_caught(int gem, const char *id)
{
    return peer_ask(site_connect(gem),
                    PEER_REQUEST("", "REQUEST_METHOD=PUT", "HTTP_IDEMPOTENCY_KEY=1",
                                 test_format("REQUEST_URI=/caught?down=%s", site_file("down")),
                                 test_format("REQUEST_ID=%s", id)));
}

/* The middleware adds 2, and the handler 100. The same id is nginx's retry, and a new one the client's. */
START_TEST(an_error_that_middleware_catches_does_not_use_up_the_key)
{
    serve_club(2, NULL);
    test_write_file(site_file("down"), "");
    ASSERT_CONTAINS(put_caught(0, "a"), "\"sorry\":true,\"value\":2}");
    unlink(site_file("down"));
    ASSERT_CONTAINS(put_caught(1, "a"), "\"sorry\":true,\"value\":2}");
    ASSERT_CONTAINS(put_caught(0, "b"), "\"sorry\":false,\"value\":104}");
    ASSERT_CONTAINS(put_caught(1, "c"), "Idempotent-Replayed");
    ck_assert_int_eq(count(), 104);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("idempotency");
    TCase *tests = test_case(suite, "idempotency");

    tcase_add_test(tests, a_repeat_gets_the_first_reply_and_has_no_effect_even_after_a_crash);
    tcase_add_loop_test(tests, parallel_repeats_have_one_effect, 0, 2);
    tcase_add_test(tests, a_key_reused_for_another_request_or_by_another_visitor_is_refused);
    tcase_add_loop_test(tests, a_guessable_key_never_hands_out_a_cookie, 0, 2);
    tcase_add_loop_test(tests, no_key_gives_one_account_the_reply_to_another, 0, 4);
    tcase_add_test(tests, a_secret_header_is_a_credential_though_nobody_reads_it);
    tcase_add_test(tests, a_repeat_passes_the_middleware_and_commits_nothing_of_it);
    tcase_add_test(tests, an_upload_with_a_new_boundary_is_the_same_request);
    tcase_add_test(tests, a_request_that_aborts_or_has_a_malformed_key_uses_up_nothing);
    tcase_add_test(tests, a_key_expires);
    tcase_add_test(tests, an_error_that_middleware_catches_does_not_use_up_the_key);
    return suite;
}

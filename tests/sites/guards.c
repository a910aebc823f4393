/* What stands in front of a handler, through nginx: the CSRF check, middleware and passwords. */
#include <gempool/password.h>

#include "tests/sites/visitor.h"

#define ELSEWHERE "Origin: http://elsewhere.example\r\n"

/* A well-formed hash whose costs keep the thread busy for minutes. */
#define ENDLESS_HASH "$argon2id$v=19$m=8,t=4000000000,p=1$c2FsdHNhbHQ$aGFzaGhhc2hoYXNoaGFzaA"

START_TEST(only_the_sites_own_pages_and_non_browsers_may_use_a_web_session)
{
    static const struct {
        const char *headers;
        int status;
    } cases[] = {{"", 200},
                 {"Origin: http://127.0.0.1\r\n", 200},
                 {"Sec-Fetch-Site: same-origin\r\nOrigin: https://public.example\r\n", 200},
                 {"Sec-Fetch-Site: none\r\n", 200},
                 {ELSEWHERE, 403},
                 {"Origin: null\r\n", 403},
                 {"Origin: http://127.0.0.1:81\r\n", 403},
                 {"Origin: http://127.0.0.1.example\r\n", 403},
                 {"Origin: https://127.0.0.1\r\n", 403},
                 {"Sec-Fetch-Site: cross-site\r\n", 403},
                 {"Sec-Fetch-Site: same-site\r\nOrigin: http://127.0.0.1\r\n", 403}};
    long accepted = 0;

    serve_club(1, NULL);
    struct visitor *visitor = visitor_new();
    for (size_t i = 0; i < sizeof cases / sizeof cases[0]; i++) {
        int status = visit_with(visitor, i % 2 ? "POST /visits" : "PUT /visits", cases[i].headers, "").status;
        ck_assert_msg(status == cases[i].status, "%d for %s", status, cases[i].headers);
        accepted += status == 200;
    }
    ck_assert_int_eq(visit_with(visitor, "POST /logout", ELSEWHERE, "").status, 403);
    ck_assert_int_eq(visit_with(visitor_new(), "POST /login?user=eve", ELSEWHERE, "").status, 403);
    ck_assert_int_eq(value_of(visit_with(visitor, "GET /visits", ELSEWHERE, "")), accepted);
    ck_assert_int_eq(value_of(visit_with(visitor, "POST /exempt", ELSEWHERE, "")), accepted + 1);
    ck_assert_int_eq(value_of(visit_with(visitor, "POST /count", ELSEWHERE, "")), 1);
}
END_TEST

START_TEST(a_token_vouches_for_its_own_web_session_until_the_id_changes)
{
    serve_club(1, NULL);
    struct visitor *visitor = visitor_new();
    const char *token = test_format("%s", http_ok(visit(visitor, "GET /token")));
    const char *field = test_format("csrf_token=%s", token);
    struct visitor *other = visitor_new();
    http_ok(visit(other, "GET /token"));

    ck_assert_int_eq(value_of(visit_with(visitor, "POST /visits", "Origin: null\r\n", field)), 1);
    ck_assert_int_eq(value_of(visit_with(visitor, "POST /visits",
                                         test_format(ELSEWHERE "X-CSRF-Token: %s\r\n", token), "")),
                     2);
    ASSERT_CONTAINS(visit_with(visitor, "POST /visits", ELSEWHERE, "").body, "CSRF token is missing");
    ASSERT_CONTAINS(visit_with(visitor, "POST /visits", ELSEWHERE, "csrf_token=").body,
                    "CSRF token is wrong");
    ck_assert_int_eq(visit_with(other, "POST /visits", ELSEWHERE, field).status, 403);
    ck_assert_int_eq(visit_with(visitor_new(), "POST /visits", ELSEWHERE, field).status, 403);
    http_ok(visit_with(visitor, "POST /login?user=ann", ELSEWHERE, field));
    ck_assert_int_eq(visit_with(visitor, "POST /visits", ELSEWHERE, field).status, 403);
}
END_TEST

START_TEST(middleware_nests_in_order_and_can_answer_for_the_handler)
{
    serve_club(1, SETTINGS("prefix=/club"));
    struct visitor *visitor = visitor_new();
    struct http_reply reply = visit(visitor, "GET /club/trace/one");

    ck_assert_str_eq(http_ok(reply), "outer>inner>one");
    ASSERT_CONTAINS(reply.head, "X-Left: inner\r\nX-Left: outer\r\n");
    ck_assert_str_eq(http_ok(visit(visitor, "GET /club/trace/membership")), "outer>any");
    ck_assert_ptr_null(strstr(visit(visitor, "GET /club/count").head, "X-Left"));

    const char *guarded[] = {"members", "members/", "members/list", "%6dembers/list", "members%2Flist"};
    for (size_t i = 0; i < sizeof guarded / sizeof guarded[0]; i++)
        ASSERT_CONTAINS(visit(visitor, test_format("GET /club/trace/%s", guarded[i])).head,
                        "/club/login\r\n");
    ck_assert_int_eq(visit(visitor, "GET /club/trace/twice").status, 500);
    ASSERT_CONTAINS(site_gem_log(0), "only once");

    http_ok(visit(visitor, "POST /club/login?user=ann"));
    ck_assert_str_eq(http_ok(visit(visitor, "GET /club/trace/members/list")), "outer>any");
}
END_TEST

static int errors_logged(void)
{
    int count = 0;

    for (const char *at = site_gem_log(0); (at = strstr(at, "Error: half done")) != NULL; at++)
        count++;
    return count;
}

START_TEST(an_error_that_middleware_catches_is_undone_and_logged_once)
{
    static const char *const ways[] = {"fail", "fail&open", "fail&protect", "fail&wait", "late"};

    serve_club(1, NULL);
    struct visitor *visitor = visitor_new();
    const char *line = test_format("POST /caught?own=%s", site_file("own"));
    http_ok(visit(visitor, "POST /login?user=ann"));
    for (int i = 0; i < 5; i++) {
        struct http_reply reply = visit(visitor, test_format("%s&%s", line, ways[i]));
        ck_assert_str_eq(http_ok(reply),
                         test_format("{\"before\":1,\"sorry\":true,\"value\":%d}", 2 * i + 2));
        ASSERT_CONTAINS(reply.head, "X-Before: kept\r\n");
        ASSERT_CONTAINS(reply.head, "X-Always: kept\r\n");
        ck_assert(strstr(reply.head, "X-Half") == NULL && strstr(reply.head, "Set-Cookie") == NULL);
        ck_assert_int_eq(errors_logged(), i + 1);
    }
    ck_assert_int_eq(visit(visitor, test_format("%s&fail&again", line)).status, 500);
    ck_assert_int_eq(errors_logged(), 6);
    ck_assert_int_eq(value_of(visit(visitor, "GET /count")), 10);
    ASSERT_CONTAINS(visit(visitor, "GET /visits").body, "\"ann\"");
    ck_assert_int_eq(site_lines("own"), 0);

    ck_assert_str_eq(visit(visitor, line).body, "{\"before\":1,\"level\":1,\"sorry\":false,\"value\":1112}");
    ASSERT_CONTAINS(visit(visitor, "GET /visits").body, "\"mallory\"");
    ck_assert_int_eq(site_lines("own"), 1);
}
END_TEST

START_TEST(middleware_on_a_pattern_is_refused_at_the_start)
{
    struct test_home *home = test_home_new();

    GEMPOOL_OK(home, "register", "club", "--app", test_built("tests/sites/.libs/club.so"), "--ports",
               test_format("%d", test_free_ports(1)), "--set", "app.steered=/users/:id");
    ASSERT_CONTAINS(GEMPOOL(home, "start", "club").err, "middleware takes a plain path");
}
END_TEST

static bool is_right(struct visitor *visitor, const char *form)
{
    return strcmp(http_ok(visit_with(visitor, "POST /check", "", form)), "{\"right\":true}") == 0;
}

START_TEST(passwords_verify_and_the_unwound_attempt_leaves_nothing)
{
    serve_club(1, _i == 0 ? NULL : SETTINGS("app.password=first"));
    struct visitor *visitor = visitor_new();
    ck_assert_int_eq(is_right(visitor, "password=first"), _i);

    struct http_reply reply = visit_with(visitor, "POST /password", "", "password=s%C3%A9same");
    ck_assert_int_eq(value_of(reply), 1);
    ASSERT_CONTAINS(reply.body, "$argon2id$v=19$m=65536,t=2,p=1$");
    ck_assert(is_right(visitor, "password=s%C3%A9same"));
    ck_assert(!is_right(visitor, "password=sesame"));
    ck_assert(!is_right(visitor, "password=&hash="));
}
END_TEST

START_TEST(a_handler_runs_once_for_all_its_passwords_up_to_a_limit)
{
    serve_club(1, SETTINGS("password-guesses=0"));
    http_ok(http_ask(site.client, "POST /made-up?count=%d&seen=%s", GEM_PASSWORDS_PER_REQUEST,
                     site_file("seen")));
    ck_assert_int_eq(site_lines("seen"), 1);
    ck_assert_int_eq(http_ask(site.client, "POST /made-up?count=%d", GEM_PASSWORDS_PER_REQUEST + 1).status,
                     500);
    ASSERT_CONTAINS(site_gem_log(0), "8 passwords at most");
}
END_TEST

START_TEST(a_gem_serves_on_while_it_hashes_and_its_queue_has_a_bound)
{
    serve_club(1, NULL);
    const char *line = test_format("POST /check?password=x&seen=%s&hash=" ENDLESS_HASH, site_file("seen"));
    int waiting[GEM_PASSWORDS_WAITING];

    for (int i = 0; i < GEM_PASSWORDS_WAITING; i++)
        waiting[i] = site_send(0, line);
    WAIT_UNTIL(site_lines("seen") == GEM_PASSWORDS_WAITING);
    ck_assert_int_eq(value_of(http_ask(site.client, "POST /visits")), 1);

    struct http_reply reply = http_ask(site.client, "%s", line);
    ck_assert_int_eq(reply.status, 503);
    ASSERT_CONTAINS(reply.body, "waiting to hash a password");
    for (int i = 0; i < GEM_PASSWORDS_WAITING; i++)
        ck_assert(!peer_has_input(waiting[i]));
    kill_and_restart_site();
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("guards");
    TCase *tests = test_case(suite, "csrf");

    tcase_add_test(tests, only_the_sites_own_pages_and_non_browsers_may_use_a_web_session);
    tcase_add_test(tests, a_token_vouches_for_its_own_web_session_until_the_id_changes);

    tests = test_case(suite, "middleware");
    tcase_add_test(tests, middleware_nests_in_order_and_can_answer_for_the_handler);
    tcase_add_test(tests, an_error_that_middleware_catches_is_undone_and_logged_once);
    tcase_add_test(tests, middleware_on_a_pattern_is_refused_at_the_start);

    tests = test_case(suite, "passwords");
    tcase_add_loop_test(tests, passwords_verify_and_the_unwound_attempt_leaves_nothing, 0, 2);
    tcase_add_test(tests, a_handler_runs_once_for_all_its_passwords_up_to_a_limit);
    tcase_add_test(tests, a_gem_serves_on_while_it_hashes_and_its_queue_has_a_bound);
    return suite;
}

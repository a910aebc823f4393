/* What nginx's retries may cost: never a second commit, and never every gem. */
#include "db/core/clock.h"
#include "tests/sites/visitor.h"

enum {
    HOUR_MS = 3600000,
    GEMS = 4
};

static const char *put(int gem, const char *id, const char *variable)
{
    return peer_ask(site_connect(gem), PEER_REQUEST("", "REQUEST_METHOD=PUT", "REQUEST_URI=/count",
                                                    test_format("REQUEST_ID=%s", id), variable));
}

START_TEST(a_stored_reply_outlasts_the_last_retry_that_nginx_can_make)
{
    const char *window = _i == 0 ? "REQUEST_RETRY_SECONDS=7230" : "OTHER=";

    serve_club_with_clock(2, _i == 0 ? NULL : SETTINGS("longest-route-timeout=1h"));
    const char *first = put(0, "a", window);
    club_advance_clock(2 * HOUR_MS + 20000);
    ck_assert_str_eq(put(1, "a", window), first);
    club_advance_clock(2 * HOUR_MS);
    ck_assert_int_eq(number_in_text(put(1, "a", window), "value"), 2);
}
END_TEST

START_TEST(a_write_that_comes_after_its_stored_reply_has_expired_is_not_run)
{
    serve_club_with_clock(2, NULL);
    const char *sent = test_format("REQUEST_SENT=%lld.250", (long long)(clock_wall_ms() / 1000));

    ck_assert_int_eq(number_in_text(put(0, "a", sent), "value"), 1);
    club_advance_clock(HOUR_MS);
    ASSERT_CONTAINS(put(1, "a", sent), "Status: 502");
    ck_assert_int_eq(value_of(http_ask(site.client, "GET /count")), 1);
}
END_TEST

START_TEST(nginx_is_given_a_last_time_to_retry_and_tells_the_gem)
{
    serve_club(2, SETTINGS("longest-route-timeout=1h"));
    const char *text = GEMPOOL_OK(site.home, "nginx-config", SITE_NAME, "--upstream-host", "10.0.0.1",
                                  "--upstream-host", "10.0.0.2");

    ASSERT_CONTAINS(text, "fastcgi_next_upstream_timeout 7230s;");
    ASSERT_CONTAINS(text, "REQUEST_RETRY_SECONDS 7230;");
    ASSERT_CONTAINS(text, "REQUEST_SENT $msec;");
}
END_TEST

START_TEST(a_request_that_kills_gems_gets_two_even_on_warm_connections)
{
    struct visitor *visitors[GEMS];

    serve_club(GEMS, NULL);
    gate_close("gate");
    for (int i = 0; i < GEMS; i++) {
        visitor_send(visitors[i] = visitor_new(), test_format("GET /count?gate=%s", site_file("gate")), "",
                     "");
        WAIT_UNTIL(site_lines("gate.ran") == i + 1);
    }
    gate_open("gate");
    for (int i = 0; i < GEMS; i++)
        http_ok(visitor_receive(visitors[i]));

    ck_assert_int_ge(http_ask(site.client, "GET /fatal?seen=%s", site_file("seen")).status, 500);
    ck_assert_int_eq(site_lines("seen"), 2);
    ck_assert_int_eq(value_of(http_ask(site.client, "POST /count")), 1);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("retries");
    TCase *tests = test_case(suite, "retries");

    tcase_add_loop_test(tests, a_stored_reply_outlasts_the_last_retry_that_nginx_can_make, 0, 2);
    tcase_add_test(tests, a_write_that_comes_after_its_stored_reply_has_expired_is_not_run);
    tcase_add_test(tests, nginx_is_given_a_last_time_to_retry_and_tells_the_gem);
    tcase_add_test(tests, a_request_that_kills_gems_gets_two_even_on_warm_connections);
    return suite;
}

/* Guesses at passwords are slowed, on every gem, and the owner still gets in. The clock stands still. */
#include "tests/sites/visitor.h"

enum {
    ALLOWED = 5,
    MINUTE_MS = 60000
};

/* The application hashes for real when an account is unknown, so the tests keep such guesses few. */
static void serve(const char *setting)
{
    serve_club_with_clock(2, SETTINGS("trusted-proxies=127.0.0.1", "app.password=right", setting));
}

static struct http_reply try_from(const char *address, const char *cookie, const char *form)
{
    struct visitor *visitor = visitor_copy(&(struct visitor){.cookie = cookie});

    return visit_with(visitor, "POST /enter", test_format("X-Forwarded-For: %s\r\n", address), form);
}

static int try(const char *address, const char *name, const char *password)
{
    return try_from(address, "", test_format("name=%s&password=%s", name, password)).status;
}

/* It is run for an account that exists and for one that does not, which must look the same. */
START_TEST(an_address_gets_a_few_guesses_at_an_account_and_then_one_a_minute)
{
    const char *name = _i == 0 ? "ann" : "nobody";

    serve(NULL);
    for (int i = 0; i < ALLOWED; i++)
        ck_assert_int_eq(try("10.0.0.1", name, "wrong"), 403);

    struct http_reply reply = try_from("10.0.0.1", "", test_format("name=%s&password=right", name));
    ck_assert_int_eq(reply.status, 429);
    ASSERT_CONTAINS(reply.head, "Retry-After: 60\r\n");
    ASSERT_CONTAINS(reply.body, "too many wrong passwords");
    ck_assert_int_eq(try("10.0.0.2", "ann", "right"), 204);

    kill_and_restart_site();
    ck_assert_int_eq(try("10.0.0.1", name, "wrong"), 429);
    club_advance_clock(MINUTE_MS);
    ck_assert_int_eq(try("10.0.0.1", name, "wrong"), 403);
    ck_assert_int_eq(try("10.0.0.1", name, "wrong"), 429);
}
END_TEST

static int count_statuses(const char *line, const char *form, int status)
{
    struct visitor *visitors[4 * ALLOWED];
    int count = 0;

    for (int i = 0; i < 4 * ALLOWED; i++)
        visitor_send(visitors[i] = visitor_new(), line, "", form);
    for (int i = 0; i < 4 * ALLOWED; i++)
        count += visitor_receive(visitors[i]).status == status;
    return count;
}

START_TEST(guesses_sent_together_gain_one_for_each_gem_and_right_passwords_are_never_counted)
{
    serve(NULL);
    ck_assert_int_eq(count_statuses("POST /enter", "name=ann&password=right", 204), 4 * ALLOWED);

    int checked = count_statuses("POST /enter", "name=ann&password=wrong", 403);
    ck_assert(checked == ALLOWED || checked == ALLOWED + 1);
}
END_TEST

START_TEST(an_address_cannot_try_one_password_on_every_account)
{
    serve("password-guesses=1");
    for (int i = 0; i < 6; i++)
        ck_assert_int_eq(try(test_format("2001:db8::%d", i + 1), test_format("user%d", i), "wrong"), 403);
    ck_assert_int_eq(try("2001:db8::99", "ann", "wrong"), 429);
    ck_assert_int_eq(try("2001:db8:0:1::1", "ann", "wrong"), 403);
}
END_TEST

START_TEST(an_account_under_attack_takes_few_guesses_from_each_network_and_admits_its_owner)
{
    const char *name = _i == 0 ? "ann" : "nobody";

    serve("password-guesses=2");
    for (int i = 0; i < 4; i++)
        ck_assert_int_eq(try(test_format("10.0.0.%d", i), name, "wrong"), 403);
    ck_assert_int_eq(try("2001:db8:0:1::1", name, "wrong"), 403);
    ck_assert_int_eq(try("2001:db8:0:2::1", name, "wrong"), 403);
    ck_assert_int_eq(try("2001:db8:0:3::1", name, "wrong"), 429);
    club_advance_clock(2000);
    ck_assert_int_eq(try("10.1.0.1", name, "right"), _i == 0 ? 204 : 403);
}
END_TEST

START_TEST(a_browser_that_has_logged_in_gets_past_a_stranger_at_its_own_address)
{
    serve("password-guesses=1");
    struct visitor *owner = visitor_new();
    ck_assert_int_eq(visit_with(owner, "POST /enter", "", "name=ann&password=right").status, 204);
    ASSERT_CONTAINS(owner->cookie, "~known=");

    ck_assert_int_eq(try("127.0.0.1", "ann", "wrong"), 403);
    ck_assert_int_eq(try("127.0.0.1", "ann", "right"), 429);
    ck_assert_int_eq(
        try_from("127.0.0.1", test_format("%s0", owner->cookie), "name=ann&password=right").status, 429);
    ck_assert_int_eq(visit_with(owner, "POST /enter", "", "name=ann&password=right").status, 204);
    ck_assert_int_eq(visit_with(owner, "POST /enter", "", "name=ann&password=wrong").status, 403);
    ck_assert_int_eq(visit_with(owner, "POST /enter", "", "name=ann&password=wrong").status, 429);
}
END_TEST

START_TEST(an_unknown_account_is_counted_by_its_name_in_json_or_basic_authentication)
{
    static const char *const requests[][2] = {
        {"Content-Type: application/json\r\n", "{\"password\":\"x\",\"person\":{\"email\":\"a@b\"}}"},
        {"Authorization: Basic Ym86eA==\r\n", "password=x"},
        {"", "password=x&who=nobody"}};

    serve("password-guesses=1");
    for (int i = 0; i < 6; i++)
        ck_assert_int_eq(
            visit_with(visitor_new(), "POST /enter", requests[i / 2][0], requests[i / 2][1]).status,
            i % 2 == 0 ? 403 : 429);
}
END_TEST

START_TEST(a_field_that_everyone_sends_does_not_make_them_one_account)
{
    serve("password-guesses=1");
    ck_assert_int_eq(try_from("10.0.0.1", "", "name=bob&login=Anmelden&password=wrong").status, 403);
    ck_assert_int_eq(try_from("10.0.0.1", "", "login=Anmelden&name=Bob&password=other").status, 429);
    ck_assert_int_eq(try_from("10.0.0.1", "", "name=eve&login=Anmelden&password=wrong").status, 403);
    ck_assert_int_eq(try_from("10.0.0.1", "", "name=ann&login=Anmelden&password=right").status, 204);
}
END_TEST

START_TEST(an_added_field_buys_no_guess_at_a_real_account)
{
    const char *line = _i == 0 ? "POST /enter" : "POST /either";

    serve("password-guesses=1");
    ck_assert_int_eq(visit_with(visitor_new(), line, "", "name=ann&user=1&password=wrong").status, 403);
    ck_assert_int_eq(visit_with(visitor_new(), line, "", "name=ann&user=2&password=wrong").status, 429);
}
END_TEST

START_TEST(the_owners_parallel_logins_wait_their_turn_during_an_attack)
{
    serve("password-guesses=1");
    ck_assert_int_eq(try("10.0.0.1", "ann", "wrong"), 403);
    ck_assert_int_eq(try("10.0.0.2", "ann", "wrong"), 403);
    ck_assert_int_eq(count_statuses("POST /enter", "name=ann&password=right", 204), 4 * ALLOWED);
}
END_TEST

START_TEST(a_password_that_matches_a_later_hash_was_not_wrong)
{
    serve("password-guesses=1");
    for (int i = 0; i < 2; i++)
        ck_assert_int_eq(visit_with(visitor_new(), "POST /either", "", "password=right").status, 204);
    ck_assert_int_eq(count_statuses("POST /either", "password=right", 204), 4 * ALLOWED);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("guesses");
    TCase *tests = test_case(suite, "guesses");

    tcase_add_loop_test(tests, an_address_gets_a_few_guesses_at_an_account_and_then_one_a_minute, 0, 2);
    tcase_add_test(tests, guesses_sent_together_gain_one_for_each_gem_and_right_passwords_are_never_counted);
    tcase_add_test(tests, an_address_cannot_try_one_password_on_every_account);
    tcase_add_loop_test(
        tests, an_account_under_attack_takes_few_guesses_from_each_network_and_admits_its_owner, 0, 2);
    tcase_add_test(tests, a_browser_that_has_logged_in_gets_past_a_stranger_at_its_own_address);
    tcase_add_test(tests, an_unknown_account_is_counted_by_its_name_in_json_or_basic_authentication);
    tcase_add_test(tests, a_field_that_everyone_sends_does_not_make_them_one_account);
    tcase_add_loop_test(tests, an_added_field_buys_no_guess_at_a_real_account, 0, 2);
    tcase_add_test(tests, the_owners_parallel_logins_wait_their_turn_during_an_attack);
    tcase_add_test(tests, a_password_that_matches_a_later_hash_was_not_wrong);
    return suite;
}

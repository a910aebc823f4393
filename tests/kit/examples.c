/* The C examples' own tests. Each runs with forced reruns too, which no reply may show. */
#include <stdlib.h>

#include "tests/kit/checks.h"

static gem_test *test;
static gem_test_visitor *ann;
static gem_test_visitor *bob;

static void start(const char *example, int reruns, const char *const *settings)
{
    test = gem_test_start(test_built(test_format("examples/.libs/%s.so", example)), settings);
    ann = gem_test_new_visitor(test);
    bob = gem_test_new_visitor(test);
    gem_test_force_reruns(test, reruns);
}

START_TEST(the_bank_moves_money_and_never_overdraws)
{
    start("bank", _i, NULL);
    ASSERT_REPLY(gem_test_post(ann, "/accounts", "count=3&balance=100"), 200, "{\"accounts\":3}");
    ASSERT_STATUS(gem_test_post(ann, "/transfer", "{\"from\":1,\"to\":2,\"amount\":30}"), 200);
    ASSERT_STATUS(gem_test_post(ann, "/transfer?from=1&to=2&amount=71", NULL), 422);
    ASSERT_STATUS(gem_test_post(ann, "/transfer", "from=1&to=4&amount=1"), 404);
    ASSERT_STATUS(gem_test_post(ann, "/transfer", "from=1&to=2&amount=much"), 400);
    ASSERT_REPLY(gem_test_get(bob, "/accounts/2"), 200, "{\"id\":2,\"balance\":130}");
    ASSERT_REPLY(gem_test_get(bob, "/total"), 200, "{\"accounts\":3,\"total\":300}");

    gem_test_look(test);
    ck_assert_int_eq(gem_get_int(gem_get_object(gem_get_object(gem_root(), "accounts"), 1), "balance"), 70);
    gem_test_stop(test);
}
END_TEST

static gem_test_reply *count_once(void)
{
    return gem_test_send(ann, "POST", "/counter", GEM_LIST("Idempotency-Key", "first"), gem_nil());
}

START_TEST(the_bank_honours_an_idempotency_key_for_a_day)
{
    start("bank", _i, NULL);
    ASSERT_REPLY(count_once(), 200, "{\"value\":1}");
    gem_test_advance_clock(test, (int64_t)23 * HOUR_MS);
    ASSERT_REPLY(count_once(), 200, "{\"value\":1}");
    gem_test_advance_clock(test, (int64_t)2 * HOUR_MS);
    ASSERT_REPLY(count_once(), 200, "{\"value\":2}");
    gem_test_stop(test);
}
END_TEST

START_TEST(a_cart_is_its_visitors_own_and_checks_out_as_of_a_page)
{
    start("cart", _i, NULL);

    const char *first = gem_test_text(gem_test_post(ann, "/cart/add", "item=tea"));
    long long at = strtoll(first + strlen("{\"at\":"), NULL, 10);
    ASSERT_CONTAINS(gem_test_text(gem_test_post(ann, "/cart/add", "item=jam")), "[\"tea\",\"jam\"]");
    ASSERT_REPLY(gem_test_get(bob, "/cart"), 200, "{\"at\":1,\"items\":[]}");
    ASSERT_STATUS(gem_test_get(bob, test_format("/cart?at=%lld", at)), 404);
    ASSERT_REPLY(gem_test_get(bob, "/orders"), 200, "{\"orders\":[]}");

    gem_test_reply *done = gem_test_post(ann, "/checkout", test_format("at=%lld", at));
    ASSERT_STATUS(done, 303);
    ck_assert_str_eq(gem_test_header(done, "Location"), "/?ordered");
    ASSERT_REPLY(gem_test_get(bob, "/orders"), 200, "{\"orders\":[[\"tea\"]]}");
    gem_test_stop(test);
}
END_TEST

START_TEST(the_carts_web_session_ends_when_idle)
{
    start("cart", _i, NULL);
    ASSERT_REPLY(gem_test_post(ann, "/visits", NULL), 200, "{\"value\":1}");
    ASSERT_REPLY(gem_test_post(bob, "/visits", NULL), 200, "{\"value\":1}");
    gem_test_advance_clock(test, (int64_t)20 * MINUTE_MS);
    ASSERT_REPLY(gem_test_post(ann, "/visits", NULL), 200, "{\"value\":2}");
    gem_test_advance_clock(test, (int64_t)20 * MINUTE_MS);
    ck_assert_int_eq(gem_test_run_jobs(test), 0);
    ASSERT_REPLY(gem_test_post(ann, "/visits", NULL), 200, "{\"value\":3}");
    ASSERT_REPLY(gem_test_post(bob, "/visits", NULL), 200, "{\"value\":1}");
    ASSERT_STATUS(
        gem_test_send(ann, "POST", "/visits", GEM_LIST("Origin", "http://elsewhere.test"), gem_nil()), 403);
    gem_test_stop(test);
}
END_TEST

START_TEST(faults_roll_back_and_a_crashed_gem_is_replaced)
{
    start("faults", _i, GEM_LIST("stack-variables=no"));
    ASSERT_REPLY(gem_test_post(ann, "/fault/warning", NULL), 200, "{\"value\":1}");
    ASSERT_STATUS(gem_test_post(ann, "/fault/error", NULL), 500);
    ASSERT_CONTAINS(gem_test_log(test), "this request was asked to fail");

    int status = gem_test_status(gem_test_post(ann, "/fault/segv", NULL));
    ck_assert(status == 500 || status == 502);
    ASSERT_REPLY(gem_test_get(ann, "/count"), 200, "{\"value\":1}");
    gem_test_stop(test);
}
END_TEST

START_TEST(the_tally_of_tasks_starts_anew_each_day)
{
    start("tasks", _i, NULL);
    ASSERT_STATUS(gem_test_post(ann, "/tasks/simple", NULL), 202);
    ASSERT_STATUS(gem_test_post(ann, "/tasks/simple", NULL), 202);
    ck_assert_int_eq(gem_test_run_tasks(test), 2);
    gem_test_release_tasks(test, true);
    ASSERT_CONTAINS(gem_test_text(gem_test_post(ann, "/tasks/simple?wait=20", NULL)), "\"result\":3,");
    gem_test_advance_clock(test, (int64_t)24 * HOUR_MS);
    ck_assert_int_eq(gem_test_run_jobs(test), 1);
    ASSERT_CONTAINS(gem_test_text(gem_test_post(ann, "/tasks/simple?wait=20", NULL)), "\"result\":1,");
    gem_test_stop(test);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("kit/examples");
    TCase *tests = test_case(suite, "examples");

    tcase_add_loop_test(tests, the_bank_moves_money_and_never_overdraws, 0, 2);
    tcase_add_loop_test(tests, the_bank_honours_an_idempotency_key_for_a_day, 0, 2);
    tcase_add_loop_test(tests, a_cart_is_its_visitors_own_and_checks_out_as_of_a_page, 0, 2);
    tcase_add_loop_test(tests, the_carts_web_session_ends_when_idle, 0, 2);
    tcase_add_loop_test(tests, faults_roll_back_and_a_crashed_gem_is_replaced, 0, 2);
    tcase_add_loop_test(tests, the_tally_of_tasks_starts_anew_each_day, 0, 2);
    return suite;
}

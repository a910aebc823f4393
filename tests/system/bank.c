/* The bank keeps its books under contention, kill -9 and restarts. */
#include <signal.h>
#include <stdlib.h>

#include "tests/system/site.h"

enum {
    CONNECTIONS = 64,
    ACCOUNTS = 10,
    BALANCE = 1000000,
    MOST_STEPS = 3000000
};

static atomic_bool value_seen[MOST_STEPS + 1];
static atomic_long counted;
static atomic_long moved[ACCOUNTS + 1];

/* Requests that were on a gem when it was killed: their outcome is unknown. */
static atomic_bool unknown_allowed;
static atomic_long unknown_counts;
static atomic_long unknown_transfers;

/* This file is built twice, for the bank in each language. */
static void serve_either_bank(int gems)
{
#ifdef BANK_IN_LUA
    site_serve(test_home_new(), test_source("examples/bank.lua"), gems, NULL);
#else
    serve_bank(gems);
#endif
}

static void open_bank(int gems)
{
    serve_either_bank(gems);
    http_ok(http_ask(site.client, "POST /accounts?count=%d&balance=%d", ACCOUNTS, BALANCE));
}

static void count(struct load *load, struct http_client *client, unsigned *seed)
{
    struct http_reply reply = http_ask(client, "POST /counter");
    long value = number_in_text(reply.body, "value");

    (void)seed;
    if (reply.status == 502 && unknown_allowed)
        unknown_counts++;
    else if (reply.status != 200 || value < 1 || value > MOST_STEPS ||
             atomic_exchange(&value_seen[value], true))
        load_fail(load, reply);
    else
        counted++;
}

static void transfer_or_audit(struct load *load, struct http_client *client, unsigned *seed)
{
    int from = 1 + rand_r(seed) % ACCOUNTS;
    int to = 1 + (from + rand_r(seed) % (ACCOUNTS - 1)) % ACCOUNTS;

    if (rand_r(seed) % 5 == 0) {
        struct http_reply audit = http_ask(client, "GET /total");
        if (audit.status != 200 || number_in_text(audit.body, "total") != (long)ACCOUNTS * BALANCE)
            load_fail(load, audit);
        return;
    }

    struct http_reply reply = http_ask(client, "POST /transfer?from=%d&to=%d&amount=1", from, to);
    if (reply.status == 200) {
        moved[from]--;
        moved[to]++;
    } else if (reply.status == 502 && unknown_allowed) {
        unknown_transfers++;
    } else {
        load_fail(load, reply);
    }
}

static void mixed(struct load *load, struct http_client *client, unsigned *seed)
{
    (rand_r(seed) % 2 == 0 ? count : transfer_or_audit)(load, client, seed);
}

/* Every acknowledged request took effect exactly once, and each unknown one at most once. */
static void check_books(void)
{
    long value = number_in_text(http_ok(http_ask(site.client, "GET /counter")), "value");
    long unexplained = 0;

    ck_assert_int_ge(value, counted);
    ck_assert_int_le(value, counted + unknown_counts);
    for (long i = value + 1; i <= MOST_STEPS; i++) {
        if (value_seen[i])
            ck_abort_msg("%ld was acknowledged, but the counter is %ld", i, value);
    }
    for (int id = 1; id <= ACCOUNTS; id++) {
        long balance = number_in_text(http_ok(http_ask(site.client, "GET /accounts/%d", id)), "balance");
        unexplained += labs(balance - BALANCE - moved[id]);
    }
    ck_assert_int_le(unexplained, 2 * unknown_transfers);
    ck_assert_int_eq(number_in_text(http_ok(http_ask(site.client, "GET /total")), "total"),
                     (long)ACCOUNTS * BALANCE);
}

static struct load *start(long limit, load_step *step)
{
    return load_start(site.home->http_port, CONNECTIONS, limit, step);
}

START_TEST(the_routes_do_what_they_say)
{
    static const struct {
        const char *line;
        int status;
        const char *body;
    } steps[] = {
        {"GET /", 200, "POST /transfer"},
        {"GET /total", 200, "{\"accounts\":0,\"total\":0}"},
        {"POST /accounts?count=10000&balance=100", 200, "{\"accounts\":10000}"},
        {"POST /accounts?count=1&balance=0", 200, "{\"accounts\":10001}"},
        {"GET /accounts/7", 200, "{\"id\":7,\"balance\":100}"},
        {"POST /transfer?from=7&to=10001&amount=100", 200, "{\"id\":10001,\"balance\":100}"},
        {"POST /transfer?from=7&to=8&amount=1", 422, "overdraw"},
        {"POST /transfer?from=8&to=8&amount=1", 422, "same account"},
        {"POST /transfer?from=8&to=7&amount=-1", 422, "more than 0"},
        {"POST /transfer?from=8&to=0&amount=1", 404, "no account 0"},
        {"POST /transfer?from=8&to=7", 400, "amount"},
        {"POST /accounts?count=10001&balance=1", 422, "count"},
        {"POST /accounts?count=1&balance=-1", 422, "negative"},
        {"POST /accounts?count=1&balance=9223372036854775807", 422, "that much"},
        {"GET /accounts/10002", 404, "no account"},
        {"GET /accounts/seven", 400, "must be an integer"},
        {"GET /total", 200, "{\"accounts\":10001,\"total\":1000000}"},
        {"POST /counter", 200, "{\"value\":1}"},
        {"GET /counter", 200, "{\"value\":1}"},
    };

    serve_either_bank(2);
    for (size_t i = 0; i < sizeof steps / sizeof steps[0]; i++) {
        struct http_reply reply = http_ask(site.client, "%s", steps[i].line);
        ck_assert_msg(reply.status == steps[i].status, "%s: %d %s", steps[i].line, reply.status, reply.body);
        ASSERT_CONTAINS(reply.body, steps[i].body);
    }
}
END_TEST

START_TEST(invariant_6_contended_transfers_all_succeed_and_keep_the_total)
{
    open_bank(4);
    ck_assert_int_eq(load_finish(start(10000, transfer_or_audit)), 10000);
    check_books();
}
END_TEST

START_TEST(invariant_4_each_acknowledged_count_has_its_own_value)
{
    open_bank(4);
    load_finish(start(10000, count));
    ck_assert_int_eq(counted, 10000);
    check_books();
}
END_TEST

START_TEST(invariants_2_and_4_hold_when_gems_are_killed_under_load)
{
    open_bank(2);
    unknown_allowed = true;

    struct load *load = start(MOST_STEPS, mixed);
    for (int round = 0; round < 4; round++) {
        pid_t victim = site_gem_pid(round % 2);
        load_await(load, 1000);
        ck_assert_int_gt(victim, 0);
        ck_assert_int_eq(kill(victim, SIGKILL), 0);
        WAIT_UNTIL(site_gem_pid(round % 2) != victim && test_process_alive(site_gem_pid(round % 2)));
    }
    load_await(load, 1000);
    load_stop(load);
    check_books();

    /* Only requests that were in flight may fail. */
    ck_assert_int_le(unknown_counts + unknown_transfers, 4 * 2 * CONNECTIONS);
    unknown_allowed = false;
    load_finish(start(500, mixed));
    check_books();
}
END_TEST

START_TEST(invariants_2_and_4_hold_and_nothing_fails_when_the_stone_is_killed_under_load)
{
    open_bank(3);

    struct load *load = start(MOST_STEPS, mixed);
    for (int round = 0; round < 3; round++) {
        load_await(load, 1000);

        pid_t victim = test_home_pid(site.home, "stone");
        ck_assert_int_gt(victim, 0);
        ck_assert_int_eq(kill(victim, SIGKILL), 0);
        WAIT_UNTIL(test_home_pid(site.home, "stone") != victim &&
                   test_process_alive(test_home_pid(site.home, "stone")));
    }
    load_await(load, 1000);
    load_stop(load);
    check_books();

    GEMPOOL_OK(site.home, "stop");
    GEMPOOL_OK(site.home, "start");
    check_books();
}
END_TEST

START_TEST(twenty_restarts_under_load_fail_no_request)
{
    open_bank(2);

    struct load *load = load_start(site.home->http_port, 16, MOST_STEPS, count);
    for (int round = 0; round < 20; round++) {
        pid_t before = site_gem_pid(round % 2);
        load_await(load, 100);
        GEMPOOL_OK(site.home, "restart", SITE_NAME);
        ck_assert_int_ne(site_gem_pid(round % 2), before);
    }
    load_await(load, 100);
    load_stop(load);
    check_books();
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("bank");
    TCase *tests = test_case(suite, "load");
    TCase *kills = test_case(suite, "kills");
    TCase *restarts = test_case(suite, "restarts");

    tcase_add_test(tests, the_routes_do_what_they_say);
    tcase_add_test(tests, invariant_6_contended_transfers_all_succeed_and_keep_the_total);
    tcase_add_test(tests, invariant_4_each_acknowledged_count_has_its_own_value);
    tcase_add_test(kills, invariants_2_and_4_hold_when_gems_are_killed_under_load);
    tcase_add_test(kills, invariants_2_and_4_hold_and_nothing_fails_when_the_stone_is_killed_under_load);
    tcase_add_test(restarts, twenty_restarts_under_load_fail_no_request);
    return suite;
}

/*
 * Routes that keep losing one key, and take turns. The test's own session holds a retry lock on that key, as
 * a rival gem would, and sees whether a handler runs meanwhile.
 */
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "db/core/wait.h"
#include "db/transaction/retry.h"
#include "tests/concurrency/rivals.h"
#include "tests/system/site.h"

enum {
    CROWD = 120,
    AN_HOUR_MS = 3600 * 1000
};

static gem_session *session;
static gem_object *a;

static void serve_contender(int gems, const char *const *settings)
{
    site_serve(test_repository(), test_built("tests/concurrency/.libs/contender.so"), gems, settings);
    session = test_login(GEM_SNAPSHOT);
    a = gem_get_object(gem_root(), "a");
}

static void take_turn(void)
{
    struct footprint wanted = {.operations.owner = test_context()};

    footprint_add_key(&wanted, key_of(gem_id(a)));
    locks_queue_retry(session, 0, &wanted, AN_HOUR_MS);
    locks_await_grant(session, RETRY_SHORT);
}

static void end_turn(void)
{
    locks_queue_retry_unlock(session, 0, RETRY_SHORT);
    ck_assert(view_await_stone(session));
}

/* Each run of its handler adds a line to the file NAME.ran. */
static int send_counted(int gem, const char *path, const char *name)
{
    return site_send(gem, test_format("POST %s?gate=%s", path, site_file(name)));
}

static long value_from(int client)
{
    long value = number_in_text(peer_read(client).text, "value");

    close(client);
    return value;
}

/* The gem has then taken in the requests that were sent before, and the stone has handled what they queued.
 */
static void pass_through(int gem)
{
    for (int i = 0; i < 2; i++)
        ASSERT_CONTAINS(site_ask(gem, "GET /try"), "\"value\"");
}

/* A crowd of requests all lose to the test's lock, and are then let through. */
static void make_hot(int gem, const char *path)
{
    const char *name = test_format("crowd%d", gem);
    int clients[CROWD];

    take_turn();
    for (int i = 0; i < CROWD; i++)
        clients[i] = send_counted(gem, path, name);
    pass_through(gem);
    end_turn();
    for (int i = 0; i < CROWD; i++)
        ck_assert_int_gt(value_from(clients[i]), 0);
}

static void commit_value(int64_t value)
{
    gem_abort();
    gem_set(a, "value", value);
    test_commit();
}

START_TEST(a_route_that_keeps_losing_waits_for_its_turn_and_runs_once)
{
    serve_contender(1, _i == 0 ? NULL : SETTINGS("shared-memory=no"));
    make_hot(0, "/bump");
    take_turn();
    int client = send_counted(0, "/bump", "one");
    pass_through(0);
    ck_assert_int_eq(site_lines("one.ran"), 0);

    /* Another route is not held up. */
    ASSERT_CONTAINS(site_ask(0, "POST /produce?number=1"), "204");
    commit_value(1000);
    end_turn();
    ck_assert_int_eq(value_from(client), 1001);
    ck_assert_int_eq(site_lines("one.ran"), 1);
}

START_TEST(a_route_stops_taking_turns_once_nobody_else_wants_them)
{
    serve_contender(1, NULL);
    make_hot(0, "/bump");
    for (int i = 0; i < 1000; i++)
        http_ok(http_ask(site.client, "POST /bump"));
    take_turn();
    int client = send_counted(0, "/bump", "one");
    WAIT_UNTIL(site_lines("one.ran") == 1);
    end_turn();
    ck_assert_int_eq(value_from(client), CROWD + 1001);
}

static void bump_counted(struct load *load, struct http_client *client, unsigned *seed)
{
    char path[4096];

    (void)seed;
    snprintf(path, sizeof path, "%s/all", test_folder());

    struct http_reply reply = http_ask(client, "POST /bump?gate=%s", path);
    if (reply.status != 200)
        load_fail(load, reply);
}

START_TEST(invariant_6_gems_that_share_a_hot_key_seldom_run_a_request_twice)
{
    const int requests = 4000;

    serve_contender(4, _i == 0 ? NULL : SETTINGS("shared-memory=no"));
    ck_assert_int_eq(load_finish(load_start(site.home->http_port, 32, requests, bump_counted)), requests);
    gem_abort();
    ck_assert_int_eq(value_of(a), requests);
    ck_assert_int_lt(site_lines("all.ran"), requests * 5 / 4);
}

enum {
    ACCOUNTS = 20000
};

static void pay_from_first(struct load *load, struct http_client *client, unsigned *seed)
{
    struct http_reply reply =
        http_ask(client, "POST /transfer?from=1&to=%d&amount=1", 2 + rand_r(seed) % (ACCOUNTS - 1));

    if (reply.status != 200)
        load_fail(load, reply);
}

/* Nearly every first run misses, gives up its turn, and is discarded. */
START_TEST(invariant_4_requests_that_miss_the_cache_in_their_turn_commit_once)
{
    const int requests = 2000;

    test_stone_settings("page-cache-size = 64K\n");
    site_serve(test_repository(), test_source("examples/bank.lua"), 2,
               _i == 0 ? NULL : SETTINGS("shared-memory=no"));
    for (int opened = 0; opened < ACCOUNTS; opened += 2000)
        http_ok(http_ask(site.client, "POST /accounts?count=2000&balance=%d", requests));
    ck_assert_int_eq(load_finish(load_start(site.home->http_port, 32, requests, pay_from_first)), requests);
    ck_assert_int_eq(number_in_text(http_ok(http_ask(site.client, "GET /accounts/1")), "balance"), 0);
    ck_assert_int_eq(number_in_text(http_ok(http_ask(site.client, "GET /total")), "total"),
                     ACCOUNTS * requests);
}

START_TEST(invariant_8_a_gem_that_freezes_or_dies_loses_its_turn)
{
    serve_contender(2, NULL);
    make_hot(0, "/bump");
    make_hot(1, "/bump");
    take_turn();
    int stopped = send_counted(0, "/bump", "stopped");
    pass_through(0);
    int next = send_counted(1, "/bump", "next");
    pass_through(1);
    pid_t gem = site_gem_pid(0);
    kill(gem, _i == 0 ? SIGSTOP : SIGKILL);
    end_turn();
    long value = value_from(next);
    if (_i == 0)
        kill(gem, SIGCONT);
    ck_assert_int_eq(value, 2 * CROWD + 1);
    if (_i == 0)
        ck_assert_int_eq(value_from(stopped), 2 * CROWD + 2);
}

START_TEST(a_wait_for_a_turn_ends_at_the_deadline_and_changes_nothing)
{
    serve_contender(1, NULL);
    make_hot(0, "/bump/hurried");
    take_turn();
    ASSERT_CONTAINS(peer_read(send_counted(0, "/bump/hurried", "late")).text, "Status: 503");
    end_turn();
    ck_assert_int_eq(value_from(site_send(0, "POST /bump/hurried")), CROWD + 1);
    ck_assert_int_eq(site_lines("late.ran"), 0);
}

START_TEST(a_request_that_waits_for_its_turn_outlives_the_stone)
{
    serve_contender(1, NULL);
    make_hot(0, "/bump");
    take_turn();
    int client = send_counted(0, "/bump", "one");
    pass_through(0);
    test_kill_stone();
    ck_assert_int_eq(value_from(client), CROWD + 1);
    ck_assert_int_eq(value_from(site_send(0, "POST /bump")), CROWD + 2);
}

/* The rest feed the policy by hand. */

static struct hot_keys hot;

/* An attempt whose commit has these operations, and loses all their keys. Returns how it had to begin. */
static enum retry_action lose(const struct operation *operations, size_t count)
{
    struct buffer commit = {.owner = test_context()};
    struct buffer conflicts = {.owner = test_context()};
    struct retry retry;

    for (size_t i = 0; i < count; i++) {
        write_operation(&commit, &operations[i]);
        write_conflict(&conflicts, &(struct conflict){CAUSE_CHANGED, operations[i], operations[i].key});
    }
    retry_init(&retry, test_context(), NO_DEADLINE);
    retry_join_kind(&retry, &hot);

    enum retry_action action = retry.action;
    retry_begin_attempt(&retry);
    retry_note_commit(&retry, buffer_slice(&commit), false);
    retry_after_refusal(
        &retry, &(struct verdict){.outcome = OUTCOME_CONFLICT, .conflicts = buffer_slice(&conflicts)}, NULL);
    return action;
}

static struct operation on(enum operation_code code, uint64_t number)
{
    return (struct operation){.code = code, .key = key_of(ID_FIRST_FREE + number)};
}

START_TEST(the_one_key_that_every_attempt_writes_is_found_among_many_that_differ)
{
    struct footprint locked = {.operations.owner = test_context()};
    struct operation operations[10];
    struct operation only;

    for (uint64_t attempt = 1; attempt <= 100; attempt++) {
        for (int i = 0; i < 10; i++)
            operations[i] = on(OPERATION_PUT, i == _i ? 0 : attempt * 10 + (uint64_t)i);
        lose(operations, 10);
    }
    hot_keys_add_to(&hot, &locked);

    struct reader reader = reader_of(buffer_slice(&locked.operations));
    ck_assert(read_operation(&reader, &only) && reader.left == 0);
    ck_assert_uint_eq(only.key.id, ID_FIRST_FREE);
}

/* Turns would make them run one at a time, though most do not conflict with each other. */
START_TEST(losers_take_no_turns_unless_many_write_the_same_key)
{
    for (uint64_t attempt = 0; attempt < 2000; attempt++) {
        const struct operation operation[] = {on(OPERATION_PUT, attempt), on(OPERATION_PUT, attempt % 8),
                                              on(OPERATION_ASSERT, 0), on(OPERATION_ADD, 0)};
        ck_assert_int_eq(lose(&operation[_i], 1), RETRY_NOW);
    }
}

START_TEST(a_sum_is_hot_if_those_that_add_to_it_also_read_it)
{
    const struct operation operations[] = {on(OPERATION_ADD, 0), on(OPERATION_ASSERT, 0)};

    for (int attempt = 0; attempt < 100; attempt++)
        lose(operations, 2);
    ck_assert_int_eq(lose(operations, 2), RETRY_UNDER_LOCKS);
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("concurrency/hot_routes");
    TCase *tests = test_case(suite, "hot routes");

    tcase_add_loop_test(tests, a_route_that_keeps_losing_waits_for_its_turn_and_runs_once, 0, 2);
    tcase_add_test(tests, a_route_stops_taking_turns_once_nobody_else_wants_them);
    tcase_add_loop_test(tests, invariant_6_gems_that_share_a_hot_key_seldom_run_a_request_twice, 0, 2);
    tcase_add_loop_test(tests, invariant_4_requests_that_miss_the_cache_in_their_turn_commit_once, 0, 2);
    tcase_add_loop_test(tests, invariant_8_a_gem_that_freezes_or_dies_loses_its_turn, 0, 2);
    tcase_add_test(tests, a_wait_for_a_turn_ends_at_the_deadline_and_changes_nothing);
    tcase_add_test(tests, a_request_that_waits_for_its_turn_outlives_the_stone);
    tcase_add_loop_test(tests, the_one_key_that_every_attempt_writes_is_found_among_many_that_differ, 0, 10);
    tcase_add_loop_test(tests, losers_take_no_turns_unless_many_write_the_same_key, 0, 4);
    tcase_add_test(tests, a_sum_is_hot_if_those_that_add_to_it_also_read_it);
    return suite;
}

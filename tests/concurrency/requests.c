/* Locks, levels, shared kinds and isolation in requests, through nginx, beside a plain session. */
#include <signal.h>
#include <stdlib.h>

#include "tests/concurrency/rivals.h"
#include "tests/system/site.h"

static gem_object *a;
static gem_object *b;

static gem_object *named(const char *name)
{
    return gem_get_object(gem_root(), name);
}

static void serve_contender(int gems, const char *const *settings)
{
    site_serve(test_repository(), test_built("tests/concurrency/.libs/contender.so"), gems, settings);
    test_login(GEM_SNAPSHOT);
    a = named("a");
    b = named("b");
}

static int64_t committed(gem_object *box)
{
    gem_abort();
    return value_of(box);
}

/* Sends a request on a connection of its own. */
static struct http_client *begin(const char *line)
{
    struct http_client *client = http_client_new(site.home->http_port);

    http_send(client, line, "", "");
    return client;
}

static long value_from(struct http_client *client)
{
    return number_in_text(http_ok(http_receive(client)), "value");
}

/* Returns once the handler is held at the gate. nginx gives the next request to another gem. */
static struct http_client *begin_at_gate(const char *line, const char *gate)
{
    gate_close(gate);

    struct http_client *client = begin(test_format("%s&gate=%s", line, site_file(gate)));
    WAIT_UNTIL(site_lines(test_format("%s.ran", gate)) == 1);
    return client;
}

START_TEST(requests_wait_for_a_lock_in_order_while_their_gem_serves_others)
{
    struct http_client *waiting[3];

    serve_contender(1, _i == 0 ? NULL : SETTINGS("shared-memory=no"));
    gem_lock(a, GEM_WRITE_LOCK);
    for (int i = 0; i < 3; i++) {
        waiting[i] = begin("POST /bump?lock=a");
        WAIT_UNTIL(waiters() == i + 1);
    }
    ck_assert_int_eq(number_in_text(http_ok(http_ask(site.client, "GET /try")), "result"), GEM_DENIED);
    gem_set(a, "value", 10);
    ck_assert(gem_commit_and_unlock());
    for (int i = 0; i < 3; i++)
        ck_assert_int_eq(value_from(waiting[i]), 11 + i);
    ck_assert_int_eq(gem_any_lock(a), GEM_NO_LOCK);
}

START_TEST(a_request_that_takes_no_lock_waits_for_one_that_stops_its_commit)
{
    serve_contender(1, NULL);
    gem_lock(a, _i == 0 ? GEM_READ_LOCK : GEM_WRITE_LOCK);
    struct http_client *client = begin("POST /bump");
    WAIT_UNTIL(waiters() == 1);
    ck_assert_int_eq(committed(a), 0);
    gem_unlock(a);
    ck_assert_int_eq(value_from(client), 1);
}

START_TEST(a_requests_locks_end_with_it_however_it_ends)
{
    serve_contender(1, NULL);
    ck_assert_int_eq(http_ask(site.client, "POST /bump?lock=a&refuse").status, 409);
    ck_assert_int_eq(gem_any_lock(a), GEM_NO_LOCK);
    ck_assert_int_eq(http_ask(site.client, "POST /bump?lock=a&raise").status, 500);
    ck_assert_int_eq(gem_any_lock(a), GEM_NO_LOCK);
    ck_assert_int_eq(number_in_text(http_ok(http_ask(site.client, "GET /try")), "result"), GEM_GRANTED);
    ck_assert_int_eq(gem_any_lock(a), GEM_NO_LOCK);

    gem_lock(b, GEM_READ_LOCK);
    ck_assert_int_eq(http_ask(site.client, "POST /bump?lock=a&also=b&timeout=20").status, 503);
    ck_assert_int_eq(gem_any_lock(a), GEM_NO_LOCK);
    ck_assert_int_eq(http_ask(site.client, "POST /bump/hurried?lock=a&also=b").status, 503);
    ck_assert_int_eq(gem_any_lock(a), GEM_NO_LOCK);
    ck_assert_int_eq(waiters(), 0);
    ck_assert_int_eq(committed(a), 0);
}

START_TEST(a_killed_gem_gives_up_its_requests_locks)
{
    serve_contender(1, NULL);
    struct http_client *client = begin_at_gate("POST /bump?lock=a", "gate");
    ck_assert_int_eq(gem_any_lock(a), GEM_WRITE_LOCK);
    kill(site_gem_pid(0), SIGKILL);
    ck_assert_int_eq(gem_lock_wait(a, GEM_WRITE_LOCK, 50000), GEM_GRANTED);
    ck_assert_int_eq(http_receive(client).status, 502);
}

START_TEST(a_request_that_holds_and_awaits_locks_outlives_the_stone)
{
    serve_contender(1, NULL);
    gem_lock(b, GEM_WRITE_LOCK);
    struct http_client *client = begin("POST /bump?lock=a&also=b");
    WAIT_UNTIL(waiters() == 1);
    test_kill_stone();
    ck_assert_int_eq(value_from(client), 1);
    test_login(GEM_SNAPSHOT);
    ck_assert_uint_eq(gem_all_locks(GEM_WRITE_LOCK).count, 0);
}

START_TEST(a_lock_that_would_be_dirty_runs_the_request_again)
{
    serve_contender(1, NULL);
    struct http_client *client = begin_at_gate("GET /try?", "gate");
    gem_set(a, "value", 5);
    test_commit();
    gate_open("gate");
    ck_assert_str_eq(http_ok(http_receive(client)), test_format("{\"result\":%d,\"value\":5}", GEM_GRANTED));
    ck_assert_int_eq(site_lines("gate.ran"), 2);
}

START_TEST(two_requests_that_deadlock_both_succeed)
{
    serve_contender(2, NULL);
    /* With read locks, each is in the way of the other's commit. */
    struct http_client *one =
        begin_at_gate(_i == 0 ? "POST /bump?lock=a&also=b" : "POST /bump?lock=a&shared", "one");
    struct http_client *two =
        begin_at_gate(_i == 0 ? "POST /bump?lock=b&also=a" : "POST /bump?lock=a&shared", "two");
    gate_open("one");
    gate_open("two");
    ck_assert_int_eq(value_from(one) + value_from(two), 1 + 2);
    ck_assert_int_eq(committed(a), 2);
}

enum {
    REQUESTS = 1500,
    SEATS = 100
};

static atomic_int times_seen[REQUESTS + 1];

static void bump_somehow(struct load *load, struct http_client *client, unsigned *seed)
{
    static const char *const ways[] = {
        "", "lock=a", "lock=a&also=b", "lock=b&also=a", "lock=a&shared", "lock=b&shared"};
    struct http_reply reply = http_ask(client, "POST /bump?%s", ways[rand_r(seed) % 6]);
    long value = reply.status == 200 ? number_in_text(reply.body, "value") : 0;

    if (value < 1 || value > REQUESTS || times_seen[value]++ > 0)
        load_fail(load, reply);
}

START_TEST(invariant_6_any_mix_of_locking_requests_on_one_object_succeeds)
{
    serve_contender(2, _i == 0 ? NULL : SETTINGS("shared-memory=no"));
    ck_assert_int_eq(load_finish(load_start(site.home->http_port, 16, REQUESTS, bump_somehow)), REQUESTS);
    ck_assert_int_eq(committed(a), REQUESTS);
    ck_assert_uint_eq(gem_all_locks(GEM_WRITE_LOCK).count + gem_all_locks(GEM_READ_LOCK).count, 0);
}

static atomic_int serial;

/* Each step adds before it takes, so it must never find the queue empty. */
static void produce_and_consume(struct load *load, struct http_client *client, unsigned *seed)
{
    struct http_reply reply = http_ask(client, "POST /produce?number=%d", ++serial);

    (void)seed;
    if (reply.status == 204)
        reply = http_ask(client, "POST /consume");

    long number = reply.status == 200 ? number_in_text(reply.body, "number") : 0;
    if (number < 1 || number > REQUESTS || times_seen[number]++ > 0)
        load_fail(load, reply);
}

START_TEST(each_element_of_a_queue_goes_to_exactly_one_request)
{
    serve_contender(2, _i == 0 ? NULL : SETTINGS("isolation=snapshot", "shared-memory=no"));
    ck_assert_int_eq(load_finish(load_start(site.home->http_port, 16, REQUESTS, produce_and_consume)),
                     REQUESTS);
    gem_abort();
    ck_assert_int_eq(gem_size(named("queue")), 0);
    ck_assert_int_eq(gem_size(named("bag")), 0);
    ck_assert_int_eq(gem_counter_value(named("balance")), 0);
}

START_TEST(requests_that_only_add_are_not_run_again)
{
    serve_contender(2, NULL);
    struct http_client *slow = begin_at_gate("POST /produce?number=1", "gate");
    ck_assert_int_eq(http_ask(site.client, "POST /produce?number=4").status, 204);
    gate_open("gate");
    ck_assert_int_eq(http_receive(slow).status, 204);
    ck_assert_int_eq(site_lines("gate.ran"), 1);
    gem_abort();
    ck_assert_str_eq(values_of(gem_scan(named("queue"))), "4 1");
}

static void book_a_seat(struct load *load, struct http_client *client, unsigned *seed)
{
    int key = serial++;
    struct http_reply reply = http_ask(client, "POST /book?key=%d&seat=%d", key, key / (REQUESTS / SEATS));

    (void)seed;
    if (reply.status != 200 ||
        (number_in_text(reply.body, "booked") == 1 && times_seen[key / (REQUESTS / SEATS)]++ > 0))
        load_fail(load, reply);
}

START_TEST(a_unique_key_goes_to_exactly_one_request)
{
    serve_contender(2, _i == 0 ? NULL : SETTINGS("isolation=snapshot"));
    load_finish(load_start(site.home->http_port, 16, REQUESTS, book_a_seat));
    gem_abort();
    ck_assert_int_eq(gem_size(named("tickets")), SEATS);
    for (int seat = 0; seat < SEATS; seat++) {
        ck_assert_int_eq(times_seen[seat], 1);
        ck_assert_int_eq(gem_get_int(gem_get_object(gem_index(named("tickets"), "by seat"), seat), "seat"),
                         seat);
    }
}

START_TEST(levels_left_open_commit_or_abort_with_the_request)
{
    serve_contender(1, NULL);
    ck_assert_int_eq(http_ask(site.client, "POST /nest?refuse").status, 409);
    ck_assert_str_eq(http_ok(http_ask(site.client, "POST /nest")), "{\"level\":2,\"value\":2}");
    ck_assert_str_eq(http_ok(http_ask(site.client, "POST /nest")), "{\"level\":2,\"value\":4}");
    ck_assert_int_eq(committed(a), 4);
}

START_TEST(a_handler_cannot_commit_early_and_may_carry_on_after_trying)
{
    serve_contender(1, NULL);
    ck_assert_int_eq(http_ask(site.client, "POST /commit?unguarded").status, 500);
    ASSERT_CONTAINS(site_gem_log(0), "gem_commit cannot be called in a request");
    ck_assert_int_eq(committed(a), 0);
    http_send(site.client, "POST /commit", "", "word=kept");
    ck_assert_str_eq(http_ok(http_receive(site.client)),
                     "{\"raised\":\"UsageError\",\"words\":\"kept kept\"}");
    ck_assert_int_eq(committed(a), 1);
}

START_TEST(isolation_is_the_routes_or_else_the_servers)
{
    static const char *const routes[] = {"/claim", "/claim/snapshot", "/claim/serializable"};

    serve_contender(2, _i == 0 ? NULL : SETTINGS("isolation=snapshot"));
    for (int route = 0; route < 3; route++) {
        bool skews = route == 1 || (route == 0 && _i == 1);
        const char *gate = test_format("gate%d", route);
        struct http_client *slow = begin_at_gate(test_format("POST %s?box=a", routes[route]), gate);
        ck_assert_int_eq(http_ask(site.client, "POST %s?box=b", routes[route]).status, 204);
        gate_open(gate);
        ck_assert_int_eq(http_receive(slow).status, skews ? 204 : 409);
        gem_abort();
        gem_set(a, "value", 0);
        gem_set(b, "value", 0);
        test_commit();
    }
}

static void note_value(int64_t sender, int64_t number, const char *text, void *value)
{
    (void)number;
    ck_assert_int_eq(gem_send_signal(sender, 0, text), GEM_NO_SUCH_SESSION);
    *(int64_t *)value = committed(b);
}

START_TEST(a_request_signals_only_after_its_commit_which_a_hook_may_veto)
{
    int64_t value = 0;

    serve_contender(1, SETTINGS("app.hook=yes"));
    int session = (int)gem_session_number();
    gem_on_signal(note_value, &value);
    ck_assert_int_eq(http_ask(site.client, "POST /notify?session=%d&value=1&now", session).status, 500);
    ck_assert_int_eq(http_ask(site.client, "POST /notify?session=%d&value=-1", session).status, 500);
    ASSERT_CONTAINS(site_gem_log(0), "vetoed");
    ck_assert_int_eq(gem_dispatch_events(0), 0);
    ck_assert_int_eq(committed(b), 0);
    ck_assert_int_eq(http_ask(site.client, "POST /notify?session=%d&value=3", session).status, 204);
    ck_assert_int_eq(gem_dispatch_events(50000), 1);
    ck_assert_int_eq(value, 3);
}

START_TEST(a_gem_holds_no_backlog_once_its_waiting_request_has_ended)
{
    serve_contender(1, _i == 0 ? NULL : SETTINGS("shared-memory=no"));
    http_ok(http_ask(site.client, "POST /bump"));
    gem_abort();
    ck_assert_int_eq(gem_lock(a, GEM_WRITE_LOCK), GEM_GRANTED);
    struct http_client *client = begin("POST /bump?lock=a");
    WAIT_UNTIL(waiters() == 1);
    for (int i = 0; i < 5; i++) {
        gem_touch(b);
        test_commit();
    }
    gem_unlock_all();
    ck_assert_int_eq(value_from(client), 2);
    gem_abort();
    gem_touch(b);
    test_commit();
    WAIT_UNTIL(strstr(GEMPOOL_OK(site.home, "sessions"), "serving") == NULL);

    const char *listed = GEMPOOL_OK(site.home, "sessions", "--json");
    ASSERT_CONTAINS(strstr(listed, test_format("\"pid\":%d,", site_gem_pid(0))),
                    "\"state\":\"idle\",\"behind\":0,");
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("concurrency/requests");
    TCase *tests = test_case(suite, "requests");

    tcase_add_loop_test(tests, requests_wait_for_a_lock_in_order_while_their_gem_serves_others, 0, 2);
    tcase_add_loop_test(tests, a_request_that_takes_no_lock_waits_for_one_that_stops_its_commit, 0, 2);
    tcase_add_test(tests, a_requests_locks_end_with_it_however_it_ends);
    tcase_add_test(tests, a_killed_gem_gives_up_its_requests_locks);
    tcase_add_test(tests, a_request_that_holds_and_awaits_locks_outlives_the_stone);
    tcase_add_test(tests, a_lock_that_would_be_dirty_runs_the_request_again);
    tcase_add_loop_test(tests, two_requests_that_deadlock_both_succeed, 0, 2);
    tcase_add_loop_test(tests, invariant_6_any_mix_of_locking_requests_on_one_object_succeeds, 0, 2);
    tcase_add_loop_test(tests, each_element_of_a_queue_goes_to_exactly_one_request, 0, 2);
    tcase_add_test(tests, requests_that_only_add_are_not_run_again);
    tcase_add_loop_test(tests, a_unique_key_goes_to_exactly_one_request, 0, 2);
    tcase_add_test(tests, levels_left_open_commit_or_abort_with_the_request);
    tcase_add_test(tests, a_handler_cannot_commit_early_and_may_carry_on_after_trying);
    tcase_add_loop_test(tests, isolation_is_the_routes_or_else_the_servers, 0, 2);
    tcase_add_test(tests, a_request_signals_only_after_its_commit_which_a_hook_may_veto);
    tcase_add_loop_test(tests, a_gem_holds_no_backlog_once_its_waiting_request_has_ended, 0, 2);
    return suite;
}

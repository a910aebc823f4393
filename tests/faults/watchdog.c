/* Handlers that overrun, the requests that share their gem, and recycling. */
#include <signal.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "tests/faults/serve.h"

static int accepted_connection(void)
{
    int fd = site_connect(0);

    ASSERT_CONTAINS(peer_ask(fd, site_request("GET /count", NULL)), "Status: 200");
    return fd;
}

/* Has the first gem take these requests in one turn, in order. */
static void send_together(const char *const *lines, int *fds)
{
    for (size_t i = 0; lines[i] != NULL; i++)
        fds[i] = accepted_connection();
    gate_close("turn");

    int blocker = site_send(0, steps("gate:turn"));
    WAIT_UNTIL(site_lines("turn.ran") == 1);
    for (size_t i = 0; lines[i] != NULL; i++)
        PEER_SEND(fds[i], site_request(lines[i], NULL));
    gate_open("turn");
    ASSERT_CONTAINS(peer_read(blocker).text, "Status: 200");
}

#define TOGETHER(fds, ...) send_together((const char *const[]){__VA_ARGS__, NULL}, fds)

START_TEST(invariant_8_an_overrun_holds_up_neither_durable_replies_nor_their_locks)
{
    int fds[2] = {0};

    serve_faulty(UNRULY, 2, SETTINGS("request-timeout=60", _i == 0 ? NULL : "shared-memory=no"));
    gate_close("slow");
    TOGETHER(fds, steps("lock,bump,action:acted,large:8000000"), steps("busy-gate:slow"));

    struct peer_reply reply = peer_read(fds[0]);
    ASSERT_CONTAINS(reply.text, "Status: 200");
    ck_assert_uint_gt(reply.size, 8000000);
    ASSERT_CONTAINS(site_ask(1, steps("lock,bump")), "Status: 200");

    gate_open("slow");
    ASSERT_CONTAINS(peer_read(fds[1]).text, "Status: 200");
    ASSERT_CONTAINS(peer_ask(fds[0], site_request("GET /count", NULL)), "{\"value\":2}");
    WAIT_UNTIL(site_lines("acted") == 1);
}
END_TEST

START_TEST(a_hang_gets_504_and_the_unstarted_503)
{
    int fds[2] = {0};

    serve_faulty(UNRULY, 1, SETTINGS("app.own-ms=1500"));
    gate_close("hung");

    pid_t gem = site_gem_pid(0);
    int unread = accepted_connection();
    TOGETHER(fds, own_steps("bump,gate:hung"), steps("note:started,bump"));
    WAIT_UNTIL(site_lines("hung.ran") == 1);
    PEER_SEND(unread, site_request(steps("note:started,bump"), NULL));

    ASSERT_CONTAINS(peer_read(fds[0]).text, "Status: 504");
    ASSERT_CONTAINS(peer_read(fds[1]).text, "Status: 503");
    ASSERT_CONTAINS(peer_read(unread).text, "Status: 503");
    await_replacement(gem);
    ck_assert_int_eq(site_lines("started"), 0);
    ck_assert_int_eq(stored_count(), 0);
}
END_TEST

START_TEST(a_hang_never_tells_a_request_that_may_have_committed_that_it_has_not)
{
    serve_faulty(UNRULY, 1, SETTINGS("app.own-ms=300"));
    gate_close("hung");
    ASSERT_CONTAINS(site_ask(0, steps("bump")), "Status: 200");

    pid_t gem = site_gem_pid(0);
    pid_t stone = freeze_stone();
    int writer = site_send(0, steps("bump,note:wrote"));
    WAIT_UNTIL(site_lines("wrote") == 1);
    ASSERT_CONTAINS(site_ask(0, own_steps("gate:hung")), "Status: 504");
    ck_assert_int_eq(read(writer, (char[1]){0}, 1), 0);
    ck_assert_int_eq(kill(stone, SIGCONT), 0);
    await_replacement(gem);
}
END_TEST

START_TEST(one_queued_behind_an_overrun_is_answered_at_its_own_timeout)
{
    int fds[2] = {0};

    serve_faulty(UNRULY, 1, SETTINGS("request-timeout=60"));
    gate_close("slow");
    TOGETHER(fds, steps("bump,busy-gate:slow"), own_steps("note:started,bump"));
    ASSERT_CONTAINS(peer_read(fds[1]).text, "Status: 503");
    gate_open("slow");
    ASSERT_CONTAINS(peer_read(fds[0]).text, "Status: 200");
    ASSERT_CONTAINS(peer_ask(fds[1], site_request("GET /count", NULL)), "{\"value\":1}");
    ck_assert_int_eq(site_lines("started"), 0);
}
END_TEST

START_TEST(a_handler_that_notices_its_timeout_costs_no_gem)
{
    serve_faulty(UNRULY, 1, NULL);

    pid_t gem = site_gem_pid(0);
    ck_assert_int_eq(
        http_ask(site.client, "%s", own_steps(_i == 0 ? "bump,loop" : "bump,action:acted,spin")).status, 504);
    ck_assert(is_logged("POST /own: Timeout: it ran past its timeout"));
    ck_assert_int_eq(number_in_text(http_ok(http_ask(site.client, "%s", steps("bump"))), "pid"), gem);
    ck_assert_int_eq(stored_count(), 1);
    ck_assert_int_eq(site_lines("acted"), 0);
}
END_TEST

START_TEST(a_route_may_outlast_request_timeout_only_if_nginx_will_wait)
{
    serve_faulty(UNRULY, 1,
                 SETTINGS("request-timeout=200ms", "longest-route-timeout=30", "app.own-ms=30000"));
    http_ok(http_ask(site.client, "%s", own_steps("sleep:1000,bump")));

    GEMPOOL_OK(site.home, "register", SITE_NAME, "--unset", "longest-route-timeout");
    ASSERT_CONTAINS(GEMPOOL(site.home, "restart").err, "set longest-route-timeout");
}
END_TEST

START_TEST(a_hung_action_ends_the_gem_but_not_the_commit)
{
    serve_faulty(UNRULY, 1, SETTINGS("app.own-ms=1000"));
    gate_close("hung");

    pid_t gem = site_gem_pid(0);
    http_ok(http_ask(site.client, "%s", own_steps("bump,action-gate:hung")));
    await_replacement(gem);
    ck_assert(is_logged("after-commit action of POST /own: Timeout: hung"));
    ck_assert_int_eq(stored_count(), 1);
}
END_TEST

START_TEST(a_slow_request_is_recorded_and_runs_on)
{
    serve_faulty(UNRULY, 1, SETTINGS("slow-request=100ms"));
    gate_close("slow");
    http_send(site.client, steps("bump,gate:slow"), "", "");
    WAIT_UNTIL(is_logged("POST /do: Slow: "));
    gate_open("slow");
    http_ok(http_receive(site.client));
    ASSERT_CONTAINS(entries("POST /do: Slow: "), FRAME("take_steps"));
    ck_assert_int_eq(stored_count(), 1);
}
END_TEST

static const char *mixed_lines[4];

static void mix_slow_and_contended(struct load *load, struct http_client *client, unsigned *seed)
{
    int choice = rand_r(seed) % 64;
    struct http_reply reply = http_ask(client, "%s", mixed_lines[choice < 2 ? choice : 2 + choice % 2]);

    if (reply.status != 200)
        load_fail(load, reply);
}

START_TEST(invariant_4_slow_handlers_under_contention_lose_and_repeat_nothing)
{
    struct test_home *home = test_home_new();

    /* The hoard does not fit, so handlers wait for misses too. */
    ck_assert_int_eq(mkdir(home->path, 0700), 0);
    test_write_file(test_format("%s/stone.conf", home->path), "page-cache-size = 64K\n");
    site_serve(home, test_built(UNRULY), 2,
               SETTINGS("stack-variables=no", "maintenance=no", "cache-size=64K", "request-timeout=60",
                        _i == 0 ? NULL : "app.reentrant=yes"));
    http_ok(http_ask(site.client, "%s", steps("hoard:800")));
    mixed_lines[0] = steps("sleep:160,bump");
    mixed_lines[1] = steps("sleep:100,read-hoard:800,bump");
    mixed_lines[2] = steps("bump");
    mixed_lines[3] = steps("lock,bump");
    ck_assert_int_eq(load_finish(load_start(site.home->http_port, 12, 200, mix_slow_and_contended)), 200);
    ck_assert_int_eq(stored_count(), 200);
    ck_assert(!is_logged("lost the stone"));
}
END_TEST

static void bump(struct load *load, struct http_client *client, unsigned *seed)
{
    struct http_reply reply = http_ask(client, "POST /do?steps=bump&n=%d", rand_r(seed));

    if (reply.status != 200)
        load_fail(load, reply);
}

START_TEST(recycling_replaces_a_gem_with_no_failed_request)
{
    serve_faulty(UNRULY, 1, SETTINGS("recycle-after=50"));

    pid_t gem = site_gem_pid(0);
    for (int i = 0; i < 49; i++)
        ck_assert_int_eq(number_in_text(site_ask(0, steps("bump")), "pid"), gem);
    ck_assert(!is_logged("recycle-after"));

    struct load *load = load_start(site.home->http_port, 4, 1000000, bump);
    await_replacement(gem);
    await_replacement(site_gem_pid(0));
    long bumps = load_stop(load);
    ck_assert_int_eq(stored_count(), 49 + bumps);
    ck_assert(is_logged("asking to be replaced, after 50 requests"));
    GEMPOOL_OK(site.home, "stop");
    ck_assert(!test_port_answers(site.home->first_port));
}
END_TEST

START_TEST(recycling_waits_past_stop_timeout_for_a_request_and_a_stop_does_not)
{
    serve_faulty(UNRULY, 1, SETTINGS("recycle-after=1", "stop-timeout=100ms", "request-timeout=10m"));
    ASSERT_CONTAINS(site_ask(0, steps("sleep:600,bump")), "Status: 200");

    gate_close("slow");
    site_send(0, steps("gate:slow"));
    WAIT_UNTIL(site_lines("slow.ran") == 1);
    ASSERT_CONTAINS(site_ask(0, "GET /count"), "{\"value\":1}");
    GEMPOOL_OK(site.home, "stop", SITE_NAME);
    ASSERT_CONTAINS(entries("did not stop in time"), "\"signal\":9");
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("faults/watchdog");
    TCase *tests = test_case(suite, "watchdog");

    tcase_add_loop_test(tests, invariant_8_an_overrun_holds_up_neither_durable_replies_nor_their_locks, 0, 2);
    tcase_add_test(tests, a_hang_gets_504_and_the_unstarted_503);
    tcase_add_test(tests, a_hang_never_tells_a_request_that_may_have_committed_that_it_has_not);
    tcase_add_test(tests, one_queued_behind_an_overrun_is_answered_at_its_own_timeout);
    tcase_add_loop_test(tests, a_handler_that_notices_its_timeout_costs_no_gem, 0, 2);
    tcase_add_test(tests, a_route_may_outlast_request_timeout_only_if_nginx_will_wait);
    tcase_add_test(tests, a_hung_action_ends_the_gem_but_not_the_commit);
    tcase_add_test(tests, a_slow_request_is_recorded_and_runs_on);
    tcase_add_loop_test(tests, invariant_4_slow_handlers_under_contention_lose_and_repeat_nothing, 0, 2);
    tcase_add_test(tests, recycling_replaces_a_gem_with_no_failed_request);
    tcase_add_test(tests, recycling_waits_past_stop_timeout_for_a_request_and_a_stop_does_not);
    return suite;
}

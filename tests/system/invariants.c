/* The design's invariants, each forced by steering one request at a time. */
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

#include "tests/system/site.h"

#define SOME_ID "0123456789abcdef0123456789abcdef"

static long value_on(int gem)
{
    return number_in_text(site_ask(gem, "GET /show"), "value");
}

/* The first commit reserves ids and fills caches, so that what follows needs only its own flush. */
static void serve_with_flush_gate(int gems)
{
    const char *options = getenv("ASAN_OPTIONS");

    setenv("ASAN_OPTIONS", test_format("%s:verify_asan_link_order=0", options != NULL ? options : ""), 1);
    setenv("LD_PRELOAD", test_built("tests/system/flush_gate.so"), 1);
    setenv("FLUSH_GATE", site_file("disk"), 1);
    serve_probe(gems, NULL);
    unsetenv("LD_PRELOAD");
    for (int gem = 0; gem < gems; gem++) {
        ASSERT_CONTAINS(site_ask(gem, "POST /bump?cell=9"), "Status: 200");
        ck_assert_int_eq(value_on(gem), 0);
    }
}

static void await_stalled_flush(void)
{
    WAIT_UNTIL(access(site_file("disk.ran"), F_OK) == 0);
}

/* A 404 needs no transaction. After many, the gem has done all that it is going to without the disk. */
static void let_gem_run(int gem)
{
    for (int i = 0; i < 50; i++)
        ASSERT_CONTAINS(site_ask(gem, "GET /nowhere"), "Status: 404");
}

START_TEST(invariant_1_nothing_leaves_before_the_flush)
{
    serve_with_flush_gate(2);
    gate_close("disk");

    int writer = site_send(0, test_format("POST /bump?action=%s", site_file("actions")));
    await_stalled_flush();

    /* A reader may answer from before the write, or wait; it may not show the write. */
    int readers[] = {site_send(0, "GET /show"), site_send(1, "GET /show")};
    let_gem_run(0);
    let_gem_run(1);
    for (int i = 0; i < 2; i++) {
        if (peer_has_input(readers[i]))
            ck_assert_int_eq(number_in_text(peer_read(readers[i]).text, "value"), 0);
    }
    ck_assert(!peer_has_input(writer));
    ck_assert_int_eq(site_lines("actions"), 0);

    gate_open("disk");
    ck_assert_int_eq(number_in_text(peer_read(writer).text, "value"), 1);
    WAIT_UNTIL(site_lines("actions") == 1);
}
END_TEST

START_TEST(invariant_1_a_refusal_that_saw_an_unflushed_write_waits_too)
{
    serve_with_flush_gate(1);
    gate_close("disk");

    int first = site_send(0, "POST /claim?cell=0");
    await_stalled_flush();

    int second = site_send(0, "POST /claim?cell=1");
    let_gem_run(0);
    ck_assert(!peer_has_input(first) && !peer_has_input(second));
    gate_open("disk");
    ASSERT_CONTAINS(peer_read(first).text, "Status: 204");
    ASSERT_CONTAINS(peer_read(second).text, "Status: 409");
}
END_TEST

START_TEST(invariant_3_a_write_on_one_gem_is_seen_at_once_on_another)
{
    serve_probe(2, _i == 0 ? NULL : SETTINGS("shared-memory=no"));

    int gems[] = {site_connect(0), site_connect(1)};
    for (int i = 1; i <= 300; i++) {
        int writer = i / 3 % 2;
        ck_assert_int_eq(number_in_text(peer_ask(gems[writer], site_request("POST /bump", NULL)), "value"),
                         i);
        ck_assert_int_eq(number_in_text(peer_ask(gems[!writer], site_request("GET /show", NULL)), "value"),
                         i);
    }
}
END_TEST

START_TEST(invariant_4_a_replayed_write_gets_the_stored_reply)
{
    static const char *const methods[] = {"PUT", "DELETE", "GET"};

    serve_probe(2, NULL);
    for (int i = 0; i < 3; i++) {
        struct buffer request = site_request(
            test_format("%s /bump?action=%s", methods[i], site_file("actions")), test_format("%031xf", i));
        const char *first = peer_ask(site_connect(0), request);
        ck_assert_int_eq(number_in_text(first, "value"), i + 1);
        ck_assert_str_eq(peer_ask(site_connect(1), request), first);
        ck_assert_str_eq(peer_ask(site_connect(0), request), first);
        ck_assert_int_eq(value_on(1), i + 1);
    }
    let_gem_run(0);
    ck_assert_int_eq(site_lines("actions"), 3);
}
END_TEST

START_TEST(invariant_4_a_replay_that_races_the_original_commits_once)
{
    serve_probe(2, NULL);
    gate_close("gate");

    struct buffer request = site_request(test_format("PUT /bump?gate=%s", site_file("gate")), SOME_ID);
    int gems[] = {site_connect(0), site_connect(1)};
    PEER_SEND(gems[0], request);
    PEER_SEND(gems[1], request);
    WAIT_UNTIL(site_lines("gate.ran") == 2);
    gate_open("gate");

    const char *first = peer_read(gems[0]).text;
    ck_assert_str_eq(peer_read(gems[1]).text, first);
    ck_assert_int_eq(value_on(0), 1);
}
END_TEST

START_TEST(invariant_4_nginx_replays_for_a_gem_that_died_after_its_commit)
{
    serve_with_flush_gate(2);
    gate_close("disk");
    http_send(site.client, test_format("PUT /bump?gate=%s", site_file("open")), "", "");
    await_stalled_flush();
    WAIT_UNTIL(site_lines("open.ran") == 1);

    pid_t victim = (pid_t)strtol(test_read_file(site_file("open.ran")), NULL, 10);
    ck_assert(victim == site_gem_pid(0) || victim == site_gem_pid(1));
    ck_assert_int_eq(kill(victim, SIGKILL), 0);
    WAIT_UNTIL(!test_process_alive(victim));
    gate_open("disk");

    ck_assert_str_eq(http_ok(http_receive(site.client)),
                     test_format("{\"value\":1,\"pid\":%d}", (int)victim));
    ck_assert_int_eq(number_in_text(http_ok(http_ask(site.client, "GET /show")), "value"), 1);
}
END_TEST

START_TEST(invariant_4_a_stone_killed_inside_a_flush_costs_no_request_and_repeats_none)
{
    serve_with_flush_gate(1);
    gate_close("disk");

    int writers[5];
    long sum = 0;
    for (int i = 0; i < 5; i++) {
        writers[i] = site_send(0, test_format("POST /bump?action=%s", site_file("actions")));
        await_stalled_flush();
    }
    let_gem_run(0);

    pid_t stone = test_home_pid(site.home, "stone");
    ck_assert_int_gt(stone, 0);
    ck_assert_int_eq(kill(stone, SIGKILL), 0);
    WAIT_UNTIL(!test_process_alive(stone));
    gate_open("disk");
    for (int i = 0; i < 5; i++) {
        long value = number_in_text(peer_read(writers[i]).text, "value");
        ck_assert(value >= 1 && value <= 5);
        sum += 1L << value;
    }
    ck_assert_int_eq(sum, 2 + 4 + 8 + 16 + 32);
    ck_assert_int_eq(value_on(0), 5);
    let_gem_run(0);
    ck_assert_int_eq(site_lines("actions"), 5);
}
END_TEST

START_TEST(invariant_5_an_error_or_a_refusal_leaves_nothing)
{
    serve_probe(1, NULL);

    pid_t gem = site_gem_pid(0);
    const char *line = test_format("POST /bump?action=%s&message=secret%%0Aforged", site_file("actions"));
    struct http_reply reply = http_ask(site.client, "%s&then=raise", line);
    ck_assert_int_eq(reply.status, 500);
    ck_assert_ptr_null(strstr(reply.head, "X-Bumped"));
    ck_assert_ptr_null(strstr(reply.body, "secret"));
    ASSERT_CONTAINS(site_gem_log(0), "Trouble: secret");
    ck_assert_ptr_null(strstr(site_gem_log(0), "\nforged"));

    reply = http_ask(site.client, "%s&then=refuse", line);
    ck_assert_int_eq(reply.status, 409);
    ck_assert_ptr_null(strstr(reply.head, "X-Bumped"));
    ck_assert_str_eq(reply.body, "{\"error\":\"secret\\nforged\"}");
    ck_assert_int_eq(value_on(0), 0);
    ck_assert_int_eq(site_lines("actions"), 0);

    /* A handler that returns commits, whatever its status. */
    reply = http_ask(site.client, "%s&then=418", line);
    ck_assert_int_eq(reply.status, 418);
    ASSERT_CONTAINS(reply.head, "X-Bumped: yes");
    ck_assert_int_eq(value_on(0), 1);
    WAIT_UNTIL(site_lines("actions") == 1);
    ck_assert_int_eq(site_gem_pid(0), gem);
}
END_TEST

START_TEST(invariant_5_a_conflict_reruns_the_handler_but_not_its_output)
{
    serve_probe(2, NULL);
    gate_close("gate");

    int loser =
        site_send(0, test_format("POST /bump?gate=%s&action=%s", site_file("gate"), site_file("actions")));
    WAIT_UNTIL(site_lines("gate.ran") == 1);
    ck_assert_int_eq(number_in_text(site_ask(1, "POST /bump"), "value"), 1);
    gate_open("gate");

    const char *response = peer_read(loser).text;
    ck_assert_int_eq(number_in_text(response, "value"), 2);
    ASSERT_CONTAINS(response, "X-Bumped");
    ck_assert_ptr_null(strstr(strstr(response, "X-Bumped") + 1, "X-Bumped"));
    let_gem_run(0);
    ck_assert_int_ge(site_lines("gate.ran"), 2);
    ck_assert_int_eq(site_lines("actions"), 1);
}
END_TEST

START_TEST(requests_are_serializable_so_write_skew_is_prevented)
{
    serve_probe(2, NULL);
    gate_close("gate");

    int first = site_send(0, test_format("POST /claim?cell=0&gate=%s", site_file("gate")));
    int second = site_send(1, test_format("POST /claim?cell=1&gate=%s", site_file("gate")));
    WAIT_UNTIL(site_lines("gate.ran") == 2);
    gate_open("gate");

    const char *both = test_format("%s%s", peer_read(first).text, peer_read(second).text);
    ASSERT_CONTAINS(both, "Status: 204");
    ASSERT_CONTAINS(both, "Status: 409");
    ck_assert_int_eq(value_on(0) + number_in_text(site_ask(0, "GET /show?cell=1"), "value"), 1);
}
END_TEST

static void bump_any(struct load *load, struct http_client *client, unsigned *seed)
{
    struct http_reply reply = http_ask(client, "POST /bump?cell=%d", rand_r(seed) % 20);

    if (reply.status != 200)
        load_fail(load, reply);
}

START_TEST(invariant_6_a_slow_reader_of_hot_records_still_commits)
{
    serve_probe(3, NULL);

    struct load *load = load_start(site.home->http_port, 32, 2000000, bump_any);
    long before = 0;
    for (int i = 0; i < 5; i++) {
        load_await(load, 200);
        long sum =
            number_in_text(http_ok(http_ask(site.client, "POST /sum?gate=%s", site_file("open"))), "sum");
        ck_assert_int_gt(sum, before);
        before = sum;
    }
    load_await(load, 200);

    long bumps = load_stop(load);
    ck_assert_int_gt(site_lines("open.ran"), 5); /* it did lose, so its progress was not luck */
    ck_assert_int_le(site_lines("open.ran"), 5 * 30);
    ck_assert_int_eq(number_in_text(http_ok(http_ask(site.client, "POST /sum")), "sum"), bumps);
}
END_TEST

START_TEST(invariant_8_a_frozen_gem_does_not_stall_the_others)
{
    serve_probe(2, NULL);

    /* It freezes under contention, with commits in flight and perhaps holding locks. */
    struct load *load = load_start(site.home->http_port, 32, 2000000, bump_any);
    pid_t frozen = site_gem_pid(0);
    int other = site_connect(1);
    load_await(load, 1000);
    ck_assert_int_gt(frozen, 0);
    ck_assert_int_eq(kill(frozen, SIGSTOP), 0);
    for (int i = 0; i < 200; i++)
        ASSERT_CONTAINS(peer_ask(other, site_request(test_format("POST /bump?cell=%d", i % 20), NULL)),
                        "Status: 200");
    ck_assert_int_eq(kill(frozen, SIGCONT), 0);
    load_await(load, 1000);

    long bumps = load_stop(load) + 200;
    ck_assert_int_eq(number_in_text(site_ask(0, "POST /sum"), "sum"), bumps);
}
END_TEST

START_TEST(invariant_8_slow_and_malformed_clients_do_not_stall_the_rest)
{
    serve_probe(1, NULL);

    pid_t gem = site_gem_pid(0);
    struct buffer request = site_request("POST /bump", NULL);
    struct buffer huge = peer_bytes();
    int unread = site_send(0, "GET /large?size=10000000");
    int half = site_connect(0);
    int abandoned = site_connect(0);
    int malformed = site_connect(0);

    ck_assert(peer_send(half, request.data, request.size / 2));
    ck_assert(peer_send(abandoned, request.data, request.size - 8));
    close(abandoned);
    peer_add_begin(&huge, 1, FCGI_RESPONDER, true);
    peer_add_stream(&huge, FCGI_PARAMS, "\xff\xff\xff\xff\xff\xff\xff\xff", 8);
    peer_add_record(&huge, FCGI_PARAMS, 1, NULL, 0);
    PEER_SEND(malformed, huge);
    ck_assert_int_eq(peer_read(malformed).type, 0);
    ASSERT_CONTAINS(site_gem_log(0), "a parameter is longer than");

    for (int i = 1; i <= 20; i++)
        ck_assert_int_eq(number_in_text(http_ok(http_ask(site.client, "POST /bump")), "value"), i);
    ck_assert(peer_send(half, request.data + request.size / 2, request.size - request.size / 2));
    ck_assert_int_eq(number_in_text(peer_read(half).text, "value"), 21);
    ck_assert_uint_gt(peer_read(unread).size, 10000000);
    ck_assert_int_eq(site_gem_pid(0), gem);
}
END_TEST

START_TEST(invariant_8_one_gem_serves_eight_kept_connections_at_once)
{
    int fds[8];

    serve_probe(1, NULL);
    for (int i = 0; i < 8; i++)
        fds[i] = site_connect(0);
    for (int round = 0; round < 10; round++) {
        for (int i = 0; i < 8; i++)
            PEER_SEND(fds[i], site_request("POST /bump", NULL));
        for (int i = 7; i >= 0; i--)
            ASSERT_CONTAINS(peer_read(fds[i]).text, "Status: 200");
    }
    ck_assert_int_eq(value_on(0), 80);
    ck_assert_int_eq(load_finish(load_start(site.home->http_port, 8, 800, bump_any)), 800);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("invariants");
    TCase *tests = test_case(suite, "invariants");

    tcase_add_test(tests, invariant_1_nothing_leaves_before_the_flush);
    tcase_add_test(tests, invariant_1_a_refusal_that_saw_an_unflushed_write_waits_too);
    tcase_add_loop_test(tests, invariant_3_a_write_on_one_gem_is_seen_at_once_on_another, 0, 2);
    tcase_add_test(tests, invariant_4_a_replayed_write_gets_the_stored_reply);
    tcase_add_test(tests, invariant_4_a_replay_that_races_the_original_commits_once);
    tcase_add_test(tests, invariant_4_nginx_replays_for_a_gem_that_died_after_its_commit);
    tcase_add_test(tests, invariant_4_a_stone_killed_inside_a_flush_costs_no_request_and_repeats_none);
    tcase_add_test(tests, invariant_5_an_error_or_a_refusal_leaves_nothing);
    tcase_add_test(tests, invariant_5_a_conflict_reruns_the_handler_but_not_its_output);
    tcase_add_test(tests, requests_are_serializable_so_write_skew_is_prevented);
    tcase_add_test(tests, invariant_6_a_slow_reader_of_hot_records_still_commits);
    tcase_add_test(tests, invariant_8_a_frozen_gem_does_not_stall_the_others);
    tcase_add_test(tests, invariant_8_slow_and_malformed_clients_do_not_stall_the_rest);
    tcase_add_test(tests, invariant_8_one_gem_serves_eight_kept_connections_at_once);
    return suite;
}

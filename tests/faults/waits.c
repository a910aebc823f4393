/* Requests that share a gem while they wait, and what each is told when its wait ends at the deadline. */
#include <poll.h>
#include <stdlib.h>
#include <sys/resource.h>

#include "db/wire/message.h"
#include "tests/faults/serve.h"

#define REENTRANT "app.reentrant=yes"

enum {
    MANY = 1000,
    KB_FOR_EACH = 64
};

static int start_at_gate(int gem, const char *list, const char *gate)
{
    gate_close(gate);

    int fd = site_send(gem, steps(list));
    WAIT_UNTIL(site_lines(test_format("%s.ran", gate)) == 1);
    return fd;
}

START_TEST(short_requests_pass_a_long_one_which_keeps_its_view)
{
    serve_faulty(UNRULY, 1, SETTINGS(REENTRANT, _i == 0 ? NULL : "shared-memory=no"));

    int report = start_at_gate(0, "busy-gate:report", "report");
    for (int i = 1; i <= 20; i++) {
        ASSERT_CONTAINS(site_ask(0, steps("bump")), "Status: 200");
        ck_assert_int_eq(stored_count(), i);
    }
    gate_open("report");
    ASSERT_CONTAINS(peer_read(report).text, "Status: 200");
    ck_assert_int_eq(site_lines("report.ran"), 1);
}
END_TEST

START_TEST(a_handler_that_is_not_reentrant_is_left_only_where_it_says_that_it_waits)
{
    serve_faulty(UNRULY, 2, NULL);

    int holder = start_at_gate(1, "lock,gate:holder", "holder");
    int waiter = site_send(0, steps("note:asked,lock,note:got"));
    WAIT_UNTIL(site_lines("asked") == 1);
    int report = start_at_gate(0, "busy-gate:report", "report");
    gate_open("holder");
    ASSERT_CONTAINS(peer_read(holder).text, "Status: 200");

    /* The gem goes on with its own work, but neither starts a handler nor resumes one. */
    ASSERT_CONTAINS(site_ask(0, "GET /nowhere"), "Status: 404");
    ASSERT_CONTAINS(site_ask(0, own_steps("note:started")), "Status: 503");
    ck_assert_int_eq(site_lines("started") + site_lines("got"), 0);
    gate_open("report");
    ASSERT_CONTAINS(peer_read(report).text, "Status: 200");
    ASSERT_CONTAINS(peer_read(waiter).text, "Status: 200");
    /* The lock came clean, so the handler went on from where it was. */
    ck_assert_int_eq(site_lines("asked"), 1);
}
END_TEST

START_TEST(each_stack_has_its_own_exceptions_depth_and_saved_stack)
{
    serve_faulty(UNRULY, 1, SETTINGS(REENTRANT));

    int first = start_at_gate(0, "catch-at-gate:first,recurse:500", "first");
    int second = start_at_gate(0, "catch-at-gate:second,recurse:5000", "second");
    ASSERT_CONTAINS(site_ask(0, steps("raise:Passing")), "Status: 500");
    gate_open("second");
    ASSERT_CONTAINS(peer_read(second).text, "Status: 500");
    gate_open("first");
    ASSERT_CONTAINS(peer_read(first).text, "\"caught\":\"first\"");

    const char *entry = entries("AlmostOutOfStack");
    ASSERT_CONTAINS(entry, FRAME("descend"));
    ASSERT_CONTAINS(entry, "catch-at-gate:second");
    ASSERT_CONTAINS(entries("Passing"), FRAME("take_steps"));
}
END_TEST

START_TEST(each_request_goes_through_the_instances_of_its_own_view)
{
    serve_faulty(UNRULY, 1, SETTINGS(REENTRANT));
    ASSERT_CONTAINS(site_ask(0, steps("keep:a,keep:b,keep:c")), "Status: 200");
    ASSERT_CONTAINS(site_ask(0, "GET /count"), "Status: 200");

    int earlier = start_at_gate(0, "count-kept:earlier", "earlier");
    ASSERT_CONTAINS(site_ask(0, steps("drop:b")), "Status: 200");
    int later = start_at_gate(0, "count-kept:later", "later");
    gate_open("earlier");
    ASSERT_CONTAINS(peer_read(earlier).text, "\"kept\":3");
    gate_open("later");
    ASSERT_CONTAINS(peer_read(later).text, "\"kept\":2");
}
END_TEST

START_TEST(a_request_may_empty_its_context_between_two_instances)
{
    serve_faulty(UNRULY, 1, NULL);
    ASSERT_CONTAINS(site_ask(0, steps("keep:a,keep:b,keep:c")), "Status: 200");
    ASSERT_CONTAINS(site_ask(0, steps("count-kept-frugally")), "\"kept\":3");
}
END_TEST

static long gem_kb(const char *field)
{
    const char *status = test_read_file(test_format("/proc/%d/status", (int)site_gem_pid(0)));

    return strtol(strstr(status, field) + strlen(field), NULL, 10);
}

START_TEST(a_thousand_requests_wait_at_once_in_bounded_memory)
{
    static int fds[MANY];
    struct rlimit files;

    ck_assert_int_eq(getrlimit(RLIMIT_NOFILE, &files), 0);
    files.rlim_cur = files.rlim_max;
    ck_assert_int_eq(setrlimit(RLIMIT_NOFILE, &files), 0);
    serve_faulty(UNRULY, 2, SETTINGS("request-timeout=60"));
    ASSERT_CONTAINS(site_ask(0, steps("lock,bump")), "Status: 200");

    long before = gem_kb("RssAnon:");
    int holder = start_at_gate(1, "lock,gate:holder", "holder");
    for (int i = 0; i < MANY; i++)
        fds[i] = site_send(0, steps("note:asked,lock,bump"));
    WAIT_UNTIL(site_lines("asked") == MANY);
    ASSERT_CONTAINS(site_ask(0, "GET /count"), "{\"value\":1}");

    long each = (gem_kb("RssAnon:") - before) / MANY;
#ifdef __SANITIZE_ADDRESS__
    each /= 4;
#endif
    ck_assert_int_lt(each, KB_FOR_EACH);
    gate_open("holder");
    ASSERT_CONTAINS(peer_read(holder).text, "Status: 200");
    for (int i = 0; i < MANY; i++)
        ASSERT_CONTAINS(peer_read(fds[i]).text, "Status: 200");
    ck_assert_int_eq(stored_count(), 1 + MANY);
}
END_TEST

/* The loser came first, so it gets the room first, and its new view shows the gem what is durable. */
START_TEST(a_read_that_became_durable_while_it_waited_for_room_is_answered)
{
    static int fds[COMMIT_WINDOW - 1];
    const char *options = getenv("ASAN_OPTIONS");

    setenv("ASAN_OPTIONS", test_format("%s:verify_asan_link_order=0", options != NULL ? options : ""), 1);
    setenv("LD_PRELOAD", test_built("tests/system/flush_gate.so"), 1);
    setenv("FLUSH_GATE", site_file("disk"), 1);
    serve_faulty(UNRULY, 2, SETTINGS(REENTRANT));
    unsetenv("LD_PRELOAD");

    int loser = start_at_gate(0, "bump,busy-gate:loser,note:lost", "loser");
    gate_close("disk");
    int winner = site_send(1, steps("bump"));
    WAIT_UNTIL(access(site_file("disk.ran"), F_OK) == 0);
    for (size_t i = 0; i < sizeof fds / sizeof fds[0]; i++)
        fds[i] = site_send(0, steps("busy-gate:open,note:sent"));
    WAIT_UNTIL(site_lines("sent") == COMMIT_WINDOW - 1);
    int reader = start_at_gate(0, "busy-gate:reader,note:read", "reader");
    gate_open("loser");
    WAIT_UNTIL(site_lines("lost") == 1);
    gate_open("reader");
    WAIT_UNTIL(site_lines("read") == 1);
    ASSERT_CONTAINS(site_ask(0, "GET /nowhere"), "Status: 404");

    gate_open("disk");
    ASSERT_CONTAINS(peer_read(reader).text, "Status: 200");
    ASSERT_CONTAINS(peer_read(loser).text, "Status: 200");
    ASSERT_CONTAINS(peer_read(winner).text, "Status: 200");
    for (size_t i = 0; i < sizeof fds / sizeof fds[0]; i++)
        ASSERT_CONTAINS(peer_read(fds[i]).text, "Status: 200");
    ck_assert_int_eq(stored_count(), 2);
}
END_TEST

START_TEST(new_requests_are_held_back_while_the_gem_s_space_is_used_up)
{
    serve_faulty(UNRULY, 1, SETTINGS(REENTRANT, "total-temp-space=2M"));

    int first = start_at_gate(0, "alloc:1200,busy-gate:first", "first");
    int second = start_at_gate(0, "alloc:1200,busy-gate:second", "second");
    int held = site_send(0, steps("note:started,bump"));
    ASSERT_CONTAINS(site_ask(0, own_steps("note:started")), "Status: 503");
    ck_assert_int_eq(site_lines("started"), 0);

    gate_open("first");
    ASSERT_CONTAINS(peer_read(first).text, "Status: 200");
    ASSERT_CONTAINS(peer_read(held).text, "Status: 200");
    gate_open("second");
    ASSERT_CONTAINS(peer_read(second).text, "Status: 200");
}
END_TEST

/* A commit's writes count towards the space until a later transaction begins. */
START_TEST(a_commit_that_used_up_the_gem_s_space_does_not_hold_new_requests_back_for_ever)
{
    serve_faulty(UNRULY, 1, SETTINGS("total-temp-space=256K"));

    ASSERT_CONTAINS(site_ask(0, steps("hoard:5000")), "Status: 200");
    ASSERT_CONTAINS(site_ask(0, steps("bump")), "Status: 200");
}
END_TEST

/* Each slow handler keeps others out of the application for longer than a turn in a batch lasts. */
START_TEST(a_contended_request_commits_though_slow_handlers_keep_its_gem_busy)
{
    serve_faulty(UNRULY, 2, NULL);

    const char *slow = steps("sleep:10,alloc:1,sleep:10,alloc:1,sleep:120,alloc:1");
    int slow_ones[] = {site_send(0, slow), site_send(0, slow)};
    int contended = site_send(0, steps("note:tried,bump,sleep:30"));
    int rival = site_send(1, steps("bump"));
    while (!peer_has_input(contended)) {
        ck_assert_int_le(site_lines("tried"), 8);
        for (size_t i = 0; i < 2; i++) {
            if (peer_has_input(slow_ones[i])) {
                ASSERT_CONTAINS(peer_read(slow_ones[i]).text, "Status: 200");
                close(slow_ones[i]);
                slow_ones[i] = site_send(0, slow);
            }
        }
        if (poll(&(struct pollfd){rival, POLLIN, 0}, 1, 5) > 0) {
            ASSERT_CONTAINS(peer_read(rival).text, "Status: 200");
            close(rival);
            rival = site_send(1, steps("bump"));
        }
    }
    ASSERT_CONTAINS(peer_read(contended).text, "Status: 200");
}
END_TEST

START_TEST(after_commit_actions_that_share_a_gem_each_run_their_own_gem_transact)
{
    serve_faulty(UNRULY, 1, SETTINGS(REENTRANT));

    gate_close("first");
    ASSERT_CONTAINS(site_ask(0, test_format("%s&home=%s", steps("action-transact:first"), site.home->path)),
                    "Status: 200");
    WAIT_UNTIL(site_lines("first.ran") == 1);
    ASSERT_CONTAINS(site_ask(0, test_format("%s&home=%s", steps("action-transact:second"), site.home->path)),
                    "Status: 200");
    WAIT_UNTIL(site_lines("second.ran") == 1);
    gate_open("first");
}
END_TEST

START_TEST(with_a_stalled_stone_each_wait_ends_at_its_deadline_and_says_what_happened)
{
    serve_faulty(UNRULY, 1, NULL);
    ASSERT_CONTAINS(site_ask(0, steps("bump")), "Status: 200");

    pid_t gem = site_gem_pid(0);
    pid_t stone = freeze_stone();
    /* A lock, and the ids for new objects, are questions for the stone. */
    ASSERT_CONTAINS(site_ask(0, own_steps("lock,bump")), "Status: 503");
    ASSERT_CONTAINS(site_ask(0, own_steps("objects:5000,bump")), "Status: 503");

    const char *unknown = site_ask(0, own_steps("bump,action:acted"));
    ASSERT_CONTAINS(unknown, "Status: 502");
    ASSERT_CONTAINS(unknown, "may or may not have landed");
    /* This one has read that commit, and changed nothing itself. */
    ASSERT_CONTAINS(site_ask(0, own_steps("busy-gate:open")), "Status: 503");
    ck_assert_int_eq(site_lines("acted"), 0);

    ck_assert_int_eq(kill(stone, SIGCONT), 0);
    WAIT_UNTIL(site_lines("acted") == 1);
    ck_assert_int_eq(stored_count(), 2);
    /* The lock that was granted too late has been given back. */
    ck_assert_int_eq(number_in_text(site_ask(0, steps("lock,bump")), "pid"), gem);
    ck_assert(!is_logged("lost the stone"));
}
END_TEST

START_TEST(a_wait_for_a_lock_ends_at_its_deadline_though_the_stone_says_nothing)
{
    serve_faulty(UNRULY, 2, SETTINGS("app.own-ms=1500"));

    int holder = start_at_gate(1, "lock,gate:holder", "holder");
    int waiter = site_send(0, own_steps("note:asked,lock,bump"));
    WAIT_UNTIL(site_lines("asked") == 1);
    ASSERT_CONTAINS(site_ask(0, steps("hoard:1")), "Status: 200");

    pid_t stone = freeze_stone();
    ASSERT_CONTAINS(peer_read(waiter).text, "Status: 503");
    ck_assert_int_eq(kill(stone, SIGCONT), 0);
    gate_open("holder");
    ASSERT_CONTAINS(peer_read(holder).text, "Status: 200");
    ASSERT_CONTAINS(site_ask(1, steps("lock,bump")), "Status: 200");
    ck_assert_int_eq(stored_count(), 1);
}
END_TEST

START_TEST(when_nginx_gives_up_on_a_frozen_gem_it_does_not_say_that_nothing_was_committed)
{
    serve_faulty(UNRULY, 1, SETTINGS("request-timeout=200ms"));
    ck_assert_int_eq(http_ask(site.client, "%s", steps("spin")).status, 504);

    pid_t gem = site_gem_pid(0);
    ck_assert_int_gt(gem, 0);
    ck_assert_int_eq(kill(gem, SIGSTOP), 0);
    struct http_reply reply = http_ask(site.client, "%s", steps("bump"));
    ck_assert_int_eq(kill(gem, SIGCONT), 0);
    ck_assert_int_eq(reply.status, 502);
    ASSERT_CONTAINS(reply.body, "may or may not");
}
END_TEST

START_TEST(requests_that_were_waiting_when_the_stone_died_run_again)
{
    serve_faulty(UNRULY, 1, SETTINGS(REENTRANT));

    int holder = start_at_gate(0, "lock,bump,busy-gate:holder", "holder");
    int waiter = site_send(0, steps("note:asked,lock,bump"));
    WAIT_UNTIL(site_lines("asked") == 1);
    ck_assert_int_eq(kill(freeze_stone(), SIGKILL), 0);
    WAIT_UNTIL(is_logged("logged in to the stone again"));
    gate_open("holder");
    ASSERT_CONTAINS(peer_read(holder).text, "Status: 200");
    ASSERT_CONTAINS(peer_read(waiter).text, "Status: 200");
    ck_assert_int_gt(site_lines("holder.ran"), 1);
    ck_assert_int_eq(stored_count(), 2);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("faults/waits");
    TCase *tests = test_case(suite, "waits");

    tcase_add_loop_test(tests, short_requests_pass_a_long_one_which_keeps_its_view, 0, 2);
    tcase_add_test(tests, a_handler_that_is_not_reentrant_is_left_only_where_it_says_that_it_waits);
    tcase_add_test(tests, each_stack_has_its_own_exceptions_depth_and_saved_stack);
    tcase_add_test(tests, each_request_goes_through_the_instances_of_its_own_view);
    tcase_add_test(tests, a_request_may_empty_its_context_between_two_instances);
    tcase_add_test(tests, a_thousand_requests_wait_at_once_in_bounded_memory);
    tcase_add_test(tests, a_read_that_became_durable_while_it_waited_for_room_is_answered);
    tcase_add_test(tests, new_requests_are_held_back_while_the_gem_s_space_is_used_up);
    tcase_add_test(tests, a_commit_that_used_up_the_gem_s_space_does_not_hold_new_requests_back_for_ever);
    tcase_add_test(tests, a_contended_request_commits_though_slow_handlers_keep_its_gem_busy);
    tcase_add_test(tests, after_commit_actions_that_share_a_gem_each_run_their_own_gem_transact);
    tcase_add_test(tests, with_a_stalled_stone_each_wait_ends_at_its_deadline_and_says_what_happened);
    tcase_add_test(tests, a_wait_for_a_lock_ends_at_its_deadline_though_the_stone_says_nothing);
    tcase_add_test(tests, when_nginx_gives_up_on_a_frozen_gem_it_does_not_say_that_nothing_was_committed);
    tcase_add_test(tests, requests_that_were_waiting_when_the_stone_died_run_again);
    return suite;
}

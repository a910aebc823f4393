/* Exceptions in requests: the server's handlers, after-commit actions, the space, the stack and crashes. */
#include <signal.h>
#include <unistd.h>

#include "tests/faults/serve.h"

static int status_of(const char *list)
{
    return http_ask(site.client, "%s&home=%s", steps(list), site.home->path).status;
}

START_TEST(three_forced_conflicts_run_an_action_once_and_an_abort_never)
{
    serve_faulty(UNRULY, 1, NULL);
    ck_assert_int_eq(status_of("note:attempts,bump,action:acted,rival:3"), 200);
    ck_assert_int_eq(stored_count(), 4);
    ck_assert_int_eq(site_lines("attempts"), 4);
    WAIT_UNTIL(strstr(GEMPOOL_OK(site.home, "log", "--tag", "conflict"), "POST /do") != NULL);
    ck_assert_int_eq(site_lines("acted"), 1);

    ck_assert_int_eq(status_of("bump,action:acted,raise:Error"), 500);
    ck_assert_int_eq(status_of("bump,action:acted,refuse"), 409);
    ck_assert_int_eq(stored_count(), 4);
    ck_assert_int_eq(site_lines("acted"), 1);
}
END_TEST

START_TEST(a_failing_action_is_logged_and_stops_no_other)
{
    serve_faulty(UNRULY, 1, NULL);
    ck_assert_int_eq(status_of("bump,action-fails,action:acted"), 200);
    ck_assert_int_eq(stored_count(), 1);
    ck_assert_int_eq(site_lines("acted"), 1);
    ck_assert(is_logged("after-commit action of POST /do: Error: the action failed"));
}
END_TEST

START_TEST(a_catch_all_cannot_swallow_a_rerun_even_when_a_cleanup_fails)
{
    serve_faulty(UNRULY, 2, NULL);
    gate_close("holder");

    int holder = site_send(1, steps("lock,bump,gate:holder"));
    WAIT_UNTIL(site_lines("holder.ran") == 1);
    int waiter = site_send(0, steps("note:began,lock-guarded:ensured,note:passed,bump"));
    WAIT_UNTIL(site_lines("began") == 1);
    ASSERT_CONTAINS(site_ask(0, "GET /count"), "\"value\":0");
    ck_assert_int_eq(site_lines("passed"), 0);
    gate_open("holder");
    ASSERT_CONTAINS(peer_read(holder).text, "Status: 200");
    ASSERT_CONTAINS(peer_read(waiter).text, "Status: 200");
    ck_assert_int_eq(site_lines("ensured"), 2);
    ck_assert_int_eq(site_lines("passed"), 1);
    ck_assert_int_eq(stored_count(), 2);
}
END_TEST

START_TEST(handlers_are_replaced_by_class_and_by_server)
{
    serve_faulty(UNRULY, 1, SETTINGS("app.handlers=yes"));
    ck_assert_int_eq(status_of("bump,signal:Warning"), 200);
    ck_assert(is_logged(
        "<Warning: this server passes>\n<Warning: any server passes>\n<Warning: the parent passes>\n"));
    ck_assert(is_logged("POST /do: Warning: signalled"));
    ck_assert(!is_logged("the other"));

    ck_assert_int_eq(status_of("bump,signal:Halt"), 500);
    ck_assert_int_eq(status_of("bump,signal:Quiet"), 200);
    ck_assert_int_eq(status_of("bump,raise:Quiet"), 500);
    ck_assert_int_eq(status_of("bump,signal:Unknown"), 500);
    ck_assert(!is_logged("Halt: signalled") && !is_logged("Quiet: signalled"));
    ck_assert_int_eq(stored_count(), 2);
}
END_TEST

START_TEST(a_request_is_never_partly_committed)
{
    serve_faulty(UNRULY, 1, SETTINGS("temp-space=1M", "app.on-memory=it commits"));

    pid_t gem = site_gem_pid(0);
    ck_assert_int_eq(status_of("bump,hoard:100000"), 500);
    ck_assert(is_logged("UsageError: gem_commit cannot be called in a request"));
    ck_assert_int_eq(status_of("bump,transact"), 500);
    ck_assert(is_logged("UsageError: gem_transact cannot be called in a request"));
    ck_assert_int_eq(stored_count(), 0);
    ck_assert_int_eq(site_gem_pid(0), gem);
}
END_TEST

START_TEST(running_out_entirely_ends_the_gem_with_a_record)
{
    serve_faulty(UNRULY, 1, SETTINGS("temp-space=1M", "temp-space-threshold=20", "app.on-memory=it resumes"));

    pid_t gem = site_gem_pid(0);
    ck_assert_int_eq(status_of("alloc:100"), 200);
    ck_assert(!is_logged("<AlmostOutOfMemory"));
    ck_assert_int_eq(status_of("alloc:300"), 200);
    ck_assert(is_logged("<AlmostOutOfMemory"));
    ck_assert_int_eq(site_gem_pid(0), gem);

    ck_assert_int_eq(status_of("bump,alloc:2000"), 500);
    ck_assert_int_eq(stored_count(), 0);
    await_replacement(gem);
    ASSERT_CONTAINS(entries("POST /do: OutOfMemory: temporary object space is used up, so the gem ends"),
                    "\"priority\":\"fatal\"");
    ck_assert_int_eq(status_of("bump"), 200);
}
END_TEST

START_TEST(the_depth_of_the_stack_is_a_setting)
{
    /* Each level takes a little over 1 KB. The larger depth is more than a process usually starts with. */
    serve_faulty(UNRULY, 1, SETTINGS(_i == 0 ? "stack-depth=128K" : "stack-depth=32M"));
    ck_assert_int_eq(status_of(_i == 0 ? "recurse:50" : "recurse:12000"), 200);
    ck_assert_int_eq(status_of(_i == 0 ? "recurse:200" : "recurse:40000"), 500);
    ck_assert(is_logged("POST /do: AlmostOutOfStack"));
}
END_TEST

START_TEST(a_crash_is_logged_and_answered_if_it_is_the_request_s_own)
{
    static const struct {
        const char *list;
        int status;
        const char *ending;
    } crashes[] = {{"bump,abort", 500, "signal 6"},
                   {"bump,overflow", 500, "signal 11"},
                   {"bump,overflow-thread", 502, "signal 11"}};

    serve_faulty(UNRULY, 1, NULL);

    pid_t gem = site_gem_pid(0);
    ck_assert_int_eq(status_of(crashes[_i].list), crashes[_i].status);
    await_replacement(gem);
    ASSERT_CONTAINS(entries(test_format("crashed with %s", crashes[_i].ending)),
                    FRAME(_i == 0 ? "take_steps" : "descend"));
    ASSERT_CONTAINS(test_read_file(test_format("%s/log/supervisor.log", site.home->path)),
                    crashes[_i].ending);
    ck_assert_int_eq(stored_count(), 0);
}
END_TEST

START_TEST(break_is_logged_wherever_the_gem_is_and_resumes)
{
    static const char *const lists[] = {"bump,busy-gate:gate", "bump,gate:gate"};

    serve_faulty(UNRULY, 1, SETTINGS("app.handlers=yes"));

    pid_t gem = site_gem_pid(0);
    ck_assert_int_gt(gem, 0);
    gate_close("gate");
    http_send(site.client, steps(lists[_i]), "", "");
    WAIT_UNTIL(site_lines("gate.ran") == 1);
    ck_assert_int_eq(kill(gem, SIGUSR1), 0);
    WAIT_UNTIL(is_logged("POST /do: Break: the gem was sent SIGUSR1"));
    if (_i == 0)
        WAIT_UNTIL(is_logged("<Break: the parent passes>"));
    gate_open("gate");
    http_ok(http_receive(site.client));
    ASSERT_CONTAINS(entries("POST /do: Break"), FRAME("take_steps"));

    ck_assert_int_eq(kill(gem, SIGUSR1), 0);
    WAIT_UNTIL(is_logged("SIGUSR1, and no request is running"));
    ck_assert_int_eq(stored_count(), 1);
    ck_assert_int_eq(site_gem_pid(0), gem);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("faults/handlers");
    TCase *tests = test_case(suite, "handlers");

    tcase_add_test(tests, three_forced_conflicts_run_an_action_once_and_an_abort_never);
    tcase_add_test(tests, a_failing_action_is_logged_and_stops_no_other);
    tcase_add_test(tests, a_catch_all_cannot_swallow_a_rerun_even_when_a_cleanup_fails);
    tcase_add_test(tests, handlers_are_replaced_by_class_and_by_server);
    tcase_add_test(tests, a_request_is_never_partly_committed);
    tcase_add_test(tests, running_out_entirely_ends_the_gem_with_a_record);
    tcase_add_loop_test(tests, the_depth_of_the_stack_is_a_setting, 0, 2);
    tcase_add_loop_test(tests, a_crash_is_logged_and_answered_if_it_is_the_request_s_own, 0, 3);
    tcase_add_loop_test(tests, break_is_logged_wherever_the_gem_is_and_resumes, 0, 2);
    return suite;
}

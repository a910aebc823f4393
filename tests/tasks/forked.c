/* A forked step that has returned is not run again, and a new stone costs a task no attempt. */
#include <signal.h>
#include <unistd.h>

#include "tests/tasks/yard.h"

static void start_broken(void)
{
    yard_start("a", NULL);
    test_write_file(site_file("broken"), "");
}

static bool has_saved_result(gem_object *task)
{
    gem_abort();
    return gem_has(task, "forked");
}

START_TEST(a_failing_handler_repeats_no_forked_step_even_after_a_retry)
{
    const gem_value arguments[] = {gem_string("raise"), gem_string("die"), gem_string("large"), gem_nil()};
    const gem_value result = _i == 2 ? gem_int((int64_t)2 * GEM_TASK_VALUE_LIMIT) : arguments[_i];

    start_broken();

    gem_object *task = SUBMIT("charge", arguments[_i]);
    ck_assert_int_eq(yard_wait(task), _i == 1 ? GEM_WAIT_CRASHED : GEM_WAIT_FAILED);
    ck_assert_int_eq(site_lines("handled"), 3);
    ck_assert_int_eq(site_lines("charge.ran"), 1);

    ck_assert_int_eq(unlink(site_file("broken")), 0);
    ck_assert(gem_retry_task(task));
    ck_assert_int_eq(yard_wait(task), GEM_WAIT_SUCCESS);
    ck_assert(gem_equal(gem_task_result(task), result));
    ck_assert_int_eq(site_lines("charge.ran"), 1);
    ck_assert(!has_saved_result(task));
}
END_TEST

START_TEST(a_result_is_dropped_when_its_failed_task_is_forgotten)
{
    start_broken();

    gem_object *task = test_publish("task", SUBMIT("brief charge", "raise"));
    ck_assert_int_eq(yard_wait(task), GEM_WAIT_FAILED);
    WAIT_UNTIL(yard_listed("brief charge", GEM_TASK_FAILED) == 0);
    ck_assert(!has_saved_result(task));
}
END_TEST

START_TEST(a_result_that_comes_after_the_timeout_is_saved)
{
    yard_start("a", NULL);

    gem_object *task = SUBMIT("timed charge", "late");
    ck_assert_int_eq(yard_wait(task), GEM_WAIT_SUCCESS);
    ck_assert_int_ge(gem_task_attempts(task), 2);
    ck_assert_int_eq(site_lines("charge.ran"), 1);
}
END_TEST

START_TEST(a_result_is_saved_while_another_handler_holds_the_mutex)
{
    yard_start("a", NULL);
    gate_close("gate");
    SUBMIT("forked once", 0);
    test_commit();
    WAIT_UNTIL(site_lines("gate.ran") == 1);

    gem_object *task = SUBMIT("charge", "receipt");
    test_commit();
    WAIT_UNTIL(has_saved_result(task));
    yard_kill("work-a");
    ck_assert_int_eq(yard_wait(task), GEM_WAIT_SUCCESS);
    ck_assert_int_eq(site_lines("charge.ran"), 2);
}
END_TEST

START_TEST(a_result_that_cannot_be_saved_makes_its_attempt_the_last)
{
    start_broken();

    gem_object *task = SUBMIT("charge", "unstorable");
    ck_assert_int_eq(yard_wait(task), GEM_WAIT_FAILED);
    ck_assert_str_eq(gem_task_error_message(task), "a bug after the charge");
    ck_assert_int_eq(site_lines("charge.ran"), 1);
    ASSERT_CONTAINS(yard_log("work-a"), "cannot be saved");

    ck_assert(gem_retry_task(task));
    ck_assert_int_eq(yard_wait(task), GEM_WAIT_FAILED);
    ck_assert_int_eq(site_lines("charge.ran"), 2);
}
END_TEST

/* The second time, the stone is frozen first, so that it dies with the commits in its socket. */
START_TEST(a_stone_lost_during_a_commit_or_a_forked_transaction_costs_no_attempt)
{
    yard_start("a", NULL);
    gate_close("gate");

    gem_object *tasks[] = {SUBMIT("once", "gate"), SUBMIT("forked once", 0)};
    test_commit();
    WAIT_UNTIL(site_lines("gate.ran") == 2);

    pid_t stone = test_stone_pid();
    if (_i == 1) {
        ck_assert_int_eq(kill(stone, SIGSTOP), 0);
        gate_open("gate");
        WAIT_UNTIL(site_lines("gate.passed") == 2);
    }
    ck_assert_int_eq(kill(stone, SIGKILL), 0);
    WAIT_UNTIL(!test_process_alive(stone));
    if (_i == 0)
        gate_open("gate");
    gem_abort();
    ck_assert_int_eq(gem_wait_for_tasks(tasks, 2, 30000), GEM_WAIT_SUCCESS);
    ck_assert_int_eq(gem_task_attempts(tasks[0]) + gem_task_attempts(tasks[1]), 2);
    ck_assert_int_eq(site_lines("charge.ran"), 1);
    ck_assert_int_eq(yard_number("transactions"), 1);
}
END_TEST

START_TEST(a_forked_transaction_waits_while_writes_are_refused)
{
    const char *damaged = test_format("%s/data/damaged", test_repository()->path);

    yard_start("a", NULL);
    gate_close("gate");

    gem_object *task = SUBMIT("forked once", 0);
    test_commit();
    WAIT_UNTIL(site_lines("gate.ran") == 1);
    test_write_file(damaged, "by a test\n");
    test_kill_stone();
    gate_open("gate");
    WAIT_UNTIL(site_lines("gate.ran") >= 3);
    ck_assert_int_eq(unlink(damaged), 0);
    WAIT_UNTIL(yard_state(task) == GEM_TASK_DONE);
    ck_assert_int_eq(site_lines("charge.ran"), 1);
    ck_assert_int_eq(yard_number("transactions"), 1);
}
END_TEST

START_TEST(a_gem_that_goes_with_its_stone_costs_no_attempt_and_repeats_no_step_that_may_run_once)
{
    yard_start("a", NULL);
    gate_close("gate");

    gem_object *handler = SUBMIT("once", "gate");
    gem_object *forked = SUBMIT("forked once", 0);
    test_commit();
    WAIT_UNTIL(site_lines("gate.ran") == 2);
    ck_assert_int_eq(kill(yard_pid("work-a"), SIGSTOP), 0);
    test_kill_stone();
    yard_kill("work-a");
    gate_open("gate");
    gem_abort();
    ck_assert_int_eq(yard_wait(handler), GEM_WAIT_SUCCESS);
    ck_assert_int_eq(yard_wait(forked), GEM_WAIT_CRASHED);
    ck_assert_int_eq(site_lines("charge.ran"), 1);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("tasks/forked");
    TCase *tests = test_case(suite, "forked");

    tcase_add_loop_test(tests, a_failing_handler_repeats_no_forked_step_even_after_a_retry, 0, 4);
    tcase_add_test(tests, a_result_is_dropped_when_its_failed_task_is_forgotten);
    tcase_add_test(tests, a_result_that_comes_after_the_timeout_is_saved);
    tcase_add_test(tests, a_result_is_saved_while_another_handler_holds_the_mutex);
    tcase_add_test(tests, a_result_that_cannot_be_saved_makes_its_attempt_the_last);
    tcase_add_loop_test(tests, a_stone_lost_during_a_commit_or_a_forked_transaction_costs_no_attempt, 0, 2);
    tcase_add_test(tests, a_forked_transaction_waits_while_writes_are_refused);
    tcase_add_test(tests,
                   a_gem_that_goes_with_its_stone_costs_no_attempt_and_repeats_no_step_that_may_run_once);
    return suite;
}

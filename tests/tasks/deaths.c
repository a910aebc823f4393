/* What becomes of tasks when gems die, hang, stop, or lose the stone. */
#include <signal.h>
#include <unistd.h>

#include "tests/tasks/yard.h"

static const char *const gated_kinds[] = {"gated", "forked"};

START_TEST(a_gem_killed_mid_task_loses_no_task_and_commits_no_result_twice)
{
    gem_object *tasks[5];

    yard_start("a", NULL);
    gate_close("gate");
    for (int i = 0; i < 5; i++)
        tasks[i] = SUBMIT(gated_kinds[_i], "gate");
    test_commit();
    WAIT_UNTIL(site_lines("gate.ran") == (_i == 0 ? 1 : 5));
    ck_assert_int_eq(yard_state(tasks[0]), GEM_TASK_RUNNING);
    yard_kill("work-a");
    ck_assert_int_eq(yard_number("count"), 0);

    gate_open("gate");
    ck_assert_int_eq(gem_wait_for_tasks(tasks, 5, 30000), GEM_WAIT_SUCCESS);
    ck_assert_int_eq(gem_task_attempts(tasks[0]), 2);
    ck_assert_int_eq(yard_number("count"), 5);
    ASSERT_CONTAINS(yard_log("work-a"), "lost its gem, and is queued again");
}
END_TEST

START_TEST(kills_of_gems_and_the_stone_at_any_moment_leave_one_result_for_each_task)
{
    enum {
        COUNT = 400
    };
    gem_object *tasks[COUNT];
    bool seen[COUNT + 1] = {false};
    uint64_t random = 4;

    yard_start("a,b", SETTINGS("task-threads=8"));
    for (int i = 0; i < COUNT; i++)
        tasks[i] = SUBMIT(gated_kinds[test_random(&random, 2)], "open");
    test_commit();
    for (int round = 0; round < 8; round++) {
        int64_t goal = (int64_t)round * 40 + test_random(&random, 40);
        WAIT_UNTIL(yard_number("count") >= goal);
        if (round % 4 == 3)
            test_kill_stone();
        else
            yard_kill(test_random(&random, 2) == 0 ? "work-a" : "work-b");
    }
    gem_abort();
    ck_assert_int_eq(gem_wait_for_tasks(tasks, COUNT, 40000), GEM_WAIT_SUCCESS);
    ck_assert_int_eq(yard_number("count"), COUNT);
    for (int i = 0; i < COUNT; i++) {
        int64_t result = gem_as_int(gem_task_result(tasks[i]));
        ck_assert(result >= 1 && result <= COUNT && !seen[result]);
        seen[result] = true;
    }
}
END_TEST

START_TEST(another_gem_takes_over_from_one_that_is_not_replaced_and_not_before)
{
    yard_register("lone", "a", NULL);
    gate_close("gate");

    struct test_process lone = GEMPOOL_SPAWN(test_repository(), "run", "lone", "a");
    WAIT_UNTIL(strstr(test_read_file(lone.err_path), "is serving") != NULL);
    test_login(GEM_SNAPSHOT);
    gem_object *task = SUBMIT("forked", "gate");
    test_commit();
    WAIT_UNTIL(site_lines("gate.ran") == 1);

    /* A gem looks for orphans in the round that makes its first claim. */
    yard_start("b,special", NULL);
    ck_assert_int_eq(yard_wait(SUBMIT("special", 0)), GEM_WAIT_SUCCESS);
    ck_assert_int_eq(gem_task_state_of(task), GEM_TASK_RUNNING);
    ck_assert_int_eq(gem_task_attempts(task), 1);

    kill(lone.pid, SIGKILL);
    test_finish(lone);
    gate_open("gate");
    ck_assert_int_eq(yard_wait(task), GEM_WAIT_SUCCESS);
    ck_assert_int_eq(gem_task_attempts(task), 2);
}
END_TEST

START_TEST(a_gem_wrongly_taken_for_dead_commits_nothing_more_for_its_tasks)
{
    yard_start("a", NULL);
    gate_close("gate");

    gem_object *tasks[] = {SUBMIT("gated", "gate"), SUBMIT("forked", "gate"), SUBMIT("transacting", "gate")};
    pid_t frozen = yard_pid("work-a");
    test_commit();
    WAIT_UNTIL(site_lines("gate.ran") == 3);
    kill(frozen, SIGSTOP);
    test_kill_stone();
    gate_open("gate");
    yard_register("other", "b", NULL);
    GEMPOOL_OK(test_repository(), "start", "other");
    gem_abort();
    ck_assert_int_eq(gem_wait_for_tasks(tasks, 3, 30000), GEM_WAIT_SUCCESS);

    /* A stop waits for its attempts to end. */
    kill(frozen, SIGCONT);
    GEMPOOL_OK(test_repository(), "stop", "work");
    ASSERT_CONTAINS(yard_log("work-a"), "taken for dead");
    ck_assert_int_eq(yard_number("count"), 3);
    ck_assert_int_eq(yard_number("transactions"), 1);
    for (int i = 0; i < 3; i++)
        ck_assert_int_eq(gem_task_state_of(tasks[i]), GEM_TASK_DONE);
}
END_TEST

START_TEST(losing_the_stone_costs_a_task_no_attempt)
{
    yard_start("a", NULL);
    gate_close("gate");

    gem_object *tasks[] = {SUBMIT("gated", "gate"), SUBMIT("forked", "gate")};
    test_commit();
    WAIT_UNTIL(site_lines("gate.ran") == 2);
    test_kill_stone();
    gate_open("gate");
    gem_abort();
    ck_assert_int_eq(gem_wait_for_tasks(tasks, 2, 30000), GEM_WAIT_SUCCESS);
    ck_assert_int_eq(gem_task_attempts(tasks[0]) + gem_task_attempts(tasks[1]), 2);
    ck_assert_int_eq(yard_number("count"), 2);
    ck_assert_int_eq(yard_wait(SUBMIT("count", 0)), GEM_WAIT_SUCCESS);
}
END_TEST

START_TEST(a_poisonous_task_is_set_aside_without_those_that_died_with_it)
{
    yard_start("a", NULL);
    gate_close("gate");

    gem_object *poison = SUBMIT("poison", "gate");
    gem_object *others[] = {SUBMIT("bystander", 0), SUBMIT("bystander", 0), SUBMIT("bystander", 0)};
    test_commit();
    WAIT_UNTIL(site_lines("standing") == 3);
    gate_open("gate");
    ck_assert_int_eq(yard_wait(poison), GEM_WAIT_CRASHED);
    ck_assert_str_eq(gem_task_error(poison), GEM_TASK_CRASHED);
    ck_assert_int_eq(gem_wait_for_tasks(others, 3, 30000), GEM_WAIT_SUCCESS);
    ck_assert_int_eq(site_lines("gate.ran"), 2);
    WAIT_UNTIL(strstr(GEMPOOL_OK(test_repository(), "log"), "lost its gem, and is set aside") != NULL);
}
END_TEST

START_TEST(a_task_that_heeds_its_timeout_commits_nothing_and_its_gem_lives)
{
    yard_start("a", SETTINGS("task-timeout=100ms"));

    pid_t gem = yard_pid("work-a");
    gem_object *task = SUBMIT("dawdle", 0);
    ck_assert_int_eq(yard_wait(task), GEM_WAIT_FAILED);
    ck_assert_str_eq(gem_task_error(task), GEM_TIMEOUT);
    ASSERT_CONTAINS(gem_task_error_message(task), "100 ms");
    ck_assert_int_eq(yard_number("count"), 0);
    ck_assert_int_eq(yard_pid("work-a"), gem);
}
END_TEST

static const char *const needs[] = {"lock", "miss", "verdict"};

/* A commit that had been sent may land once the stone goes on, and then the task is done. */
START_TEST(with_a_stalled_stone_a_task_ends_at_its_timeout_and_its_record_tells_whether_it_committed)
{
    static const char large[1 << 20];

    yard_start("a", NULL);
    gate_close("gate");
    gem_set(gem_root(), "large", gem_bytes(large, sizeof large));
    test_commit();

    pid_t gem = yard_pid("work-a");
    gem_object *task = SUBMIT("ask stone", needs[_i]);
    test_commit();
    WAIT_UNTIL(site_lines("gate.ran") == 1);
    kill(test_stone_pid(), SIGSTOP);
    gate_open("gate");
    WAIT_UNTIL(strstr(yard_log("work-a"), "task \"ask stone\"") != NULL);
    kill(test_stone_pid(), SIGCONT);

    bool done = yard_wait(task) == GEM_WAIT_SUCCESS;
    ck_assert(!done || strcmp(needs[_i], "verdict") == 0);
    ck_assert_pstr_eq(gem_task_error(task), done ? NULL : GEM_TIMEOUT);
    ck_assert_int_eq(yard_wait(SUBMIT("count", 0)), GEM_WAIT_SUCCESS);
    ck_assert_int_eq(yard_number("count"), done + 1);
    ck_assert_int_eq(gem_any_lock(gem_root()), GEM_NO_LOCK);
    ck_assert_int_eq(yard_pid("work-a"), gem);
}
END_TEST

START_TEST(a_task_that_is_told_late_of_its_timeout_is_not_taken_for_hung)
{
    yard_start("a", SETTINGS("task-timeout=500ms"));

    pid_t gem = yard_pid("work-a");
    gem_object *task = SUBMIT("dawdle", 0);
    test_commit();
    WAIT_UNTIL(site_lines("dawdling") == 1);
    kill(gem, SIGSTOP);
    usleep(3600 * 1000);
    kill(gem, SIGCONT);
    ck_assert_int_eq(yard_wait(task), GEM_WAIT_FAILED);
    ck_assert_ptr_null(strstr(yard_log("work-a"), "hangs past its timeout"));
    ck_assert_int_eq(yard_pid("work-a"), gem);
}
END_TEST

START_TEST(a_hung_task_costs_its_gem_once_the_others_have_ended)
{
    yard_start("a", NULL);
    gate_close("gate");

    pid_t gem = yard_pid("work-a");
    gem_object *other = SUBMIT("forked", "gate");
    gem_object *hung = SUBMIT("hang", 1);
    ck_assert_int_eq(yard_wait(hung), GEM_WAIT_FAILED);
    ck_assert_str_eq(gem_task_error(hung), GEM_TIMEOUT);
    gate_open("gate");
    ck_assert_int_eq(yard_wait(other), GEM_WAIT_SUCCESS);
    ck_assert_int_eq(gem_task_attempts(other), 1);
    WAIT_UNTIL(!test_process_alive(gem));
    ASSERT_CONTAINS(yard_log("work-a"), "hangs past its timeout");
    WAIT_UNTIL(strstr(GEMPOOL_OK(test_repository(), "log", "--json"), "never_return") != NULL);
    ck_assert_int_eq(yard_wait(SUBMIT("count", 0)), GEM_WAIT_SUCCESS);
}
END_TEST

START_TEST(a_restart_lets_the_old_gem_finish_while_the_new_takes_the_rest)
{
    yard_start("a", NULL);
    gate_close("gate");

    pid_t old = yard_pid("work-a");
    gem_object *task = SUBMIT("gated", "gate");
    test_commit();
    WAIT_UNTIL(site_lines("gate.ran") == 1);

    struct test_process restart = GEMPOOL_SPAWN(test_repository(), "restart", "work");
    WAIT_UNTIL(yard_pid("work-a") != old);
    ck_assert_int_eq(yard_wait(SUBMIT("count", 0)), GEM_WAIT_SUCCESS);
    gate_open("gate");
    test_succeeded(test_finish(restart), "restart");
    ck_assert_int_eq(yard_state(task), GEM_TASK_DONE);
    ck_assert_int_eq(gem_task_attempts(task), 1);
    ck_assert_int_eq(yard_number("count"), 2);
}
END_TEST

START_TEST(the_gems_of_a_start_that_fails_run_no_task)
{
    yard_start("loop", NULL);

    gem_object *task = SUBMIT("count", 0);
    test_commit();
    gate_close("init");
    yard_register("new", "a,b", SETTINGS("app.init-gate=yes"));

    struct test_process start = GEMPOOL_SPAWN(test_repository(), "start", "new");
    WAIT_UNTIL(site_lines("init.ran") == 1);
    gate_open("init");
    ASSERT_CONTAINS(test_finish(start).err, "only the first gem starts");
    ck_assert_int_eq(yard_state(task), GEM_TASK_QUEUED);
}
END_TEST

START_TEST(an_unwritable_repository_stops_no_start_and_costs_no_attempt)
{
    const char *damaged = test_format("%s/data/damaged", test_repository()->path);

    yard_start("a", NULL);
    gate_close("gate");

    gem_object *task = SUBMIT("gated", "gate");
    test_commit();
    WAIT_UNTIL(site_lines("gate.ran") == 1);
    test_write_file(damaged, "by a test\n");
    test_kill_stone();
    gate_open("gate");
    WAIT_UNTIL(site_lines("gate.ran") >= 3);
    yard_register("upkeep", "maintenance", SETTINGS("app.tick=20"));
    GEMPOOL_OK(test_repository(), "start", "upkeep");
    ck_assert_int_eq(yard_state(task), GEM_TASK_RUNNING);

    ck_assert_int_eq(unlink(damaged), 0);
    WAIT_UNTIL(yard_state(task) == GEM_TASK_DONE && yard_number("ticks") > 0);
    ck_assert_int_eq(gem_task_attempts(task), 1);
    ck_assert_int_eq(yard_number("count"), 1);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("tasks/deaths");
    TCase *tests = test_case(suite, "deaths");

    tcase_add_loop_test(tests, a_gem_killed_mid_task_loses_no_task_and_commits_no_result_twice, 0, 2);
    tcase_add_test(tests, kills_of_gems_and_the_stone_at_any_moment_leave_one_result_for_each_task);
    tcase_add_test(tests, another_gem_takes_over_from_one_that_is_not_replaced_and_not_before);
    tcase_add_test(tests, a_gem_wrongly_taken_for_dead_commits_nothing_more_for_its_tasks);
    tcase_add_test(tests, losing_the_stone_costs_a_task_no_attempt);
    tcase_add_test(tests, a_poisonous_task_is_set_aside_without_those_that_died_with_it);
    tcase_add_test(tests, a_task_that_heeds_its_timeout_commits_nothing_and_its_gem_lives);
    tcase_add_loop_test(
        tests, with_a_stalled_stone_a_task_ends_at_its_timeout_and_its_record_tells_whether_it_committed, 0,
        3);
    tcase_add_test(tests, a_task_that_is_told_late_of_its_timeout_is_not_taken_for_hung);
    tcase_add_test(tests, a_hung_task_costs_its_gem_once_the_others_have_ended);
    tcase_add_test(tests, a_restart_lets_the_old_gem_finish_while_the_new_takes_the_rest);
    tcase_add_test(tests, the_gems_of_a_start_that_fails_run_no_task);
    tcase_add_test(tests, an_unwritable_repository_stops_no_start_and_costs_no_attempt);
    return suite;
}

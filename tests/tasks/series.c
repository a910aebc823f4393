/*
 * Quick tasks run in series, whose commits are sent ahead. Where a series begins and ends depends on timing,
 * so each test asserts what must hold wherever that is.
 */
#include <signal.h>

#include "tests/tasks/yard.h"

enum {
    COUNT = 200,
    MANY = 4000,
    ODD_ONE = 100,
    PATIENCE_MS = 60000
};

static gem_object *tasks[MANY];

static void start(const char *resources)
{
    yard_start(resources, SETTINGS(test_format("app.home=%s", test_repository()->path)));
    test_publish("sum", gem_new_counter());
    test_publish("queue", gem_new_queue());
}

/* The task ODD_ONE does the first deed, and the one after it the second. */
static void submit(const char *kind, int count, const char *deed, const char *next_deed)
{
    for (int i = 0; i < count; i++)
        tasks[i] = SUBMIT(kind, i == ODD_ONE ? deed : i == ODD_ONE + 1 ? next_deed : "");
    test_commit();
}

static gem_wait_outcome wait_for_all(int count)
{
    gem_abort();
    return gem_wait_for_tasks(tasks, (size_t)count, PATIENCE_MS);
}

/* Each task that is done has had its effect once, and no other has had any. */
static void check_results(int count, int done)
{
    bool *seen = talloc_zero_array(test_context(), bool, count + 1);

    ck_assert_int_eq(yard_number("count"), done);
    ck_assert_int_gt(yard_number("in series"), 0);
    for (int i = 0; i < count; i++) {
        if (gem_task_state_of(tasks[i]) != GEM_TASK_DONE)
            continue;

        int64_t result = gem_as_int(gem_task_result(tasks[i]));
        ck_assert(result >= 1 && result <= count && !seen[result]);
        seen[result] = true;
        done--;
    }
    ck_assert_int_eq(done, 0);
}

static void check_one_attempt_each(int count)
{
    for (int i = 0; i < count; i++)
        ck_assert_int_eq(gem_task_attempts(tasks[i]), 1);
}

static const char *const harmless[][2] = {{"", ""},
                                          {"conflict", ""},
                                          {"commit", ""},
                                          {"abort", ""},
                                          {"continue", ""},
                                          {"timestamp", ""},
                                          {"lock", "lock"},
                                          {"append", "take"},
                                          {"conflict", "commit"},
                                          {"conflict", "abort"},
                                          {"conflict", "continue"}};

START_TEST(tasks_commit_in_order_in_one_attempt_whatever_a_handler_does_with_its_transaction)
{
    start("a");
    submit("quick", COUNT, harmless[_i][0], harmless[_i][1]);
    ck_assert_int_eq(wait_for_all(COUNT), GEM_WAIT_SUCCESS);
    check_results(COUNT, COUNT);
    check_one_attempt_each(COUNT);
    for (int i = 0; i < COUNT; i++)
        ck_assert_int_eq(gem_as_int(gem_task_result(tasks[i])), i + 1);
    ck_assert_int_eq(yard_number("contested"), strcmp(harmless[_i][0], "conflict") == 0 ? 2 : 0);
    ck_assert_int_eq(yard_number("early"),
                     strcmp(harmless[_i][0], "commit") == 0 || strcmp(harmless[_i][1], "commit") == 0);
    ck_assert_int_eq(gem_any_lock(gem_get_object(gem_root(), "sum")), GEM_NO_LOCK);
    ck_assert_ptr_null(strstr(yard_log("work-a"), "error"));
    WAIT_UNTIL(strstr(GEMPOOL_OK(test_repository(), "status"),
                      test_format("tasks done %d, failed 0", COUNT)) != NULL);
}
END_TEST

START_TEST(an_applications_index_of_tasks_follows_their_moves)
{
    start("a");

    gem_object *kept = test_publish("kept", gem_new_dict());
    gem_object *by_state = gem_new_index(kept, "by state", "state, attempts");
    for (int i = 0; i < COUNT; i++) {
        tasks[i] = SUBMIT("quick", "");
        gem_set(kept, i, tasks[i]);
    }
    test_commit();
    ck_assert_int_eq(wait_for_all(COUNT), GEM_WAIT_SUCCESS);

    int found = 0;
    for (gem_cursor *each =
             gem_scan_where(gem_scan_where(gem_scan(by_state), GEM_EQUAL, (int)GEM_TASK_DONE), GEM_EQUAL, 1);
         gem_next(each);)
        found++;
    ck_assert_int_eq(found, COUNT);
}
END_TEST

static const struct {
    const char *kind;
    const char *before;
    const char *deed;
    const char *error;
    int64_t attempts;
} faults[] = {{"quick", "", "raise", "Flaky", 2},
              {"quick", "conflict", "raise", "Flaky", 2},
              {"quick", "", "veto", GEM_COMMIT_CONFLICT, 2},
              {"quick timed", "", "dawdle", GEM_TIMEOUT, 1},
              {"quick once", "", "die", GEM_TASK_CRASHED, 1},
              {"quick once", "conflict", "die", GEM_TASK_CRASHED, 1},
              {"quick", "", "die", GEM_TASK_CRASHED, 2},
              {"quick", "conflict", "die", GEM_TASK_CRASHED, 2}};

START_TEST(a_faulty_task_is_set_aside_after_its_attempts_and_no_other_is)
{
    start("a");
    submit(faults[_i].kind, COUNT, faults[_i].before, faults[_i].deed);
    ck_assert_int_ne(wait_for_all(COUNT), GEM_WAIT_TIMED_OUT);
    check_results(COUNT, COUNT - 1);
    ck_assert_int_eq(gem_task_state_of(tasks[ODD_ONE + 1]), GEM_TASK_FAILED);
    ck_assert_str_eq(gem_task_error(tasks[ODD_ONE + 1]), faults[_i].error);
    ck_assert_int_eq(gem_task_attempts(tasks[ODD_ONE + 1]), faults[_i].attempts);
    if (strcmp(faults[_i].deed, "die") == 0 && faults[_i].attempts == 1)
        ck_assert_int_eq(site_lines("deaths"), 1);
    for (int i = ODD_ONE + 2; i < COUNT; i++)
        ck_assert_int_eq(gem_task_attempts(tasks[i]), 1);
}
END_TEST

/* Its first attempt may have been found running for another task's fault, for all that the next gem can tell.
 */
START_TEST(a_death_in_a_series_is_not_held_against_a_task_that_does_not_die_again)
{
    start("a");
    submit("quick", COUNT, "die, then raise", "");
    ck_assert_int_ne(wait_for_all(COUNT), GEM_WAIT_TIMED_OUT);

    /* A task that is done has lost the slot, and one that is set aside keeps it. */
    ck_assert(!gem_has(tasks[ODD_ONE], "series"));
    ck_assert_int_eq(gem_task_attempts(tasks[ODD_ONE]),
                     gem_task_state_of(tasks[ODD_ONE]) == GEM_TASK_DONE ? 3 : 2);
}
END_TEST

START_TEST(behind_a_slow_task_the_rest_are_queued_and_can_be_cancelled)
{
    start("a");
    gate_close("gate");
    submit("quick", COUNT, "gate", "");
    WAIT_UNTIL(site_lines("gate.ran") == 1 && yard_number("count") == ODD_ONE);
    ck_assert_int_eq(yard_listed("quick", GEM_TASK_RUNNING), 1);
    ck_assert(!gem_cancel_task(tasks[ODD_ONE]) && gem_cancel_task(tasks[ODD_ONE + 1]));
    test_commit();
    ck_assert_int_eq(yard_wait(SUBMIT("time", 0)), GEM_WAIT_SUCCESS);
    gate_open("gate");
    ck_assert_int_eq(wait_for_all(COUNT), GEM_WAIT_FAILED);
    check_results(COUNT, COUNT - 1);
    ck_assert_int_eq(gem_task_attempts(tasks[ODD_ONE + 1]), 0);
}
END_TEST

START_TEST(a_task_that_is_cancelled_while_a_series_nears_it_has_no_effect)
{
    int cancelled = 0;

    start("a");
    submit("quick", MANY, "", "");
    for (int64_t count; (count = yard_number("count")) < MANY - cancelled;) {
        int64_t ahead = count + cancelled + 50;
        if (ahead < MANY && gem_cancel_task(tasks[ahead]))
            cancelled += gem_commit();
    }
    ck_assert_int_ne(wait_for_all(MANY), GEM_WAIT_TIMED_OUT);
    check_results(MANY, MANY - cancelled);
    ck_assert_int_eq(yard_listed("quick", GEM_TASK_FAILED), cancelled);
}
END_TEST

/* The second time, the commit before the slow task's is refused, and its gem is too busy to learn that. */
START_TEST(another_gem_runs_the_tasks_around_a_slow_one)
{
    start("a,b");
    gate_close("gate");
    submit("quick", COUNT, _i == 0 ? "" : "conflict", "gate");
    WAIT_UNTIL(site_lines("gate.ran") == 1 && yard_number("count") >= COUNT - 1 &&
               yard_state(tasks[ODD_ONE]) == GEM_TASK_DONE);
    gate_open("gate");
    ck_assert_int_eq(wait_for_all(COUNT), GEM_WAIT_SUCCESS);
    GEMPOOL_OK(test_repository(), "stop", "work");
    check_results(COUNT, COUNT);
}
END_TEST

START_TEST(several_gems_commit_each_task_once_beside_a_rival_writer)
{
    start("a,b,c");
    submit("quick once", MANY / 4, "", "");
    while (yard_number("count") < MANY / 4) {
        gem_set(gem_root(), "count", gem_get_int_or(gem_root(), "count", 0));
        gem_commit();
    }
    ck_assert_int_eq(wait_for_all(MANY / 4), GEM_WAIT_SUCCESS);
    check_results(MANY / 4, MANY / 4);
}
END_TEST

/* The third time, the gem takes its views through the socket, as on a host without the stone. */
START_TEST(kills_of_the_stone_cost_no_attempt)
{
    if (_i == 2)
        yard_register("work", "a", SETTINGS("shared-memory=no"));
    start("a");
    submit(_i != 1 ? "quick" : "quick once", MANY, "", "");
    for (int64_t round = 1; round <= 4; round++) {
        WAIT_UNTIL(yard_number("count") >= round * MANY / 6);
        test_kill_stone();
    }
    ck_assert_int_eq(wait_for_all(MANY), GEM_WAIT_SUCCESS);
    check_results(MANY, MANY);
    for (int i = 0; i < MANY; i++)
        ck_assert_int_eq(gem_task_attempts(tasks[i]) - gem_get_int_or(tasks[i], "forgiven", 0), 1);
}
END_TEST

START_TEST(kills_of_gems_lose_nothing_and_interrupt_one_task_each)
{
    const int kills = 5;
    uint64_t random = 16;
    int64_t attempts = 0;

    start("a,b");
    submit("quick often", MANY, "", "");
    for (int64_t round = 0; round < kills; round++) {
        int64_t goal = round * MANY / 6 + test_random(&random, MANY / 6);
        WAIT_UNTIL(yard_number("count") >= goal);
        yard_kill(round % 2 == 0 ? "work-a" : "work-b");
    }
    ck_assert_int_eq(wait_for_all(MANY), GEM_WAIT_SUCCESS);
    check_results(MANY, MANY);
    for (int i = 0; i < MANY; i++)
        attempts += gem_task_attempts(tasks[i]) - gem_get_int_or(tasks[i], "forgiven", 0);
    ck_assert_int_le(attempts, MANY + kills);
}
END_TEST

START_TEST(a_stop_or_a_migration_ends_a_series_and_leaves_the_rest_queued)
{
    start("a");
    submit("quick", MANY, "", "");
    WAIT_UNTIL(yard_number("in series") > 0);
    GEMPOOL_OK(test_repository(), "stop", "work");
    ck_assert_int_eq(yard_listed("quick", GEM_TASK_RUNNING), 0);
    GEMPOOL_OK(test_repository(), "start", "work");
    yard_register("work", "a", SETTINGS("app.migrate=yes"));
    GEMPOOL_OK(test_repository(), "restart", "work");
    ck_assert_int_eq(wait_for_all(MANY), GEM_WAIT_SUCCESS);
    check_results(MANY, MANY);
    for (int i = 0; i < MANY; i++)
        ck_assert_int_eq(gem_task_attempts(tasks[i]) - gem_get_int_or(tasks[i], "forgiven", 0), 1);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("tasks/series");
    TCase *tests = test_case(suite, "series");

    tcase_add_loop_test(tests,
                        tasks_commit_in_order_in_one_attempt_whatever_a_handler_does_with_its_transaction, 0,
                        sizeof harmless / sizeof *harmless);
    tcase_add_loop_test(tests, a_faulty_task_is_set_aside_after_its_attempts_and_no_other_is, 0,
                        sizeof faults / sizeof *faults);
    tcase_add_test(tests, an_applications_index_of_tasks_follows_their_moves);
    tcase_add_test(tests, a_death_in_a_series_is_not_held_against_a_task_that_does_not_die_again);
    tcase_add_test(tests, behind_a_slow_task_the_rest_are_queued_and_can_be_cancelled);
    tcase_add_test(tests, a_task_that_is_cancelled_while_a_series_nears_it_has_no_effect);
    tcase_add_loop_test(tests, another_gem_runs_the_tasks_around_a_slow_one, 0, 2);
    tcase_add_test(tests, several_gems_commit_each_task_once_beside_a_rival_writer);
    tcase_add_loop_test(tests, kills_of_the_stone_cost_no_attempt, 0, 3);
    tcase_add_test(tests, kills_of_gems_lose_nothing_and_interrupt_one_task_each);
    tcase_add_test(tests, a_stop_or_a_migration_ends_a_series_and_leaves_the_rest_queued);
    return suite;
}

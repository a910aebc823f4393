/* The maintenance gem, service loops, control from code, and migrations in steps. */
#include <signal.h>
#include <time.h>

#include "tests/tasks/yard.h"

#define BANK "examples/.libs/bank.so"

static void register_bank(void)
{
    GEMPOOL_OK(test_repository(), "register", "bank", "--app", test_built(BANK), "--ports",
               test_format("%d", test_free_ports(1)), "--set", "share-home=yes");
}

START_TEST(a_server_has_a_maintenance_gem_unless_told_otherwise)
{
    const struct test_home *home = test_repository();

    register_bank();
    GEMPOOL_OK(home, "start");
    ck_assert(test_process_alive(yard_pid("bank-maintenance")));
    ASSERT_CONTAINS(GEMPOOL_OK(home, "status"), "maintenance running");
    ck_assert_ptr_null(strstr(GEMPOOL_OK(home, "nginx-config", "bank"), ":0 "));
    yard_kill("bank-maintenance");
    GEMPOOL_OK(home, "stop", "bank", "maintenance");
    ck_assert_int_eq(GEMPOOL(home, "status").status, 3);
    GEMPOOL_OK(home, "start");

    pid_t gem = yard_pid("bank-maintenance");
    GEMPOOL_OK(home, "register", "bank", "--set", "maintenance=no");
    GEMPOOL_OK(home, "restart");
    ck_assert(gem != 0 && !test_process_alive(gem) && yard_pid("bank-maintenance") == 0);
    GEMPOOL_OK(home, "status");
}
END_TEST

static const char *const misdeeds[] = {"raise", "die", "hang"};

START_TEST(a_periodic_job_that_fails_dies_or_hangs_stops_no_other)
{
    bool hangs = strcmp(misdeeds[_i], "hang") == 0;

    if (hangs)
        gate_close("misdeed");
    yard_start("maintenance", SETTINGS("app.tick=20", test_format("app.misdeed=%s", misdeeds[_i])));
    WAIT_UNTIL(site_lines("misdeed.ran") >= (hangs ? 1 : 2));

    int64_t ticks = yard_number("ticks");
    int64_t threes = yard_number("threes");
    WAIT_UNTIL(yard_number("ticks") > ticks + 1 && yard_number("threes") > threes + 1);
    ck_assert_int_eq(yard_number("misdeeds"), 0);
    if (hangs) {
        /* Nor does another gem start it meanwhile. */
        yard_register("second", "maintenance", SETTINGS("app.tick=20", "app.misdeed=hang"));
        GEMPOOL_OK(test_repository(), "start", "second");
        ticks = yard_number("ticks");
        WAIT_UNTIL(yard_number("ticks") > ticks + 3);
        ck_assert_int_eq(site_lines("misdeed.ran"), 1);
        gate_open("misdeed");
    } else {
        ASSERT_CONTAINS(yard_log("work-maintenance"), _i == 0 ? "always fails" : "died with its gem");
    }
}
END_TEST

START_TEST(the_schedule_is_shared_between_gems_and_survives_restarts)
{
    time_t began = time(NULL);

    yard_start("maintenance", SETTINGS("app.tick=1000"));
    yard_register("second", "maintenance", SETTINGS("app.tick=1000"));
    /* No gem lives as long as the interval, unless the machine is slow. */
    WAIT_UNTIL(GEMPOOL(test_repository(), "restart").status == 0 && yard_number("ticks") >= 2);
    ck_assert_int_le(yard_number("ticks"), time(NULL) - began + 1);
}
END_TEST

static uint64_t make_garbage(void)
{
    gem_abort();

    uint64_t id = gem_id(test_publish("garbage", test_box(1)));
    gem_remove(gem_root(), "garbage");
    test_commit();
    return id;
}

static bool is_gone(uint64_t id)
{
    gem_abort();
    return gem_find(id) == NULL;
}

/* A setting for the local times between so many hours from now. */
static const char *hours_from_now(int from, int to)
{
    time_t now = time(NULL);
    struct tm local;

    localtime_r(&now, &local);
    return test_format("collect-hours=%d:%02d-%d:%02d", (local.tm_hour + from + 24) % 24, local.tm_min,
                       (local.tm_hour + to + 24) % 24, local.tm_min);
}

START_TEST(garbage_is_collected_on_schedule_and_only_within_the_hours)
{
    /* Of each pair, one spans midnight, whatever the time. */
    static const int outside[][2] = {{2, 3}, {3, -2}};
    static const int inside[][2] = {{-2, 2}, {-2, -3}};

    yard_start("maintenance", SETTINGS("app.tick=50", "collect-interval=10ms",
                                       hours_from_now(outside[_i][0], outside[_i][1])));

    uint64_t garbage = make_garbage();
    int64_t ticks = yard_number("ticks");
    WAIT_UNTIL(yard_number("ticks") > ticks + 3);
    ck_assert(!is_gone(garbage));

    yard_register("collector", "maintenance",
                  SETTINGS("collect-interval=100ms", hours_from_now(inside[_i][0], inside[_i][1])));
    GEMPOOL_OK(test_repository(), "start", "collector");
    WAIT_UNTIL(is_gone(garbage));
    garbage = make_garbage();
    WAIT_UNTIL(is_gone(garbage));
    ASSERT_CONTAINS(yard_log("collector-maintenance"), "collected garbage");
    ck_assert_ptr_null(strstr(yard_log("work-maintenance"), "collected garbage"));
}
END_TEST

START_TEST(a_service_loop_survives_errors_forks_work_and_stops_when_asked)
{
    gate_close("fork");
    yard_start("loop", SETTINGS("task-threads=7"));
    WAIT_UNTIL(yard_number("turns") >= 2 && site_lines("fork.ran") == 7);
    ck_assert_int_eq(yard_number("lost"), 0);
    gate_open("fork");
    WAIT_UNTIL(yard_number("forks") == 7);

    gem_object *task = SUBMIT("count", 0);
    test_commit();
    GEMPOOL_OK(test_repository(), "stop", "work");
    ASSERT_CONTAINS(yard_log("work-loop"), "the first turn fails");
    ASSERT_CONTAINS(yard_log("work-loop"), "forked work fails");
    ASSERT_CONTAINS(yard_log("work-loop"), "has stopped");
    ck_assert_int_eq(yard_state(task), GEM_TASK_QUEUED);
}
END_TEST

START_TEST(a_service_loop_is_told_of_changes_that_it_loses)
{
    yard_start("forgetful", NULL);
    WAIT_UNTIL(strstr(yard_log("work-forgetful"), "outside any transaction") != NULL);
    ASSERT_CONTAINS(yard_log("work-forgetful"), "the turn ended with uncommitted changes");
    ck_assert_int_eq(yard_number("lost") + yard_number("turns"), 0);
}
END_TEST

START_TEST(a_stop_ends_the_wait_for_tasks_of_a_service_loop_or_a_periodic_job)
{
    yard_start(_i == 0 ? "waiter" : "maintenance", SETTINGS("app.waiting-job=yes"));
    WAIT_UNTIL(yard_listed("count", GEM_TASK_QUEUED) == 1);
    GEMPOOL_OK(test_repository(), "stop", "work");
    ck_assert_int_eq(site_lines("gave up"), 1);
}
END_TEST

START_TEST(run_writes_its_pid_file_and_stop_ends_it)
{
    static const char *const resources[] = {"a", "loop", "maintenance"};
    const char *label = test_format("work-%s", resources[_i]);

    yard_register("work", "a,loop,maintenance", NULL);

    struct test_process gem = GEMPOOL_SPAWN(test_repository(), "run", "work", resources[_i]);
    WAIT_UNTIL(yard_pid(label) == gem.pid && strstr(test_read_file(gem.err_path), "is serving") != NULL);
    GEMPOOL_OK(test_repository(), "stop", "work", resources[_i]);
    ck_assert_int_eq(test_finish(gem).status, 0);
    ck_assert_int_eq(yard_pid(label), 0);
}
END_TEST

MISUSE(start_unknown, gem_start_server(test_repository()->path, "nothing", NULL))
MISUSE(start_an_option, gem_start_server(test_repository()->path, "--foreground", NULL))
MISUSE(stop_a_port_alone, gem_stop_server(test_repository()->path, NULL, "a"))

START_TEST(a_program_starts_restarts_and_stops_servers)
{
    const char *home = test_repository()->path;

    yard_register("work", "a,b", NULL);
    gem_start_server(home, "work", NULL);

    pid_t a = yard_pid("work-a");
    pid_t b = yard_pid("work-b");
    ck_assert(test_process_alive(a) && test_process_alive(b));
    gem_restart_server(home, "work", "a");
    ck_assert(!test_process_alive(a) && test_process_alive(yard_pid("work-a")) && test_process_alive(b));
    gem_stop_server(home, "work", "b");
    ck_assert(!test_process_alive(b) && test_process_alive(yard_pid("work-a")));
    gem_stop_server(home, NULL, NULL);
    ck_assert_int_eq(yard_pid("work-a"), 0);

    test_raises(start_unknown, NULL, GEM_ERROR, "no server named nothing");
    test_raises(start_an_option, NULL, GEM_ERROR, "--foreground");
    test_raises(stop_a_port_alone, NULL, GEM_USAGE_ERROR, "without a server's name");
}
END_TEST

START_TEST(a_task_can_restart_another_server_but_not_its_own)
{
    yard_start("a", NULL);
    register_bank();
    ck_assert_int_eq(yard_wait(SUBMIT("restart", "bank")), GEM_WAIT_SUCCESS);
    ck_assert(test_process_alive(yard_pid("bank-maintenance")));

    gem_object *task = SUBMIT("restart", "work");
    ck_assert_int_eq(yard_wait(task), GEM_WAIT_FAILED);
    ASSERT_CONTAINS(gem_task_error_message(task), "cannot restart itself");
}
END_TEST

START_TEST(a_migration_in_steps_resumes_after_a_kill_and_meets_each_instance_once)
{
    yard_register("work", "a", SETTINGS("app.migrate=yes"));
    gate_close("third-step");

    struct test_process gem = GEMPOOL_SPAWN(test_repository(), "run", "work", "a");
    WAIT_UNTIL(site_lines("third-step.ran") == 1);
    kill(gem.pid, SIGKILL);
    test_finish(gem);
    test_login(GEM_SNAPSHOT);
    ck_assert_int_eq(yard_number("steps"), 2);

    /* Its progress is not garbage. */
    ck_assert_int_eq(gem_collect(NULL, NULL).outcome, GEM_COLLECTED);
    gate_open("third-step");
    GEMPOOL_OK(test_repository(), "start", "work");
    GEMPOOL_OK(test_repository(), "restart", "work");
    ck_assert_int_eq(yard_number("steps"), ITEM_COUNT / ITEMS_A_STEP);
    for (int i = 0; i < 2 * ITEM_COUNT; i++) {
        gem_object *item = gem_get_object(gem_get_object(gem_root(), "items"), i);
        ck_assert_int_eq(gem_get_int_or(item, "upgrades", 0), i % 2 == 0);
    }
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("tasks/services");
    TCase *tests = test_case(suite, "services");

    tcase_add_test(tests, a_server_has_a_maintenance_gem_unless_told_otherwise);
    tcase_add_loop_test(tests, a_periodic_job_that_fails_dies_or_hangs_stops_no_other, 0, 3);
    tcase_add_test(tests, the_schedule_is_shared_between_gems_and_survives_restarts);
    tcase_add_loop_test(tests, garbage_is_collected_on_schedule_and_only_within_the_hours, 0, 2);
    tcase_add_test(tests, a_service_loop_survives_errors_forks_work_and_stops_when_asked);
    tcase_add_test(tests, a_service_loop_is_told_of_changes_that_it_loses);
    tcase_add_loop_test(tests, a_stop_ends_the_wait_for_tasks_of_a_service_loop_or_a_periodic_job, 0, 2);
    tcase_add_loop_test(tests, run_writes_its_pid_file_and_stop_ends_it, 0, 3);
    tcase_add_test(tests, a_program_starts_restarts_and_stops_servers);
    tcase_add_test(tests, a_task_can_restart_another_server_but_not_its_own);
    tcase_add_test(tests, a_migration_in_steps_resumes_after_a_kill_and_meets_each_instance_once);
    return suite;
}

/* Starting, stopping and replacing real gems and stones. */
#include <arpa/inet.h>
#include <jansson.h>
#include <signal.h>
#include <sys/socket.h>
#include <unistd.h>

#include "tests/support/bank.h"

#define UNREADY test_built("tests/control/supervisor/.libs/unready.so")

static void kill_process(pid_t pid)
{
    ck_assert_int_gt(pid, 0);
    ck_assert_int_eq(kill(pid, SIGKILL), 0);
    WAIT_UNTIL(!test_process_alive(pid));
}

/* Adds one to the bank's counter, and checks the result. */
static void assert_counts(const struct test_home *home, int expected)
{
    ASSERT_CONTAINS(CURL("-d", "", test_format("%s/counter", home->url)),
                    test_format("{\"value\":%d}", expected));
}

static struct test_home *serving(const char *module, int gems)
{
    struct test_home *home = test_home_new();

    test_home_serve(home, "bank", module, gems, NULL);
    assert_counts(home, 1);
    return home;
}

static bool in_run(const struct test_home *home, const char *name)
{
    return access(test_format("%s/run/%s", home->path, name), F_OK) == 0;
}

static void assert_nothing_is_left(const struct test_home *home, int gems)
{
    for (int i = 0; i < gems; i++) {
        ck_assert(!test_port_answers(home->first_port + i));
        ck_assert_int_eq(bank_gem(home, i), 0);
    }
    WAIT_UNTIL(test_home_pid(home, "supervisor") == 0);
    ck_assert_int_eq(test_home_pid(home, "stone"), 0);
    ck_assert(!in_run(home, "code"));
}

START_TEST(start_status_and_stop)
{
    const struct test_home *home = serving(BANK, 2);
    const pid_t pids[] = {bank_gem(home, 0), bank_gem(home, 1), test_home_pid(home, "stone"),
                          test_home_pid(home, "supervisor")};
    json_t *report = json_loads(GEMPOOL_OK(home, "status", "--json"), 0, NULL);
    const char *role = NULL;
    int seen[4] = {0};

    ck_assert_int_eq(json_unpack(report, "{s[{s[{si}{si}]}] s{si ss} s{si}}", "servers", "gems", "pid",
                                 &seen[0], "pid", &seen[1], "stone", "pid", &seen[2], "role", &role,
                                 "supervisor", "pid", &seen[3]),
                     0);
    ck_assert_str_eq(role, "single");
    json_decref(report);
    ck_assert_int_ne(getsid(pids[3]), getsid(0));
    ASSERT_FAILS(GEMPOOL(home, "unregister", "bank"), 1, "bank is running");

    GEMPOOL_OK(home, "stop");
    for (int i = 0; i < 4; i++) {
        ck_assert_int_eq(seen[i], pids[i]);
        ck_assert(!test_process_alive(pids[i]));
    }
    assert_nothing_is_left(home, 2);
    ck_assert_int_eq(GEMPOOL(home, "status").status, 3);
    ASSERT_CONTAINS(GEMPOOL_OK(home, "stop", "bank"), "not running");
    GEMPOOL_OK(home, "restart");
    assert_counts(home, 2);
}
END_TEST

START_TEST(sixteen_gems_started_at_once_all_serve)
{
    struct test_home *home = serving(BANK, 16);

    /* An nginx for each port in turn shows that it is that gem which answers. */
    for (int i = 0; i < 16; i++) {
        const char *alone = test_format("%s/servers/alone.conf", home->path);
        test_write_file(alone, test_format("app = %s\nports = %d\n", BANK, home->first_port + i));
        test_home_nginx(home, "alone");
        assert_counts(home, i + 2);
        kill(home->nginx, SIGTERM);
    }
    ASSERT_CONTAINS(GEMPOOL_OK(home, "stop"), "stopped 17 gems");
}
END_TEST

START_TEST(a_second_start_harms_nothing_and_fills_a_gap)
{
    const struct test_home *home = serving(BANK, 2);
    pid_t first = bank_gem(home, 0);

    ASSERT_CONTAINS(GEMPOOL_OK(home, "start", "bank"), "already running");
    ASSERT_FAILS(GEMPOOL(home, "stop", "bank", "1"), 1, "1 is not among the ports of bank");
    GEMPOOL_OK(home, "stop", "bank", number(home->first_port + 1));
    ck_assert_int_eq(GEMPOOL(home, "status", "bank").status, 3);
    ASSERT_CONTAINS(GEMPOOL_OK(home, "start"), "started 1 gem");
    ck_assert_int_eq(bank_gem(home, 0), first);
    assert_counts(home, 2);
}
END_TEST

START_TEST(concurrent_starts_start_each_gem_once)
{
    const struct test_home *home = home_with(BANK, 2);
    struct test_process commands[8];
    int starters = 0;

    for (int i = 0; i < 8; i++)
        commands[i] = GEMPOOL_SPAWN(home, "start");
    for (int i = 0; i < 8; i++)
        starters += strstr(test_succeeded(test_finish(commands[i]), "start"), "started 3 gems") != NULL;
    ck_assert_int_eq(starters, 1);
    GEMPOOL_OK(home, "status");
}
END_TEST

START_TEST(commands_may_race_each_other_and_an_exiting_supervisor)
{
    static const char *const verbs[] = {"stop", "start", "stop", "restart", "stop", "status"};
    const struct test_home *home = home_with(BANK, 1);
    struct test_process commands[6];

    for (int round = 0; round < 8; round++) {
        for (int i = 0; i < 6; i++)
            commands[i] = GEMPOOL_SPAWN(home, verbs[(i + round) % 6]);
        for (int i = 0; i < 6; i++) {
            struct test_outcome outcome = test_finish(commands[i]);
            ck_assert_msg(outcome.status == 0 || outcome.status == 3, "%s", outcome.err);
        }
    }
    GEMPOOL_OK(home, "stop");
    assert_nothing_is_left(home, 1);
}
END_TEST

START_TEST(stale_pid_files_block_nothing_and_their_pid_is_never_signalled)
{
    const struct test_home *home = home_with(BANK, 1);
    struct test_process bystander = test_spawn((const char *const[]){"sleep", "600", NULL});
    const char *const labels[] = {"supervisor", "stone", test_format("bank-%d", home->first_port)};
    const char *boot = test_read_file("/proc/sys/kernel/random/boot_id");

    for (int i = 0; i < 3; i++) {
        test_write_file(test_format("%s/run/%s.pid", home->path, labels[i]), number(bystander.pid));
        test_write_file(
            test_format("%s/run/%s.id", home->path, labels[i]),
            test_format("{\"pid\":%d,\"started\":1,\"boot\":\"%.36s\",\"name\":\"bank\",\"port\":\"%d\"}",
                        (int)bystander.pid, boot, home->first_port));
    }
    test_write_file(test_format("%s/run/control.sock", home->path), "");
    ck_assert_int_eq(GEMPOOL(home, "status").status, 3);
    ASSERT_CONTAINS(GEMPOOL_OK(home, "stop", "bank"), "not running");
    GEMPOOL_OK(home, "start");
    ck_assert_int_ne(bank_gem(home, 0), bystander.pid);
    GEMPOOL_OK(home, "stop");
    kill(bystander.pid, SIGUSR1);
    ck_assert_int_eq(test_finish(bystander).status, 128 + SIGUSR1);
}
END_TEST

START_TEST(a_port_in_use_starts_nothing)
{
    const struct test_home *home = home_with(BANK, 2);
    int taken = home->first_port + 1;
    struct sockaddr_in address = {AF_INET, htons((uint16_t)taken), {htonl(INADDR_LOOPBACK)}, {0}};
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);

    ck_assert(bind(fd, (struct sockaddr *)&address, sizeof address) == 0 && listen(fd, 1) == 0);
    const char *expected = test_format("port %d: Address already in use", taken);
    ASSERT_FAILS(GEMPOOL(home, "start"), 1, expected);
    assert_nothing_is_left(home, 1);
    ASSERT_FAILS(GEMPOOL(home, "run", "bank", number(taken)), 1, expected);
    close(fd);
    GEMPOOL_OK(home, "start");
}
END_TEST

START_TEST(a_missing_broken_or_crashing_module_starts_nothing)
{
    const char *module = copy_of(UNREADY, "crash.so");
    const struct test_home *home = home_with(module, 2);

    ASSERT_FAILS(
        GEMPOOL(home, "start"), 1,
        test_format("killed by signal 9 (Killed); see %s/log/bank-%d.log", home->path, home->first_port));
    assert_nothing_is_left(home, 2);
    test_write_file(module, "not a shared object");
    ASSERT_FAILS(GEMPOOL(home, "start"), 1, "crash.so");
    assert_nothing_is_left(home, 2);
    unlink(module);
    ASSERT_FAILS(GEMPOOL(home, "start"), 1, test_format("%s: No such file", module));
    assert_nothing_is_left(home, 2);
}
END_TEST

START_TEST(a_start_that_hangs_times_out_or_gives_way_to_a_stop)
{
    const struct test_home *home = home_with(UNREADY, 2);

    GEMPOOL_OK(home, "register", "bank", "--set", "start-timeout=200ms");
    ASSERT_FAILS(GEMPOOL(home, "start"), 1, "not ready after 0.2 s (start-timeout)");
    assert_nothing_is_left(home, 2);

    GEMPOOL_OK(home, "register", "bank", "--unset", "start-timeout", "--set", "stop-timeout=200ms");
    struct test_process start = GEMPOOL_SPAWN(home, "start");
    WAIT_UNTIL(strstr(GEMPOOL(home, "status").out, "starting, pid") != NULL);
    GEMPOOL_OK(home, "stop", "bank");
    ASSERT_FAILS(test_finish(start), 1, "stopped before it was ready");
    assert_nothing_is_left(home, 2);
}
END_TEST

START_TEST(a_gem_that_will_not_stop_is_killed)
{
    const struct test_home *home = home_with(BANK, 1);

    GEMPOOL_OK(home, "register", "bank", "--set", "stop-timeout=200ms");
    GEMPOOL_OK(home, "start");
    pid_t gem = bank_gem(home, 0);
    ck_assert_int_gt(gem, 0);
    kill(gem, SIGSTOP);
    GEMPOOL_OK(home, "stop");
    ck_assert(!test_process_alive(gem));
}
END_TEST

START_TEST(dead_processes_are_replaced_from_the_old_code_and_settings)
{
    const char *module = copy_of(BANK, "bank.so");
    const struct test_home *home = serving(module, 1);
    const char *const labels[] = {test_format("bank-%d", home->first_port), "stone"};

    GEMPOOL_OK(home, "register", "bank", "--set", "prefix=/new");
    test_write_file(module, "half written");
    test_write_file(test_format("%s/stone.conf", home->path), "half written");
    for (int i = 0; i < 6; i++) {
        pid_t victim = test_home_pid(home, labels[i % 2]);
        kill_process(victim);
        assert_counts(home, i + 2);
        WAIT_UNTIL(test_home_pid(home, labels[i % 2]) != victim && GEMPOOL(home, "status").status == 0);
    }
    ASSERT_CONTAINS(GEMPOOL_OK(home, "status"), "replacements 3");
}
END_TEST

START_TEST(after_a_killed_supervisor_the_others_exit_and_start_works)
{
    const struct test_home *home = serving(BANK, 2);
    const pid_t pids[] = {bank_gem(home, 0), bank_gem(home, 1), test_home_pid(home, "stone")};

    kill_process(test_home_pid(home, "supervisor"));
    for (int i = 0; i < 3; i++)
        WAIT_UNTIL(!test_process_alive(pids[i]));
    ck_assert_int_eq(GEMPOOL(home, "status").status, 3);
    GEMPOOL_OK(home, "start");
    assert_counts(home, 2);

    /* And without waiting for them. */
    kill_process(test_home_pid(home, "supervisor"));
    GEMPOOL_OK(home, "start");
    assert_counts(home, 3);
}
END_TEST

START_TEST(a_failed_restart_keeps_the_old_gems)
{
    const char *module = copy_of(BANK, "bank.so");
    const struct test_home *home = serving(module, 2);
    const pid_t pids[] = {bank_gem(home, 0), bank_gem(home, 1)};

    test_write_file(module, "not a shared object");
    ASSERT_FAILS(GEMPOOL(home, "restart"), 1, "The old gems of bank are still serving");
    ck_assert(bank_gem(home, 0) == pids[0] && bank_gem(home, 1) == pids[1]);
    GEMPOOL_OK(home, "status");
    assert_counts(home, 2);

    copy_of(BANK, "bank.so");
    GEMPOOL_OK(home, "restart");
    ck_assert(!test_process_alive(pids[0]) && !test_process_alive(pids[1]));
    assert_counts(home, 3);
    ck_assert_str_eq(TEST_RUN("ls", test_format("%s/run/code", home->path)).out, "3\n");
}
END_TEST

START_TEST(restart_takes_new_ports_addresses_and_stone_settings)
{
    struct test_home *home = serving(BANK, 2);
    pid_t stone = test_home_pid(home, "stone");
    int added = test_free_ports(1);

    GEMPOOL_OK(home, "register", "bank", "--ports", test_format("%d,%d", home->first_port + 1, added));
    GEMPOOL_OK(home, "restart", "bank");
    ck_assert(!test_port_answers(home->first_port) && bank_gem(home, 0) == 0);
    ck_assert(test_port_answers(home->first_port + 1) && test_port_answers(added));
    ck_assert_int_eq(test_home_pid(home, "stone"), stone);

    test_write_file(test_format("%s/stone.conf", home->path), "store-cache-size = 32M\n");
    GEMPOOL_OK(home, "register", "bank", "--set", "bind=127.0.0.2");
    GEMPOOL_OK(home, "restart", "bank");
    ck_assert(!test_process_alive(stone) && !test_port_answers(added));
    test_home_nginx(home, "bank");
    assert_counts(home, 2);
}
END_TEST

START_TEST(gems_without_ports_share_the_stone_and_stop_apart)
{
    const struct test_home *home = serving(BANK, 1);

    GEMPOOL_OK(home, "register", "jobs", "--app", BANK, "--resources", "a,b");
    ASSERT_CONTAINS(GEMPOOL_OK(home, "start"), "jobs: started 3 gems");
    pid_t gem = test_home_pid(home, "jobs-b");
    ck_assert(test_process_alive(gem));
    /* Even with its file gone. */
    unlink(test_format("%s/servers/jobs.conf", home->path));
    GEMPOOL_OK(home, "stop", "jobs");
    ck_assert(!test_process_alive(gem));
    assert_counts(home, 2);
}
END_TEST

START_TEST(run_is_one_gem_that_status_and_stop_can_see)
{
    struct test_home *home = home_with(BANK, 1);
    const char *port = number(home->first_port);
    struct test_process gem = GEMPOOL_SPAWN(home, "run", "bank", port);

    WAIT_UNTIL(bank_gem(home, 0) == gem.pid);
    test_home_nginx(home, "bank");
    assert_counts(home, 1);
    ASSERT_CONTAINS(GEMPOOL_OK(home, "status"), test_format("running, pid %d, unsupervised", (int)gem.pid));
    ASSERT_FAILS(GEMPOOL(home, "run", "bank", port), 1, "already running");
    ASSERT_CONTAINS(GEMPOOL_OK(home, "start", "bank", port), "already running");
    ASSERT_FAILS(GEMPOOL(home, "restart"), 1, "`gempool run`");

    /* Its session keeps the stone when the last supervised server stops, and gets a new one after a crash. */
    GEMPOOL_OK(home, "register", "jobs", "--app", BANK, "--resources", "a");
    GEMPOOL_OK(home, "start", "jobs");
    GEMPOOL_OK(home, "stop", "jobs");
    kill_process(test_home_pid(home, "stone"));
    assert_counts(home, 2);

    GEMPOOL_OK(home, "stop", "bank", port);
    ck_assert_int_eq(test_finish(gem).status, 0);
    assert_nothing_is_left(home, 1);
}
END_TEST

START_TEST(start_in_the_foreground_shows_the_logs_and_stops_on_sigterm)
{
    const struct test_home *home = home_with(BANK, 2);
    struct test_process supervisor = GEMPOOL_SPAWN(home, "start", "--foreground");

    WAIT_UNTIL(GEMPOOL(home, "status").status == 0);
    ck_assert_int_eq(test_home_pid(home, "supervisor"), supervisor.pid);
    test_succeeded(TEST_RUN("sh", "-c", "echo from the stone >>\"$0\"/log/stone.log", home->path), "sh");
    kill(supervisor.pid, SIGTERM);
    ASSERT_FAILS(test_finish(supervisor), 0, "from the stone\n");
    assert_nothing_is_left(home, 2);

    GEMPOOL_OK(home, "register", "bank", "--app", copy_of(UNREADY, "crash.so"));
    ASSERT_FAILS(GEMPOOL(home, "start", "--foreground"), 1, "killed by signal 9");
    assert_nothing_is_left(home, 2);
}
END_TEST

START_TEST(a_stone_for_a_session_goes_by_itself_and_holds_no_pipe)
{
    const struct test_home *home = test_home_new();

    /* cat ends only when nothing holds the pipe, on any descriptor. */
    test_succeeded(TEST_RUN("sh", "-c", "\"$0\" --home \"$1\" start-stone 2>&1 7>&1 | cat",
                            test_built("gempool"), home->path),
                   "sh");
    pid_t stone = test_home_pid(home, "stone");
    ck_assert(test_process_alive(stone));
    WAIT_UNTIL(!test_process_alive(stone));
    assert_nothing_is_left(home, 0);
}
END_TEST

START_TEST(a_stone_that_cannot_start_says_why)
{
    const struct test_home *home = home_with(BANK, 1);

    test_succeeded(TEST_RUN("mkdir", "-p", test_format("%s/run/stone.sock/x", home->path)), "mkdir");
    ASSERT_FAILS(GEMPOOL(home, "start"), 1, "the stone cannot start: ");
    ASSERT_FAILS(GEMPOOL(home, "start-stone"), 1, "stone.sock");
    assert_nothing_is_left(home, 1);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("control/supervisor");
    TCase *tests = test_case(suite, "supervisor");

    tcase_add_test(tests, start_status_and_stop);
    tcase_add_test(tests, sixteen_gems_started_at_once_all_serve);
    tcase_add_test(tests, a_second_start_harms_nothing_and_fills_a_gap);
    tcase_add_test(tests, concurrent_starts_start_each_gem_once);
    tcase_add_test(tests, commands_may_race_each_other_and_an_exiting_supervisor);
    tcase_add_test(tests, stale_pid_files_block_nothing_and_their_pid_is_never_signalled);
    tcase_add_test(tests, a_port_in_use_starts_nothing);
    tcase_add_test(tests, a_missing_broken_or_crashing_module_starts_nothing);
    tcase_add_test(tests, a_start_that_hangs_times_out_or_gives_way_to_a_stop);
    tcase_add_test(tests, a_gem_that_will_not_stop_is_killed);
    tcase_add_test(tests, dead_processes_are_replaced_from_the_old_code_and_settings);
    tcase_add_test(tests, after_a_killed_supervisor_the_others_exit_and_start_works);
    tcase_add_test(tests, a_failed_restart_keeps_the_old_gems);
    tcase_add_test(tests, restart_takes_new_ports_addresses_and_stone_settings);
    tcase_add_test(tests, gems_without_ports_share_the_stone_and_stop_apart);
    tcase_add_test(tests, run_is_one_gem_that_status_and_stop_can_see);
    tcase_add_test(tests, start_in_the_foreground_shows_the_logs_and_stops_on_sigterm);
    tcase_add_test(tests, a_stone_for_a_session_goes_by_itself_and_holds_no_pipe);
    tcase_add_test(tests, a_stone_that_cannot_start_says_why);
    return suite;
}

/* Logs that have been renamed are opened again, by a signal, the command or the shipped logrotate file. */
#include <grp.h>
#include <pwd.h>
#include <signal.h>

#include "tests/deploy/host.h"

#define REOPENED "the log is reopened"

static const char *log_path(const struct test_home *home, const char *label)
{
    return test_format("%s/log/%s.log", home->path, label);
}

static bool holds(const char *path, const char *part)
{
    const char *text = test_read_file(path);

    return text != NULL && strstr(text, part) != NULL;
}

static void rename_logs(const struct test_home *home)
{
    SHELL("cd '%s/log'; for log in *.log; do mv $log $log.1; done", home->path);
}

static void run_logrotate(const struct test_home *home)
{
    const char *rules = test_read_file(test_source("packaging/gempool.logrotate"));

    rules = replaced(rules, "su gempool gempool",
                     test_format("su %s %s", getpwuid(getuid())->pw_name, getgrgid(getgid())->gr_name));
    rules = replaced(rules, "/var/lib/gempool", home->path);
    umask(022);
    test_write_file(site_file("rules"), rules);
    search_sbin();
    SHELL("cd '%s'; PATH='%s':$PATH logrotate --force --state state rules", test_folder(), test_built("."));
}

START_TEST(every_process_writes_to_a_new_file_and_lives_on)
{
    const struct test_home *home = home_with(BANK, 1);
    const char *const labels[] = {"supervisor", "stone", "bank-maintenance",
                                  test_format("bank-%d", home->first_port)};
    pid_t pids[4];

    GEMPOOL_OK(home, "start");
    for (int i = 0; i < 4; i++)
        pids[i] = test_home_pid(home, labels[i]);
    if (_i == 0) {
        run_logrotate(home);
    } else {
        rename_logs(home);
        kill(pids[0], SIGUSR2);
    }
    for (int i = 0; i < 4; i++) {
        WAIT_UNTIL(holds(log_path(home, labels[i]), REOPENED));
        ck_assert(test_process_alive(pids[i]));
    }
    GEMPOOL_OK(home, "stop");
    ck_assert(holds(log_path(home, "supervisor"), "nothing is left to supervise"));
    ck_assert(holds(test_format("%s.1", log_path(home, "supervisor")), "supervising"));
    ck_assert(!holds(test_format("%s.1", log_path(home, "supervisor")), "nothing is left"));
}
END_TEST

START_TEST(the_foreground_supervisor_follows_the_new_files)
{
    const struct test_home *home = home_with(BANK, 1);
    struct test_process supervisor = GEMPOOL_SPAWN(home, "start", "--foreground");

    WAIT_UNTIL(bank_gem(home, 0) != 0 && test_home_pid(home, "bank-maintenance") != 0);
    rename_logs(home);
    GEMPOOL_OK(home, "reopen-logs");
    WAIT_UNTIL(strcmp(SHELL("grep -c '" REOPENED "' '%s' || true", supervisor.err_path), "3\n") == 0);
    kill(supervisor.pid, SIGTERM);
    test_succeeded(test_finish(supervisor), "start");
}
END_TEST

START_TEST(with_nothing_running_it_starts_nothing)
{
    const struct test_home *home = home_with(BANK, 1);

    GEMPOOL_OK(home, "reopen-logs");
    ck_assert_int_ne(access(log_path(home, "supervisor"), F_OK), 0);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("deploy/logs");
    TCase *tests = test_case(suite, "rotation");

    tcase_add_loop_test(tests, every_process_writes_to_a_new_file_and_lives_on, 0, 2);
    tcase_add_test(tests, the_foreground_supervisor_follows_the_new_files);
    tcase_add_test(tests, with_nothing_running_it_starts_nothing);
    return suite;
}

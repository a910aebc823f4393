/* The gempool command's usage, and the commands that keep the registry. */
#include <sys/stat.h>
#include <unistd.h>

#include "tests/support/bank.h"

static char *conf_path(const struct test_home *home, const char *name)
{
    return test_format("%s/servers/%s.conf", home->path, name);
}

static char *conf_text(const struct test_home *home, const char *name)
{
    return test_read_file(conf_path(home, name));
}

START_TEST(every_command_has_help_and_is_in_the_manual)
{
    static const char *const names[] = {"register", "unregister", "list",   "start",        "stop",
                                        "restart",  "run",        "status", "nginx-config", "serve"};
    const struct test_home *home = test_home_new();
    const char *overview = GEMPOOL_OK(home, "--help");
    const char *manual = test_read_file(test_source("docs/operations.md"));

    for (size_t i = 0; i < sizeof names / sizeof *names; i++) {
        ASSERT_CONTAINS(overview, test_format("\n  %s ", names[i]));
        ASSERT_CONTAINS(GEMPOOL_OK(home, names[i], "--help"), test_format("Usage: gempool %s ", names[i]));
        ASSERT_CONTAINS(manual, test_format("| `%s", names[i]));
    }
    for (const char *at = GEMPOOL_OK(home, "help", "settings"); (at = strstr(at, "\n  ")) != NULL; at++)
        ASSERT_CONTAINS(manual, test_format("| `%.*s` |", (int)strcspn(at + 3, " "), at + 3));
    ck_assert_str_eq(GEMPOOL_OK(home, "--version"), "gempool " PACKAGE_VERSION "\n");
}
END_TEST

START_TEST(wrong_usage_is_status_2_and_creates_nothing)
{
    const struct test_home *home = test_home_new();

    ASSERT_FAILS(GEMPOOL(home, "statsu"), 2, "did you mean status?");
    ASSERT_FAILS(GEMPOOL(home, "list", "--json"), 2, "unknown option --json");
    ASSERT_FAILS(GEMPOOL(home, "list", "x"), 2, "too many arguments");
    ASSERT_FAILS(GEMPOOL(home, "run", "bank"), 2, "run needs a PORT");
    ASSERT_FAILS(GEMPOOL(home, "register", "bank", "--app"), 2, "--app needs a value");
    ASSERT_FAILS(GEMPOOL(home, "register", "bank", "--app", BANK), 2, "--ports or --resources");
    ASSERT_FAILS(GEMPOOL(home, "register", "bank", "--ports=1", "--resources=a"), 2, "not both");
    ASSERT_FAILS(GEMPOOL(home, "register", "bank", "--set", "prefx=/a"), 2, "did you mean prefix?");
    ASSERT_FAILS(GEMPOOL(home, "register", "../bank", "--app", BANK, "--ports", "1"), 2, "bad server name");
    ASSERT_FAILS(GEMPOOL(home, "stop", ""), 2, "bad server name");
    ASSERT_FAILS(GEMPOOL(home, "nginx-config", "bank", "--upstream", "--location"), 2, "only one of");
    ASSERT_FAILS(GEMPOOL(home, "nginx-config", "bank", "--listen", "a;b:80"), 2, "bad address");
    ASSERT_FAILS(GEMPOOL(home, "supervise"), 2, "start --foreground");
    ck_assert_int_ne(access(home->path, F_OK), 0);
}
END_TEST

START_TEST(a_server_that_is_not_registered_is_an_error)
{
    static const char *const names[] = {"start", "stop", "restart", "status", "unregister", "nginx-config"};
    const struct test_home *home = test_home_new();

    for (size_t i = 0; i < sizeof names / sizeof *names; i++)
        ASSERT_FAILS(GEMPOOL(home, names[i], "bank"), 1, "no server named bank");
    ASSERT_FAILS(GEMPOOL(home, "start"), 1, "no server is registered");
    ck_assert_str_eq(GEMPOOL_OK(home, "list"), "");
    ASSERT_CONTAINS(GEMPOOL_OK(home, "status"), "stone: stopped");
}
END_TEST

START_TEST(a_home_too_long_for_a_socket_is_refused)
{
    const struct test_home home = {.path = test_format("%s/%0100d", test_folder(), 0)};

    ASSERT_FAILS(GEMPOOL(&home, "register", "bank", "--app", BANK, "--ports", "9001"), 1, "too long");
    ck_assert_int_ne(access(home.path, F_OK), 0);
}
END_TEST

START_TEST(register_list_and_unregister)
{
    const struct test_home *home = test_home_new();
    struct stat status;

    GEMPOOL_OK(home, "register", "bank", "--app", BANK, "--ports", "9001-9002", "--set", "app.key=hunter2");
    GEMPOOL_OK(home, "register", "jobs", "--app", BANK, "--resources", "a,b");
    ck_assert_str_eq(test_succeeded(TEST_RUN(test_built("gempool"), "list", "--home", home->path), "list"),
                     test_format("bank  9001,9002  %s\njobs  a,b  %s\n", BANK, BANK));
    ck_assert(stat(home->path, &status) == 0 && (status.st_mode & 0777) == 0700);
    ck_assert(stat(conf_path(home, "bank"), &status) == 0 && (status.st_mode & 0777) == 0600);
    struct test_outcome stopped = GEMPOOL(home, "status", "--json");
    ck_assert_int_eq(stopped.status, 3);
    ck_assert_ptr_null(strstr(stopped.out, "hunter2"));
    ck_assert_int_eq(test_home_pid(home, "supervisor"), 0);

    GEMPOOL_OK(home, "unregister", "bank");
    ck_assert_str_eq(GEMPOOL_OK(home, "list"), test_format("jobs  a,b  %s\n", BANK));
}
END_TEST

START_TEST(an_update_keeps_comments_and_a_refused_one_changes_nothing)
{
    const struct test_home *home = test_home_new();

    GEMPOOL_OK(home, "register", "other", "--app", BANK, "--ports", "9005");
    test_write_file(
        conf_path(home, "bank"),
        test_format("# ours\nAPP=%s\nports = 9001 # one\nprefix = /a\nbody-limit = lots\n", BANK));
    GEMPOOL_OK(home, "register", "bank", "--ports", "9002", "--set", "body_limit=2M", "--unset", "prefix");
    const char *updated =
        test_format("# ours\nAPP=%s\nports = 9002  # one\nbody-limit = 2M\napplication = bank\n", BANK);
    ck_assert_str_eq(conf_text(home, "bank"), updated);

    ASSERT_FAILS(GEMPOOL(home, "register", "bank", "--ports", "9004-9006"), 1,
                 "port 9005 already belongs to the server other");
    ASSERT_FAILS(GEMPOOL(home, "register", "bank", "--app", "/missing.so"), 1, "/missing.so: No such file");
    ASSERT_FAILS(GEMPOOL(home, "register", "bank", "--app", test_folder()), 1, "not a regular file");
    ASSERT_FAILS(GEMPOOL(home, "register", "bank", "--set", "app.key=@/missing"), 1, "app.key");
    ck_assert_str_eq(conf_text(home, "bank"), updated);
}
END_TEST

START_TEST(the_application_keeps_its_name_when_its_file_changes)
{
    const struct test_home *home = home_with(BANK, 1);
    const char *newer = copy_of(BANK, "bank-v2.so");

    GEMPOOL_OK(home, "register", "bank", "--app", newer);
    ASSERT_CONTAINS(conf_text(home, "bank"), "application = bank\n");
    GEMPOOL_OK(home, "register", "jobs", "--app", newer, "--resources", "a");
    ASSERT_CONTAINS(conf_text(home, "jobs"), "application = bank\n");

    test_write_file(conf_path(home, "old"), "app = /gone/shop.so\nresources = a\n");
    GEMPOOL_OK(home, "register", "old", "--app", newer);
    ASSERT_CONTAINS(conf_text(home, "old"), "application = shop\n");
}
END_TEST

START_TEST(two_gems_cannot_share_a_pid_file)
{
    const struct test_home *home = test_home_new();

    GEMPOOL_OK(home, "register", "a", "--app", BANK, "--resources", "b-c");
    ASSERT_FAILS(GEMPOOL(home, "register", "a-b", "--app", BANK, "--resources", "c"), 1, "gem called a-b-c");
}
END_TEST

START_TEST(concurrent_updates_all_land)
{
    const struct test_home *home = home_with(BANK, 1);
    struct test_process commands[12];

    for (int i = 0; i < 12; i++)
        commands[i] = GEMPOOL_SPAWN(home, "register", "bank", "--set", test_format("app.k%d=v", i));
    for (int i = 0; i < 12; i++)
        test_succeeded(test_finish(commands[i]), "register");
    for (int i = 0; i < 12; i++)
        ASSERT_CONTAINS(conf_text(home, "bank"), test_format("app.k%d = v\n", i));
}
END_TEST

START_TEST(an_unknown_setting_is_named_with_its_file_and_line)
{
    const struct test_home *home = home_with(BANK, 1);
    const char *good = conf_text(home, "bank");
    const char *stone = test_format("%s/stone.conf", home->path);

    test_write_file(conf_path(home, "bank"), test_format("%scolour = red\n", good));
    const char *expected = test_format("%s:4: unknown setting \"colour\"", conf_path(home, "bank"));
    ASSERT_FAILS(GEMPOOL(home, "start", "bank"), 1, expected);
    ASSERT_FAILS(GEMPOOL(home, "list"), 1, expected);

    test_write_file(conf_path(home, "bank"), good);
    test_write_file(stone, "\nhistory = 1M\n");
    ASSERT_FAILS(GEMPOOL(home, "start"), 1, test_format("%s:2: unknown setting \"history\"", stone));
    ck_assert(!test_port_answers(home->first_port));
}
END_TEST

START_TEST(ports_and_resources_replace_each_other_only_when_asked)
{
    const struct test_home *home = test_home_new();

    GEMPOOL_OK(home, "register", "bank", "--app", BANK, "--ports", "9001");
    ASSERT_FAILS(GEMPOOL(home, "register", "bank", "--resources", "a"), 1, "add --unset ports");
    ASSERT_FAILS(GEMPOOL(home, "register", "bank", "--set", "resources=a"), 1, "add --unset ports");
    ASSERT_CONTAINS(GEMPOOL_OK(home, "list"), "bank  9001  ");

    GEMPOOL_OK(home, "register", "bank", "--resources", "a", "--unset", "ports");
    ASSERT_FAILS(GEMPOOL(home, "register", "bank", "--ports", "9001"), 1, "add --unset resources");
    ASSERT_FAILS(GEMPOOL(home, "serve", BANK, "--ports", "9001"), 1, "needs either");
    ASSERT_CONTAINS(GEMPOOL_OK(home, "list"), "bank  a  ");
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("control/command");
    TCase *tests = test_case(suite, "command");

    tcase_add_test(tests, every_command_has_help_and_is_in_the_manual);
    tcase_add_test(tests, wrong_usage_is_status_2_and_creates_nothing);
    tcase_add_test(tests, a_server_that_is_not_registered_is_an_error);
    tcase_add_test(tests, a_home_too_long_for_a_socket_is_refused);
    tcase_add_test(tests, register_list_and_unregister);
    tcase_add_test(tests, ports_and_resources_replace_each_other_only_when_asked);
    tcase_add_test(tests, an_update_keeps_comments_and_a_refused_one_changes_nothing);
    tcase_add_test(tests, the_application_keeps_its_name_when_its_file_changes);
    tcase_add_test(tests, two_gems_cannot_share_a_pid_file);
    tcase_add_test(tests, concurrent_updates_all_land);
    tcase_add_test(tests, an_unknown_setting_is_named_with_its_file_and_line);
    return suite;
}

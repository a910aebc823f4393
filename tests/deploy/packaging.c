/* The systemd unit and the shell completion. packaging/try-installs tries the tarball and the package. */
#include <errno.h>
#include <signal.h>
#include <sys/socket.h>
#include <sys/un.h>

#include "tests/deploy/host.h"

static const char *unit(void)
{
    return test_read_file(test_source("packaging/gempool.service"));
}

static struct test_process run_unit_line(const struct test_home *home, const char *key)
{
    const char *start = test_format("\n%s=gempool ", key);

    ASSERT_CONTAINS(unit(), start);
    const char *line = strstr(unit(), start) + strlen(start);
    setenv("GEMPOOL_HOME", home->path, 1);
    return test_spawn((const char *const[]){
        "sh", "-c", test_format("exec '%s' %.*s", test_built("gempool"), (int)strcspn(line, "\n"), line),
        NULL});
}

/* Stands in for systemd's socket, by a path or an abstract name. */
static int await_notices(bool abstract)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    int size =
        snprintf(address.sun_path, sizeof address.sun_path, "%s%s", abstract ? "@" : "", site_file("notify"));

    setenv("NOTIFY_SOCKET", address.sun_path, 1);
    if (abstract)
        address.sun_path[0] = '\0';
    ck_assert_int_eq(bind(fd, (struct sockaddr *)&address, sizeof address.sun_family + (size_t)size), 0);
    return fd;
}

START_TEST(systemd_finds_no_fault_in_the_unit)
{
    const char *path = site_file("gempool.service");

    umask(022);
    test_write_file(path, replaced(unit(), "=gempool ", test_format("=%s ", test_built("gempool"))));
    ck_assert_str_eq(SHELL("systemd-analyze verify --man=no --recursive-errors=no '%s' 2>&1", path), "");
}
END_TEST

START_TEST(the_units_commands_start_reload_and_stop)
{
    const struct test_home *home = home_with(BANK, 2);
    int manager = await_notices(_i == 1);
    struct test_process service = run_unit_line(home, "ExecStart");
    char notice[64] = "";

    WAIT_UNTIL(recv(manager, notice, sizeof notice - 1, 0) > 0);
    ck_assert_str_eq(notice, "READY=1");
    pid_t gem = bank_gem(home, 1);
    ck_assert(test_process_alive(gem));
    ck_assert_str_eq(SHELL("grep -zc ^NOTIFY_SOCKET /proc/%d/environ || true", (int)gem), "0\n");

    test_succeeded(test_finish(run_unit_line(home, "ExecReload")), "reload");
    ck_assert(bank_gem(home, 1) != gem && test_process_alive(bank_gem(home, 1)));
    kill(service.pid, SIGTERM);
    test_succeeded(test_finish(service), "the service");
    ck_assert_int_eq(GEMPOOL(home, "status").status, 3);
}
END_TEST

START_TEST(a_start_that_fails_is_never_announced)
{
    test_write_file(site_file("broken.so"), "not a module");
    const struct test_home *home = home_with(site_file("broken.so"), 1);
    int manager = await_notices(false);
    char byte;

    ck_assert_int_eq(test_finish(run_unit_line(home, "ExecStart")).status, 1);
    ck_assert(recv(manager, &byte, 1, 0) < 0 && errno == EAGAIN);
}
END_TEST

/* What bash is offered at the end of these arguments, or the kind of name that it is told to look for. */
static const char *offered(const char *typed)
{
    const char *script = ". \"$0\"; compopt() { [ $2 = nospace ] || printf '<%s>' $2; }; "
                         "COMP_LINE=\"gempool $2\"; COMP_POINT=${#COMP_LINE}; "
                         "_gempool \"$1\" \"${2##*[ =]}\"; printf %s \"${COMPREPLY[*]}\"";

    return test_succeeded(TEST_RUN("bash", "-c", script, test_source("packaging/completion/gempool"),
                                   test_built("gempool"), typed),
                          typed);
}

START_TEST(bash_completes_from_the_commands_own_help)
{
    const struct test_home *home = test_home_new();

    setenv("GEMPOOL_HOME", site_file("empty"), 1);
    GEMPOOL_OK(home, "register", "bank", "--app", BANK, "--ports", "9001-9002");
    GEMPOOL_OK(home, "register", "chores", "--app", BANK, "--resources", "mail");
    ASSERT_CONTAINS(offered(""), " register unregister ");
    ck_assert_str_eq(offered("rest"), "restart restore");
    ck_assert_str_eq(offered("help sett"), "settings");
    ck_assert_str_eq(offered("start --fore"), "--foreground");
    ck_assert_str_eq(offered("start "), "");
    ck_assert_str_eq(offered(test_format("--home %s start --foreground ", home->path)), "bank chores");
    ck_assert_str_eq(offered(test_format("stop --home=%s bank ", home->path)), "9001 9002");
    ck_assert_str_eq(offered("register bank --set body"), "body-limit=");
    ck_assert_str_eq(offered("register bank --set a=b --unset=body"), "body-limit");
    ck_assert_str_eq(offered("register bank --set static="), "<default>");
    ck_assert_str_eq(offered("register bank --app "), "<default>");
    ck_assert_str_eq(offered("backup "), "<dirnames>");
    ck_assert_str_eq(offered("log --last 5 sh"), "show");
    ck_assert_str_eq(offered("nonsense "), "");
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("deploy/packaging");
    TCase *tests = test_case(suite, "packaging");

    if (access("/bin/systemd-analyze", X_OK) == 0)
        tcase_add_test(tests, systemd_finds_no_fault_in_the_unit);
    else
        puts("Skipped, for want of systemd: checking the unit");
    tcase_add_loop_test(tests, the_units_commands_start_reload_and_stop, 0, 2);
    tcase_add_test(tests, a_start_that_fails_is_never_announced);
    tcase_add_test(tests, bash_completes_from_the_commands_own_help);
    return suite;
}

/* `gempool run --interactive`, with the real gdb taking its commands from a pipe. */
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "tests/faults/serve.h"

static struct test_process debugger;
static int commands;

static void type(const char *line)
{
    ck_assert_int_gt(dprintf(commands, "%s\n", line), 0);
}

static bool shows(const char *text)
{
    const char *output = test_read_file(debugger.out_path);

    return output != NULL && strstr(output, text) != NULL;
}

static void start_debugger(const char *port, const char *mode)
{
    const char *pipe = site_file("commands");
    const char *options = getenv("ASAN_OPTIONS");

    /* The leak check cannot run in a process that is being debugged. */
    setenv("ASAN_OPTIONS", test_format("%s:detect_leaks=0", options != NULL ? options : ""), 1);
    ck_assert_int_eq(mkfifo(pipe, 0600), 0);
    commands = open(pipe, O_RDWR | O_CLOEXEC);
    debugger = test_spawn((const char *const[]){"sh", "-c", "exec \"$@\" <\"$0\" 2>&1", pipe,
                                                test_built("gempool"), "--home", site.home->path, "run",
                                                SITE_NAME, port, "--interactive", "--mode", mode, NULL});
}

static void register_site(const char *module, const char *option, const char *value)
{
    GEMPOOL_OK(site.home, "register", SITE_NAME, "--app", test_built(module), option, value, "--set",
               "request-timeout=20");
}

static void stop_debugger(const char *port)
{
    GEMPOOL_OK(site.home, "stop", SITE_NAME, port);
    WAIT_UNTIL(shows("exited normally"));
    close(commands);
    ck_assert_int_eq(test_finish(debugger).status, 0);
}

START_TEST(a_request_stops_where_its_exception_was_signalled)
{
    site = (struct site){.home = test_home_new()};
    site.home->first_port = test_free_ports(1);

    const char *port = test_format("%d", site.home->first_port);
    register_site(EXAMPLE, "--ports", port);
    start_debugger(port, "manual");
    WAIT_UNTIL(shows("is serving"));

    int fd = site_send(0, "POST /fault/error");
    WAIT_UNTIL(shows("gem_raise(GEM_ERROR, \"this request was asked to fail\");"));
    ck_assert(shows("Error: this request was asked to fail") && shows(" in fail () at "));
    ck_assert(!peer_has_input(fd));
    type("continue");
    ASSERT_CONTAINS(peer_read(fd).text, "Status: 500");

    fd = site_send(0, "POST /fault/halt");
    WAIT_UNTIL(shows("gem_signal(GEM_HALT, "));
    type("continue");
    ASSERT_CONTAINS(peer_read(fd).text, "{\"value\":1}");
    stop_debugger(port);
}
END_TEST

START_TEST(a_service_loop_stops_at_its_own_call_in_either_mode)
{
    site = (struct site){.home = test_home_new()};
    register_site(UNRULY, "--resources", "loop");
    start_debugger("loop", _i == 0 ? "manual" : "automatic");
    WAIT_UNTIL(shows("gem_get_int(gem_root(), \"count\");"));
    ck_assert(shows(test_format("the level is %d", _i)) && shows(" in take_turn (") &&
              !shows("the loop goes on"));
    type("continue");
    WAIT_UNTIL(shows("the loop goes on"));
    stop_debugger("loop");
}
END_TEST

START_TEST(an_unknown_mode_is_refused)
{
    struct test_outcome outcome =
        GEMPOOL(test_home_new(), "run", "a", "1", "--interactive", "--mode", "lazy");

    ck_assert_int_eq(outcome.status, 2);
    ASSERT_CONTAINS(outcome.err, "manual or automatic");
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("faults/interactive");
    TCase *tests = test_case(suite, "interactive");

    tcase_add_test(tests, a_request_stops_where_its_exception_was_signalled);
    tcase_add_loop_test(tests, a_service_loop_stops_at_its_own_call_in_either_mode, 0, 2);
    tcase_add_test(tests, an_unknown_mode_is_refused);
    return suite;
}

/* The shell as a command: scripts, a pipe and a terminal. */
#include <poll.h>
#include <pty.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tests/system/site.h"

static struct {
    int fd;
    pid_t pid;
    char *screen; /* since the last thing that was expected */
} terminal;

static void open_terminal(const struct test_home *home)
{
    const char *program = test_built("gempool");

    terminal.screen = test_format("%s", "");
    terminal.pid = forkpty(&terminal.fd, NULL, NULL, &(struct winsize){.ws_row = 50, .ws_col = 200});
    ck_assert_int_ge(terminal.pid, 0);
    if (terminal.pid > 0)
        return;
    setenv("TERM", "vt100", 1);
    execl(program, program, "--home", home->path, "shell", NULL);
    _exit(127);
}

static void expect(const char *text)
{
    char bytes[4096];
    const char *found;

    while ((found = strstr(terminal.screen, text)) == NULL) {
        bool ready = poll(&(struct pollfd){terminal.fd, POLLIN, 0}, 1, 30000) == 1;
        ssize_t size = ready ? read(terminal.fd, bytes, sizeof bytes) : 0;
        ck_assert_msg(size > 0, "no \"%s\" in: %s", text, terminal.screen);
        terminal.screen = test_format("%s%.*s", terminal.screen, (int)size, bytes);
    }
    terminal.screen = test_format("%s", found + strlen(text));
}

/* The prompt is printed before the terminal stops taking whole lines, and until then keys mean other things.
 */
static bool is_editing(void)
{
    struct termios modes;

    return tcgetattr(terminal.fd, &modes) == 0 && (modes.c_lflag & ICANON) == 0;
}

static void press(const char *keys)
{
    ck_assert_int_eq(write(terminal.fd, keys, strlen(keys)), (ssize_t)strlen(keys));
}

static void type_at(const char *prompt, const char *keys)
{
    expect(prompt);
    WAIT_UNTIL(is_editing());
    press(keys);
}

static int exit_status(void)
{
    int status;

    ck_assert_int_eq(waitpid(terminal.pid, &status, 0), terminal.pid);
    close(terminal.fd);
    return status;
}

START_TEST(a_terminal_has_editing_history_help_and_a_warning)
{
    struct test_home *home = test_home_new();

    open_terminal(home);
    type_at("gem> ", "help\n");
    expect("gem.commit()");
    type_at("gem> ", "function twice(n)\n");
    type_at("...> ", "return 2 * n end\n");
    type_at("gem> ", "wice(21)\001t\n");
    expect("42");
    type_at("gem> ", "error 'oops'\n");
    expect("stdin:1: oops");
    type_at("gem> ", "print(6 .. 7) while true do end\n");
    expect("67");
    press("\003");
    expect("interrupted");
    type_at("gem> ", "function spin() print(7 .. 8) while true do end end\n");
    type_at("gem> ", "while true do pcall(coroutine.wrap(spin)) end\n");
    expect("78");
    press("\003");
    expect("interrupted");
    type_at("gem> ", "if true then\n");
    type_at("...> ", "\003");
    type_at("gem> ", "gem.root.n = 1000 + 1\n");
    type_at("gem*> ", "\004");
    expect("uncommitted changes");
    type_at("gem*> ", "gem.commit()\n");
    type_at("gem> ", "gem.root.n\n");
    type_at("gem> ", "\004");
    ck_assert_int_eq(exit_status(), 0);

    open_terminal(home);
    type_at("gem> ", "\033[A\n");
    expect("1001");
    type_at("gem> ", "exit\n");
    ck_assert_int_eq(exit_status(), 0);
}
END_TEST

START_TEST(code_and_scripts_fail_with_status_1_and_commit_nothing_unasked)
{
    struct test_home *home = test_home_new();
    struct test_outcome outcome = GEMPOOL(home, "shell", "-e", "gem.root.a = 1");

    ck_assert_int_eq(outcome.status, 1);
    ASSERT_CONTAINS(outcome.err, "uncommitted changes were discarded");
    ck_assert_int_eq(GEMPOOL(home, "shell", "-e", "gem.root.a = 1; os.exit(0)").status, 1);
    ck_assert_int_eq(GEMPOOL(home, "shell", "-e", "gem.root.a = 1; os.exit(7)").status, 7);
    GEMPOOL_OK(home, "shell", "-e", "gem.root.a = 1; gem.abort()");
    test_write_file(site_file("forgets.lua"), "gem.root.a = 1\nio.write 'done'\n");
    outcome = GEMPOOL(home, "shell", site_file("forgets.lua"));
    ck_assert_int_eq(outcome.status, 1);
    ck_assert_str_eq(outcome.out, "done");
    outcome = TEST_RUN("sh", "-c", "\"$0\" --home \"$1\" shell <\"$2\"", test_built("gempool"), home->path,
                       site_file("forgets.lua"));
    ck_assert_int_eq(outcome.status, 1);
    ASSERT_CONTAINS(GEMPOOL(home, "shell", "-e", "gem.login().root.a = 1; os.exit(0, true)").err,
                    "uncommitted");

    test_write_file(site_file("beside.lua"), "return 2");
    test_write_file(site_file("s.lua"), "gem.root.b = require 'beside'\ngem.commit()\ngem.root.c = print\n");
    outcome = GEMPOOL(home, "shell", site_file("s.lua"));
    ck_assert_int_eq(outcome.status, 1);
    ASSERT_CONTAINS(outcome.err, "s.lua:3: cannot store a function, at c");
    ck_assert_str_eq(GEMPOOL_OK(home, "shell", "-e", "gem.root"), "Dict #1 { b = 2 }\n");

    ck_assert_int_eq(GEMPOOL(home, "shell", "-e", "if").status, 1);
    ck_assert_int_eq(GEMPOOL(home, "shell", site_file("absent.lua")).status, 1);
    ck_assert_int_eq(GEMPOOL(home, "shell", site_file("s.lua"), "-e", "1").status, 2);
    ASSERT_CONTAINS(GEMPOOL(home, "shell", "-e", "error '\\27[2J'").err, "\\027[2J");
}
END_TEST

START_TEST(a_pipe_is_read_like_a_terminal_and_an_error_sets_the_status)
{
    struct test_outcome outcome =
        TEST_RUN("sh", "-c", "printf 't = {\\r\\n1 }\\r\\nerror()\\nt[1] +\\n1' | \"$0\" --home \"$1\" shell",
                 test_built("gempool"), test_home_new()->path);

    ck_assert_int_eq(outcome.status, 1);
    ck_assert_str_eq(outcome.out, "2\n");
}
END_TEST

START_TEST(a_pipe_is_read_only_as_far_as_it_is_utf8)
{
    struct test_outcome outcome =
        TEST_RUN("sh", "-c", "printf '\\357\\273\\2771\\n\"caf\\351\"\\n3\\n' | \"$0\" --home \"$1\" shell",
                 test_built("gempool"), test_home_new()->path);

    ck_assert_int_eq(outcome.status, 1);
    ck_assert_str_eq(outcome.out, "1\n");
    ASSERT_CONTAINS(outcome.err, "stdin:2: this line is not UTF-8");
}
END_TEST

START_TEST(it_loads_an_applications_classes_and_controls_its_servers)
{
    struct test_home *home = test_home_new();

    GEMPOOL_OK(home, "register", "probe", "--app", test_source("tests/lua/probe/probe.lua"), "--resources",
               "a", "--set", "app.motto=onwards", "--set", "maintenance=no");
    GEMPOOL_OK(home, "shell", "-e", "gem.root.saw = gem.class 'Tool' { kind = 'saw' }; assert(gem.commit())");
    ck_assert_str_eq(
        GEMPOOL_OK(home, "shell", "--app", "probe", "-e", "print(gem.root.saw:name(), gem.setting 'motto')"),
        "the saw\tonwards\n");
    ASSERT_CONTAINS(GEMPOOL(home, "shell", "--app", "prob", "-e", "1").err, "prob");

    const char *code = "local function state() return gem.status('probe').servers[1].gems[1].state end\n"
                       "gem.start_server 'probe'; print(state()); gem.stop_server 'probe'; print(state())";
    ck_assert_str_eq(GEMPOOL_OK(home, "shell", "-e", code), "running\nstopped\n");
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("lua/shell");
    TCase *tests = test_case(suite, "shell");

    tcase_add_test(tests, a_terminal_has_editing_history_help_and_a_warning);
    tcase_add_test(tests, code_and_scripts_fail_with_status_1_and_commit_nothing_unasked);
    tcase_add_test(tests, a_pipe_is_read_like_a_terminal_and_an_error_sets_the_status);
    tcase_add_test(tests, a_pipe_is_read_only_as_far_as_it_is_utf8);
    tcase_add_test(tests, it_loads_an_applications_classes_and_controls_its_servers);
    return suite;
}

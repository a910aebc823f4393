/* Runs the tests that are written in Lua. */
#include <sys/stat.h>

#include "tests/system/site.h"

static const struct {
    const char *command;
    const char *file;
} scripts[] = {{"shell", "tests/lua/objects.lua"},    {"shell", "tests/lua/data.lua"},
               {"test", "tests/lua/tables.lua"},      {"test", "tests/lua/handlers.lua"},
               {"test", "tests/lua/tasks.lua"},       {"test", "examples/bank_test.lua"},
               {"test", "examples/wiki_test.lua"},    {"shell", "tests/lua/queries.lua"},
               {"test", "tests/lua/collections.lua"}, {"test", "examples/realworld_test.lua"}};

static int count_lines_starting(const char *text, const char *start)
{
    int count = 0;

    for (const char *line = text; line != NULL; line = strchr(line + 1, '\n'))
        count += strncmp(line + (*line == '\n'), start, strlen(start)) == 0;
    return count;
}

START_TEST(every_case_of_the_script_passes)
{
    const char *file = test_source(scripts[_i].file);
    struct test_outcome outcome = GEMPOOL(test_home_new(), scripts[_i].command, file);
    const char *failure = strstr(outcome.out, "FAIL");
    const char *source = test_read_file(file);

    ck_assert_msg(outcome.status == 0, "%.1000s%.2500s", outcome.err, failure != NULL ? failure : "");
    ck_assert_int_eq(count_lines_starting(outcome.out, "ok "),
                     count_lines_starting(source, "test.case(") + count_lines_starting(source, "case("));
}
END_TEST

START_TEST(a_failing_case_fails_the_run_and_the_rest_still_run)
{
    struct test_home *home = test_home_new();

    test_write_file(site_file("t.lua"),
                    "local test = require 'gempool.test'\n"
                    "test.case('wrong', function() test.equal({ 1, { 2 } }, { 1, { 3 } }) end)\n"
                    "test.case('missing', function() test.start 'none.lua' end)\n"
                    "test.case('right', function() test.equal({ 1 }, { 1 }) end)\n");

    struct test_outcome outcome = GEMPOOL(home, "test", site_file("t.lua"));
    ck_assert_int_eq(outcome.status, 1);
    ASSERT_CONTAINS(outcome.out, "t.lua:2: expected { 1, { 3 } }, not { 1, { 2 } }");
    ASSERT_CONTAINS(outcome.out, site_file("none.lua"));
    ASSERT_CONTAINS(outcome.out, "ok    right");
    ASSERT_CONTAINS(outcome.err, "2 failed");
    ck_assert_int_ne(TEST_RUN("test", "-e", home->path).status, 0);
}
END_TEST

START_TEST(a_script_that_waits_for_events_hears_of_a_backlog)
{
    const struct test_home *home = test_home_new();
    const char *code = "gem.option('backlog_inside', true)\n"
                       "local other = gem.login()\n"
                       "for n = 1, 5 do other.root.n = n; assert(other:commit()) end\n"
                       "local events = gem.events(30000)\n"
                       "print(#events, events[1].backlog, gem.root.n)\n"
                       "gem.abort()\n"
                       "print(#gem.events(0), gem.root.n)";

    mkdir(home->path, 0700);
    test_write_file(test_format("%s/stone.conf", home->path), "backlog-threshold = 4\n");
    ck_assert_str_eq(GEMPOOL_OK(home, "shell", "-e", code), "1\ttrue\tnil\n0\t5\n");
}
END_TEST

START_TEST(the_wrong_kind_of_file_is_told_what_to_do)
{
    const struct test_home *home = test_home_new();

    ASSERT_CONTAINS(GEMPOOL(home, "test", test_source("examples/bank.lua")).err,
                    "`gempool serve` or test.start");
    GEMPOOL_OK(home, "register", "bank", "--app", test_source("examples/bank.c"), "--resources", "a");
    ASSERT_CONTAINS(GEMPOOL(home, "start").err, "bank.c: compile it first");
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("lua/scripts");
    TCase *tests = test_case(suite, "scripts");

    tcase_set_timeout(tests, 300); /* one script is many cases, each with servers of its own */
    tcase_add_loop_test(tests, every_case_of_the_script_passes, 0, sizeof scripts / sizeof scripts[0]);
    tcase_add_test(tests, a_failing_case_fails_the_run_and_the_rest_still_run);
    tcase_add_test(tests, a_script_that_waits_for_events_hears_of_a_backlog);
    tcase_add_test(tests, the_wrong_kind_of_file_is_told_what_to_do);
    return suite;
}

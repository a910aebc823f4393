/* Lua applications behind nginx: their files, reloading, the log, and their gems without a port. */
#include <stdlib.h>
#include <sys/stat.h>

#include "tests/lua/serving.h"

#define APP_SAYING(what)                                                                                     \
    "local gem = require 'gempool'\ngem.route('GET', '/', function() return " what " end)\n"

static void serve_lua_probe(void)
{
    site_serve(test_home_new(), test_source("tests/lua/probe/probe.lua"), 1, SETTINGS("request-timeout=2"));
}

static const char *front_page(void)
{
    return http_ok(http_ask(site.client, "GET /"));
}

START_TEST(serve_reloads_at_each_save_and_keeps_the_old_code_after_a_bad_one)
{
    const char *app = site_file("app.lua");

    test_write_file(site_file("words.lua"), "return 'one'");
    test_write_file(app, APP_SAYING("require 'words', nil"));

    struct test_process serve = serving_start(app);
    ck_assert_str_eq(front_page(), "one");
    serving_save(serve, site_file("words.lua"), "return 'two'");
    ck_assert_str_eq(front_page(), "two");

    test_write_file(app, APP_SAYING("'three"));
    WAIT_UNTIL(count_in(test_read_file(serve.err_path), "are still serving") == 1);
    ASSERT_CONTAINS(test_read_file(serve.err_path), "app.lua:2: unfinished string");
    ck_assert_str_eq(front_page(), "two");

    serving_save(serve, app, APP_SAYING("'three'"));
    ck_assert_str_eq(front_page(), "three");
    serving_stop(serve);
    ck_assert_int_eq(count_in(GEMPOOL(site.home, "status").out, "running"), 0);
}
END_TEST

START_TEST(serve_says_what_to_do_about_a_migration_that_was_deleted_or_renamed)
{
    const char *app = site_file("app.lua");

    test_write_file(app, APP_SAYING("'one'") "gem.migration('first', function(root) root.x = 1 end)");

    struct test_process serve = serving_start(app);
    test_write_file(app, APP_SAYING("'two'"));
    WAIT_UNTIL(count_in(test_read_file(serve.err_path), "gem.migration(\"first\", function() end)") == 1);
    test_write_file(app, APP_SAYING("'two'") "gem.migration('other', function() end)");
    WAIT_UNTIL(count_in(test_read_file(serve.err_path), "Give it its old name") == 1);
    serving_save(serve, app, APP_SAYING("'two'") "gem.migration('first', function() end)");
    ck_assert_str_eq(front_page(), "two");
    serving_stop(serve);
}
END_TEST

START_TEST(a_gem_that_replaces_another_has_the_files_of_the_last_start)
{
    ck_assert_int_eq(mkdir(site_file("lib"), 0700), 0);
    ck_assert_int_eq(mkdir(site_file("system"), 0700), 0);
    test_write_file(site_file("lib/init.lua"), "return require('lib.' .. 'inner')");
    test_write_file(site_file("lib/inner.lua"), "return 'old '");
    test_write_file(site_file("system/tally.lua"),
                    "local M, n = {}, 0\nfunction M.add() n = n + 1; M.n = n; return n end\nreturn M");
    setenv("LUA_PATH_5_4", site_file("system/?.lua"), 1);
    test_write_file(site_file("app.lua"),
                    "require 'tally'\n" APP_SAYING("require 'lib' .. require('tally').add()"));
    site_serve(test_home_new(), site_file("app.lua"), 1, NULL);

    pid_t first = site_gem_pid(0);
    test_write_file(site_file("lib/inner.lua"), "return 'new '");
    test_write_file(site_file("app.lua"), "half written");
    kill(first, SIGKILL);
    WAIT_UNTIL(site_gem_pid(0) != first && site_gem_pid(0) != 0);
    ck_assert_str_eq(front_page(), "old 1");
    ck_assert_str_eq(front_page(), "old 2");
}
END_TEST

START_TEST(files_load_as_people_save_them_or_say_why_not)
{
    static const struct {
        const char *text;
        const char *complaint;
    } files[] = {
        {"\xef\xbb\xbf#!/usr/bin/env lua\r\n-- caf\xc3\xa9\r\nrequire 'gempool'", NULL},
        {"\xff\xfe-", "app.lua:1: this line is not UTF-8"},
        {"local a = 'caf\xc3\xa9\\xe9'", NULL},
        {"local a = 'tea'\r\n-- caf\xe9\r\n", "app.lua:2: this line is not UTF-8"},
        {"\nlocal a = 'tea'\nlocal b = [[\ncaf\xe9]]\nlocal c = '\xe9'", "app.lua:4: this line is not UTF-8"},
        {"\n\n-- caf\xc3", "app.lua:3: this line is not UTF-8"},
        {"\n\nlocal x = nil + 1", "app.lua:3: attempt to perform arithmetic"},
        {"require 'absent'", "module 'absent' not found"},
        {"local gem = require 'gempool'\nprint(gem.root.x)", "app.lua:2: there is no transaction"},
        {"require('gempool').route('GET', '/', print, { timeout = 1 })", "there is no option timeout"},
        {"require('gempool').migration_in_steps('m', function() end)", "must return true if it was the last"},
        {"local function f() return f() + 1 end f()", "stack overflow"},
    };
    struct test_home *home = test_home_new();

    test_write_file(site_file("app.lua"), "");
    GEMPOOL_OK(home, "register", "app", "--app", site_file("app.lua"), "--resources", "a", "--set",
               "maintenance=no");
    for (size_t i = 0; i < sizeof files / sizeof files[0]; i++) {
        test_write_file(site_file("app.lua"), files[i].text);

        struct test_outcome outcome = GEMPOOL(home, i == 0 ? "start" : "restart");
        ck_assert_msg(outcome.status == (files[i].complaint != NULL), "%zu: %s", i, outcome.err);
        ASSERT_CONTAINS(outcome.err, files[i].complaint != NULL ? files[i].complaint : "");
    }
}
END_TEST

static const char *newest_error(void)
{
    const char *listed;

    WAIT_UNTIL(strstr(listed = GEMPOOL_OK(site.home, "log", "--json"), "POST /fault/") != NULL);

    const char *line = strstr(listed, "POST /fault/");
    while (line > listed && line[-1] != '\n')
        line--;
    return GEMPOOL_OK(site.home, "log", "show", test_format("%ld", number_in_text(line, "id")));
}

START_TEST(an_error_is_logged_with_its_frames_and_locals)
{
    serve_lua_probe();
    ck_assert_int_eq(http_ask(site.client, "POST /fault/locals").status, 500);

    const char *shown = newest_error();
    ASSERT_CONTAINS(shown, "LuaError");
    ASSERT_CONTAINS(shown, "attempt to add a 'number' with a 'string'");
    ASSERT_CONTAINS(shown, test_source("tests/lua/probe/probe.lua:"));
    ASSERT_CONTAINS(shown, "|     gem.nested(function() return answer");
    ASSERT_CONTAINS(shown, "local answer = 42");
    ASSERT_CONTAINS(shown, "local password = [masked]");
    ASSERT_CONTAINS(shown, "token = [masked]");
    ASSERT_CONTAINS(shown, "item = \"tea\"");
}
END_TEST

START_TEST(a_loop_a_recursion_and_a_hoard_do_not_cost_the_gem)
{
    serve_lua_probe();

    pid_t gem = site_gem_pid(0);
    ck_assert_int_eq(http_ask(site.client, "POST /fault/spin?catch=pcall").status, 504);
    ASSERT_CONTAINS(newest_error(), "while true do end");
    ck_assert_int_eq(http_ask(site.client, "POST /fault/descend").status, 500);
    ASSERT_CONTAINS(site_gem_log(0), "AlmostOutOfStack");
    ck_assert_int_ge(http_ask(site.client, "POST /fault/hoard").status, 500);
    ck_assert_int_eq(number_in_text(http_ok(http_ask(site.client, "GET /state")), "count"), 0);
    ck_assert_int_eq(site_gem_pid(0), gem);
}
END_TEST

START_TEST(forked_steps_run_on_many_threads_and_a_service_loop_on_its_own)
{
    serve_lua_probe();
    GEMPOOL_OK(site.home, "register", "workers", "--app", site.module, "--resources", "a,clerk");
    GEMPOOL_OK(site.home, "start");

    const char *code =
        test_format("local tasks, ids = {}, {}\n"
                    "for i = 1, 40 do tasks[i] = gem.submit('fetch', { url = '%s/echo/x' }) end\n"
                    "assert(gem.wait_for_tasks(tasks, 50000))\n"
                    "for _, task in ipairs(tasks) do ids[gem.task_info(task).id] = true end\n"
                    "for _, reply in ipairs(gem.root.fetched) do\n"
                    "  assert(ids[reply.seen] and reply.json.params.n == '1'); ids[reply.seen] = nil\n"
                    "end\n"
                    "return #gem.root.fetched, gem.task_info(tasks[1]).result",
                    site.home->url);
    ck_assert_str_eq(GEMPOOL_OK(site.home, "shell", "--app", SITE_NAME, "-e", code), "40\t201\n");
    WAIT_UNTIL(strstr(GEMPOOL_OK(site.home, "shell", "-e", "gem.root.served"), "the clerk") != NULL);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("lua/serve");
    TCase *tests = test_case(suite, "serve");

    tcase_add_test(tests, serve_reloads_at_each_save_and_keeps_the_old_code_after_a_bad_one);
    tcase_add_test(tests, serve_says_what_to_do_about_a_migration_that_was_deleted_or_renamed);
    tcase_add_test(tests, a_gem_that_replaces_another_has_the_files_of_the_last_start);
    tcase_add_test(tests, files_load_as_people_save_them_or_say_why_not);
    tcase_add_test(tests, an_error_is_logged_with_its_frames_and_locals);
    tcase_add_test(tests, a_loop_a_recursion_and_a_hoard_do_not_cost_the_gem);
    tcase_add_test(tests, forked_steps_run_on_many_threads_and_a_service_loop_on_its_own);
    return suite;
}

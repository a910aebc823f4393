/* Each project gets a home of its own, and no application starts on another's data by accident. */
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "tests/lua/serving.h"

static const char notes[] = "local gem = require 'gempool'\n"
                            "gem.migration('create', function(root) root.notes = 0 end)\n"
                            "gem.route('POST', '/', function(request)\n"
                            "  request.session.seen = true\n"
                            "  gem.root.notes = gem.root.notes + 1\n"
                            "  return { notes = gem.root.notes }\n"
                            "end)\n";

static char *cookie_name; /* that the last note was answered with */

#define HERE(...) test_spawn((const char *const[]){test_built("gempool"), __VA_ARGS__, NULL})
#define DEFAULT_HOME site_file("s/gempool")

static void enter(const char *folder)
{
    mkdir(site_file(folder), 0700);
    ck_assert_int_eq(chdir(site_file(folder)), 0);
}

static void new_project(const char *folder)
{
    test_home_new();
    unsetenv("GEMPOOL_HOME");
    setenv("XDG_STATE_HOME", site_file("s"), 1);
    enter(folder);
    test_write_file("app.lua", notes);
}

/* Serves a file, adds a note, and returns how many there are. option may be NULL. */
static long add_note(const char *file, const char *option)
{
    int port = test_free_ports(1);
    struct test_process serve =
        HERE("serve", file, "--listen", test_format("%d", port), "--ports",
             test_format("%d", test_free_ports(1)), "--set", "maintenance=no", option);

    WAIT_UNTIL(count_in(test_read_file(serve.out_path), "Serving") > 0 || !test_process_alive(serve.pid));
    ck_assert_msg(test_process_alive(serve.pid), "%s", test_read_file(serve.err_path));

    struct http_reply reply = http_ask(http_client_new(port), "POST /");
    long count = number_in_text(http_ok(reply), "notes");
    const char *cookie = strstr(reply.head, "gempool-");
    ck_assert_ptr_nonnull(cookie);
    cookie_name = test_format("%.*s", (int)strcspn(cookie, "="), cookie);
    serving_stop(serve);
    return count;
}

static const char *refusal_of(const char *file, const char *option)
{
    struct test_outcome outcome = test_finish(HERE("serve", file, "--listen", "0", option));

    ck_assert_int_eq(outcome.status, 1);
    return outcome.err;
}

static long notes_in_shell(const char *option)
{
    return strtol(test_succeeded(test_finish(HERE("shell", "-e", "return gem.root.notes", option)), "shell"),
                  NULL, 10);
}

START_TEST(two_projects_share_neither_data_nor_cookies)
{
    new_project("one");
    ck_assert_int_eq(add_note("app.lua", NULL), 1);
    const char *first = cookie_name;
    new_project("two");
    ck_assert_int_eq(add_note("app.lua", NULL), 1);
    ck_assert_str_ne(cookie_name, first);

    ck_assert_int_eq(add_note("../one/app.lua", NULL), 2);
    ck_assert_str_eq(cookie_name, first);
    ck_assert_int_eq(notes_in_shell(NULL), 1);
    enter("one/inside");
    ck_assert_int_eq(notes_in_shell(NULL), 2);
}
END_TEST

START_TEST(data_follows_a_project_that_moves_and_not_a_copy)
{
    new_project(test_format("%0150d", 1));
    add_note("app.lua", NULL);
    test_succeeded(TEST_RUN("cp", "-a", ".", site_file("copy")), "cp");
    enter("copy");
    ASSERT_CONTAINS(test_finish(HERE("list")).err, "is a copy of the project in");
    ck_assert_int_eq(add_note("app.lua", NULL), 1);

    /* As a move to another filesystem does it. */
    test_succeeded(TEST_RUN("cp", "-a", site_file("copy"), site_file("moved")), "cp");
    enter("moved");
    test_succeeded(TEST_RUN("rm", "-r", site_file("copy")), "rm");
    ASSERT_CONTAINS(test_finish(HERE("list")).out, "moved/app.lua");
    ck_assert_int_eq(add_note("app.lua", NULL), 2);

    /* As `git clean` does. */
    enter(test_format("%0150d", 1));
    test_succeeded(TEST_RUN("rm", "-r", ".gempool"), "rm");
    ck_assert_int_eq(add_note("app.lua", NULL), 2);
}
END_TEST

START_TEST(a_copy_leaves_the_home_to_an_original_that_has_lost_its_marker)
{
    new_project("one");
    add_note("app.lua", NULL);
    test_succeeded(TEST_RUN("cp", "-a", ".", site_file("copy")), "cp");
    test_succeeded(TEST_RUN("rm", "-r", ".gempool"), "rm");
    enter("copy");
    ASSERT_CONTAINS(test_finish(HERE("list")).err, "is a copy of the project in");
    enter("one");
    ck_assert_int_eq(add_note("app.lua", NULL), 2);
}
END_TEST

START_TEST(a_file_that_has_moved_is_told_of_its_old_data_and_server)
{
    new_project("one");
    add_note("app.lua", NULL);
    enter("one/src");
    ck_assert_int_eq(rename("../app.lua", "app.lua"), 0);
    ASSERT_CONTAINS(test_finish(HERE("start", "app")).err, "`gempool unregister app`");
    test_write_file("app.lua", "error 'not yet'");
    ASSERT_CONTAINS(test_finish(HERE("serve", "app.lua", "--listen", "0")).out, "apart from the project in");
}
END_TEST

START_TEST(a_first_serve_that_does_not_start_leaves_no_server)
{
    new_project("one");
    test_write_file("app.lua", "error 'not yet'");
    ASSERT_CONTAINS(refusal_of("app.lua", NULL), "not yet");
    ck_assert_int_eq(count_in(test_finish(HERE("list")).out, "app.lua"), 0);

    test_write_file("app.lua", notes);
    add_note("app.lua", NULL);
    test_write_file("app.lua", "error 'share-home'");
    refusal_of("app.lua", NULL);
    ASSERT_CONTAINS(test_finish(HERE("list")).out, "app.lua");
}
END_TEST

START_TEST(a_project_that_was_served_from_the_default_home_stays_there)
{
    const char *in_default = test_format("--home=%s", DEFAULT_HOME);

    new_project("old");
    add_note("app.lua", in_default);
    ck_assert_int_eq(add_note("app.lua", NULL), 2);
    ck_assert_str_eq(cookie_name, "gempool-app");
    ck_assert_int_eq(rename(site_file("old"), site_file("renamed")), 0);
    ck_assert_int_eq(add_note("app.lua", NULL), 3);

    new_project("new");
    ASSERT_CONTAINS(refusal_of("app.lua", in_default), "would take over its data");
    ck_assert_int_eq(rename("app.lua", "fresh.lua"), 0);
    ck_assert_int_eq(add_note("fresh.lua", NULL), 1);
    ASSERT_CONTAINS(test_finish(HERE("status", "app")).out, "renamed/app.lua");
    ck_assert_int_eq(notes_in_shell(in_default), 3);
}
END_TEST

START_TEST(a_new_application_is_refused_on_anothers_data_unless_told)
{
    new_project("one");
    add_note("app.lua", NULL);
    test_write_file("app2.lua", notes);
    ASSERT_CONTAINS(refusal_of("app2.lua", NULL), "holds the data of the application \"app\"");
    ck_assert_int_eq(count_in(test_finish(HERE("list")).out, "app2"), 0);

    ck_assert_int_eq(add_note("app2.lua", "--set=application=app"), 2);
    test_write_file("app3.lua", notes);
    ck_assert_int_eq(add_note("app3.lua", "--set=share-home=yes"), 1);
}
END_TEST

START_TEST(the_repository_remembers_an_application_that_has_no_data_or_server)
{
    struct test_home *home = test_home_new();
    struct test_home *imported = test_home_new();

    for (const char *const *name = SETTINGS("first", "second"); *name != NULL; name++)
        test_write_file(site_file(test_format("%s.lua", *name)), "");
    GEMPOOL_OK(home, "register", "first", "--app", site_file("first.lua"), "--resources", "a");
    GEMPOOL_OK(home, "start");
    test_write_file(site_file("export"), GEMPOOL_OK(home, "export"));
    GEMPOOL_OK(imported, "import", site_file("export"));
    GEMPOOL_OK(imported, "register", "second", "--app", site_file("second.lua"), "--resources", "a");
    ASSERT_CONTAINS(GEMPOOL(imported, "start").err, "holds the data of the application \"first\"");
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("homes");
    TCase *tests = test_case(suite, "homes");

    tcase_add_test(tests, two_projects_share_neither_data_nor_cookies);
    tcase_add_test(tests, data_follows_a_project_that_moves_and_not_a_copy);
    tcase_add_test(tests, a_copy_leaves_the_home_to_an_original_that_has_lost_its_marker);
    tcase_add_test(tests, a_file_that_has_moved_is_told_of_its_old_data_and_server);
    tcase_add_test(tests, a_first_serve_that_does_not_start_leaves_no_server);
    tcase_add_test(tests, a_project_that_was_served_from_the_default_home_stays_there);
    tcase_add_test(tests, a_new_application_is_refused_on_anothers_data_unless_told);
    tcase_add_test(tests, the_repository_remembers_an_application_that_has_no_data_or_server);
    return suite;
}

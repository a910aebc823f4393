/* The manual's first application builds against an installed copy, and runs from it. */
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

#include "tests/system/site.h"

static void shell(const char *script)
{
    test_succeeded(TEST_RUN("sh", "-ec", test_format("cd '%s'; %s", test_folder(), script)), script);
}

/*
 * The prefix is compiled in, so it takes a build of its own. That is first made for another prefix, as after
 * scripts/demo. The tree it was built in is then removed.
 */
static void install(void)
{
    shell(test_format("make -s -C '%s' distdir distdir=\"$PWD/source\"", test_built(".")));
    shell("prefix=$PWD/prefix; cd source; "
          "./configure -q --disable-dependency-tracking --prefix=\"$PWD/unused\" CFLAGS=-O0 LDFLAGS=; make "
          "-s -j2; "
          "./configure -q --disable-dependency-tracking --prefix=\"$prefix\" CFLAGS=-O0 LDFLAGS=; "
          "make -s -j2; make -s install; cd ..; rm -rf source");
}

static void copy_first_example(const char *manual, const char *path)
{
    const char *text = test_read_file(manual);

    ASSERT_CONTAINS(text, "```c\n");
    text = strstr(text, "```c\n") + strlen("```c\n");
    test_write_file(path, test_format("%.*s", (int)(strstr(text, "```") - text), text));
}

static const char *serve_and_ask(const struct test_home *home, const char *module, const char *line)
{
    int port = test_free_ports(1);
    struct test_process server =
        test_spawn((const char *const[]){site_file("prefix/bin/gempool"), "--home", home->path, "serve",
                                         module, "--listen", test_format("127.0.0.1:%d", port), NULL});

    WAIT_UNTIL(test_port_answers(port) || !test_process_alive(server.pid));

    struct http_reply reply = http_ask(http_client_new(port), "%s", line);
    kill(server.pid, SIGINT);
    test_succeeded(test_finish(server), "serve");
    return test_format("%d %s", reply.status, reply.body);
}

START_TEST(an_application_builds_and_runs_outside_the_tree)
{
    static const char *const inherited[] = {"MAKEFLAGS", "MAKELEVEL",       "MFLAGS",
                                            "CC",        "LD_LIBRARY_PATH", "GEMPOOL_COMMAND"};
    struct test_home *home = test_home_new();

    for (size_t i = 0; i < sizeof inherited / sizeof inherited[0]; i++)
        unsetenv(inherited[i]);
    install();
    copy_first_example(test_source("docs/web.md"), site_file("notes.c"));
    setenv("PKG_CONFIG_PATH", site_file("prefix/lib/pkgconfig"), 1);
    shell("cc -shared -fPIC $(pkg-config --cflags --libs gempool) -Wall -Wextra -Werror -o notes.so notes.c");
    copy_first_example(test_source("docs/testing.md"), site_file("test-notes.c"));
    shell("cc -Wall -Wextra -Werror -o test-notes test-notes.c $(pkg-config --cflags --libs gempool-test); "
          "./test-notes");

    ck_assert_str_eq(serve_and_ask(home, site_file("notes.so"), "POST /notes?text=hello"), "201 {\"id\":0}");
    ck_assert_str_eq(serve_and_ask(home, site_file("notes.so"), "GET /notes/0"), "200 {\"text\":\"hello\"}");
    ck_assert_str_eq(
        serve_and_ask(test_home_new(), site_file("prefix/lib/gempool/examples/bank.so"), "POST /counter"),
        "200 {\"value\":1}");
    ck_assert_int_ne(access(site_file("prefix/lib/gempool/examples/bank.la"), F_OK), 0);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("installed");
    TCase *tests = test_case(suite, "installed");

    tcase_set_timeout(tests, 900);
    tcase_add_test(tests, an_application_builds_and_runs_outside_the_tree);
    return suite;
}

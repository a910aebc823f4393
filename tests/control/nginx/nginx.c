/* The nginx configuration in each of its forms, the command serve, and the Docker files. */
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

#include "tests/support/bank.h"

static void assert_nginx_accepts(const char *config)
{
    const char *file = test_format("%s/trial.conf", test_folder());

    test_write_file(file, config);
    test_succeeded(TEST_RUN(test_nginx_program(), "-t", "-e", "stderr", "-p", test_folder(), "-c", file),
                   "nginx -t");
}

static void assert_fits_in_http(const char *blocks)
{
    assert_nginx_accepts(test_format("pid pid; error_log stderr; events {}\n"
                                     "http { access_log off; client_body_temp_path t; fastcgi_temp_path t;\n"
                                     "proxy_temp_path t; scgi_temp_path t; uwsgi_temp_path t;\n%s}\n",
                                     blocks));
}

static const char *free_address(void)
{
    return test_format("127.0.0.1:%d", test_free_ports(1));
}

START_TEST(two_homes_with_one_server_name_fit_in_one_nginx)
{
    const struct test_home *first = home_with(BANK, 2);
    const struct test_home *second = home_with(BANK, 256);

    assert_fits_in_http(test_format("%s%s",
                                    GEMPOOL_OK(first, "nginx-config", "bank", "--listen", free_address()),
                                    GEMPOOL_OK(second, "nginx-config", "bank", "--listen", free_address())));

    GEMPOOL_OK(second, "register", "bank", "--set", "prefix=/second");
    assert_fits_in_http(test_format("%s%s server { listen %s;\n%s%s}\n",
                                    GEMPOOL_OK(first, "nginx-config", "bank", "--upstream"),
                                    GEMPOOL_OK(second, "nginx-config", "bank", "--upstream"), free_address(),
                                    GEMPOOL_OK(first, "nginx-config", "bank", "--location"),
                                    GEMPOOL_OK(second, "nginx-config", "bank", "--location")));
}
END_TEST

START_TEST(a_standalone_folder_may_have_any_name)
{
    const struct test_home *home = home_with(BANK, 1);
    const char *folder = test_format("%s/it's a \"$x\"; #{{name}} \\n", test_folder());

    /* Otherwise the workers of root's nginx would keep their files elsewhere. */
    test_succeeded(TEST_RUN("chmod", "o+x", test_folder(), test_format("%s/..", test_folder())), "chmod");

    const char *config =
        GEMPOOL_OK(home, "nginx-config", "bank", "--listen", free_address(), "--standalone", folder);

    assert_nginx_accepts(config);
    ck_assert_int_eq(access(test_format("%s/body", folder), F_OK), 0);
    ck_assert(strstr(config, "daemon") == NULL && strstr(config, "access_log off;") != NULL);
}
END_TEST

START_TEST(the_upstream_follows_the_settings)
{
    const struct test_home *home = test_home_new();

    GEMPOOL_OK(home, "register", "bank", "--app", BANK, "--ports", "9001", "--set", "bind=::", "--set",
               "request-timeout=2m");
    ASSERT_CONTAINS(GEMPOOL_OK(home, "nginx-config", "bank"), "server [::1]:9001 ");
    ASSERT_CONTAINS(GEMPOOL_OK(home, "nginx-config", "bank"), "fastcgi_read_timeout 130s;");
    ASSERT_CONTAINS(GEMPOOL_OK(home, "nginx-config", "bank", "--upstream-host", "gems"), "server gems:9001 ");
    ASSERT_CONTAINS(
        GEMPOOL_OK(home, "nginx-config", "bank", "--upstream-host", "a", "--upstream-host", "::2"),
        "    server [::2]:9001 max_fails=1 fail_timeout=5s;\n    server a:9001 max_fails=0 backup;\n");
    ASSERT_FAILS(GEMPOOL(home, "nginx-config", "bank", "--upstream-host", "a", "--upstream-host", "b;"), 2,
                 "bad host");
    GEMPOOL_OK(home, "register", "bank", "--resources", "a", "--unset", "ports");
    ASSERT_FAILS(GEMPOOL(home, "nginx-config", "bank"), 1, "no ports");
}
END_TEST

/* A form of exactly this size, as curl's argument. */
static const char *body_of(int size)
{
    const char *file = test_format("%s/form", test_folder());

    test_write_file(file, test_format("x=%0*d", size - 2, 0));
    return test_format("@%s", file);
}

START_TEST(the_prefix_and_the_body_limit_hold_through_nginx)
{
    struct test_home *home = test_home_new();

    test_home_serve(home, "bank", BANK, 1, (const char *const[]){"prefix=a/b/", "body-limit=512K", NULL});
    const char *counter = test_format("%s/a/b/counter", home->url);
    ASSERT_CONTAINS(CURL(test_format("%s/a/b", home->url)), "GET /total");
    ASSERT_CONTAINS(CURL("-i", test_format("%s/a/bc", home->url)), "HTTP/1.1 404");

    /* nginx keeps a body this large in a file, under a folder that only this user may enter. */
    ASSERT_CONTAINS(CURL("-d", body_of(512 << 10), counter), "{\"value\":1}");
    const char *refusal = CURL("-i", "-d", body_of((512 << 10) + 1), counter);
    ASSERT_CONTAINS(refusal, "HTTP/1.1 413");
    ASSERT_CONTAINS(refusal, "524288 bytes (the setting body-limit)");
    ASSERT_CONTAINS(CURL("-H", "Transfer-Encoding: chunked", "-d", body_of(600 << 10), counter),
                    "body-limit");
    ASSERT_CONTAINS(CURL(counter), "{\"value\":1}");
}
END_TEST

START_TEST(serve_leaves_nothing_behind_however_it_ends)
{
    static const int endings[] = {SIGINT, SIGTERM, SIGKILL};
    const struct test_home *home = test_home_new();
    int port = test_free_ports(1);
    const char *url = test_format("http://127.0.0.1:%d/", port);

    for (int i = 0; i < 3; i++) {
        struct test_process serve = GEMPOOL_SPAWN(home, "serve", BANK, "--listen", number(port));
        WAIT_UNTIL(strstr(test_read_file(serve.out_path), url) != NULL || !test_process_alive(serve.pid));
        ck_assert_msg(test_process_alive(serve.pid), "%s", test_read_file(serve.err_path));
        ASSERT_CONTAINS(CURL("-d", "", test_format("%scounter", url)), test_format("{\"value\":%d}", i + 1));
        ASSERT_FAILS(GEMPOOL(home, "serve", BANK), 1, "bank is already running");
        ASSERT_FAILS(GEMPOOL(home, "serve", copy_of(BANK, "other.so"), "--listen", number(port)), 1,
                     "Address already in use");

        pid_t supervisor = test_home_pid(home, "supervisor");
        kill(serve.pid, endings[i]);
        ck_assert_int_eq(test_finish(serve).status, endings[i] == SIGKILL ? 128 + SIGKILL : 0);
        if (endings[i] == SIGKILL)
            WAIT_UNTIL(!test_process_alive(supervisor) && !test_port_answers(port));
        ck_assert(!test_process_alive(supervisor) && !test_port_answers(port));
    }
}
END_TEST

START_TEST(the_containers_script_serves_and_writes_the_site)
{
    const struct test_home *home = test_home_new();
    const char *site = test_format("%s/site.conf", test_folder());
    int port = test_free_ports(1);
    struct test_process container = test_spawn(
        (const char *const[]){"env", test_format("PATH=%s:/usr/bin:/bin", test_built("")),
                              test_format("GEMPOOL_HOME=%s", home->path),
                              test_format("GEMPOOL_SITE=%s", site), test_format("GEMPOOL_PORTS=%d", port),
                              "GEMPOOL_BIND=127.0.0.1", test_source("nginx/container-start"), BANK, NULL});

    WAIT_UNTIL(GEMPOOL(home, "status", "app").status == 0);
    ASSERT_CONTAINS(test_read_file(site), test_format("server gempool:%d ", port));
    kill(container.pid, SIGTERM);
    ck_assert_int_eq(test_finish(container).status, 0);
}
END_TEST

START_TEST(the_compose_file_is_valid)
{
    const char *config = test_succeeded(
        TEST_RUN("docker-compose", "-f", test_source("nginx/compose.yaml"), "config"), "docker-compose");

    ASSERT_CONTAINS(config, "dockerfile: nginx/Dockerfile");
    ASSERT_CONTAINS(config, "/var/lib/gempool-nginx");
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("control/nginx");
    TCase *tests = test_case(suite, "nginx");

    tcase_add_test(tests, two_homes_with_one_server_name_fit_in_one_nginx);
    tcase_add_test(tests, a_standalone_folder_may_have_any_name);
    tcase_add_test(tests, the_upstream_follows_the_settings);
    tcase_add_test(tests, the_prefix_and_the_body_limit_hold_through_nginx);
    tcase_add_test(tests, serve_leaves_nothing_behind_however_it_ends);
    tcase_add_test(tests, the_containers_script_serves_and_writes_the_site);
    if (access("/usr/bin/docker-compose", X_OK) == 0 || access("/usr/local/bin/docker-compose", X_OK) == 0)
        tcase_add_test(tests, the_compose_file_is_valid);
    else
        puts("docker-compose is not installed: skipping the check of nginx/compose.yaml");
    return suite;
}

/* Templates, uploads, static files and limits, through nginx. */
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "tests/deploy/host.h"

static void put_file(const char *name, const char *text)
{
    test_succeeded(TEST_RUN("install", "-D", "-m644", "/dev/null", site_file(name)), "install");
    test_write_file(site_file(name), text);
}

/* From a copy, so that its templates can lie beside it. */
static void serve(int gems, const char *const *settings)
{
    struct test_home *home = test_home_new();
    const char *module = site_file("shop.so");

    test_succeeded(TEST_RUN("cp", test_built("tests/sites/.libs/pages_app.so"), module), "cp");
    site_serve(home, module, gems, settings);
}

static char *url(const char *path)
{
    return test_format("%s%s", site.home->url, path);
}

static struct http_reply ask(const char *line, const char *headers, const char *body)
{
    http_send(site.client, line, headers, body);
    return http_receive(site.client);
}

START_TEST(a_script_stays_text_in_a_page_and_in_a_cookie)
{
    const char *jar = site_file("jar");

    put_file("shop.templates/parts/layout.html",
             "\xef\xbb\xbf<a href=\"{{@prefix}}/\">{{$body}}{{/body}}</a>\r\n");
    put_file("shop.templates/items.html", "\xef\xbb\xbf{{<parts/layout}}\r\n{{$body}}\r\n"
                                          "{{#items}}<i>{{.}}</i>{{/items}}<b title='{{@last}}'>\r\n"
                                          "{{/body}}\r\n{{/parts/layout}}\r\n");
    put_file("shop.templates/feed.xml", "<a>{{mail}}</a>");
    put_file("shop.templates/items.html~", "{{#unfinished");
    put_file("shop.templates/.#items.html", "{{#unfinished");
    serve(1, SETTINGS("prefix=/shop"));

    ck_assert_str_eq(
        CURL("-L", "-b", jar, "-c", jar, "-w", "%{content_type}", "--data-urlencode",
             "item=<script>'é';\r\n</script>", url("/shop/items")),
        "<a href=\"/shop/\"><i>&lt;script&gt;&#39;é&#39;;\r\n&lt;/script&gt;</i>"
        "<b title='&lt;script&gt;&#39;é&#39;;\r\n&lt;/script&gt;'>\r\n</a>\r\ntext/html; charset=utf-8");
    ck_assert_str_eq(CURL("-w", " %{content_type}", url("/shop/pages/own.txt")),
                     "Dear R&D, see /shop/ text/plain; charset=utf-8");
    ck_assert_str_eq(CURL("-w", " %{content_type}", url("/shop/pages/feed.xml")),
                     "<a>Dear R&amp;D, see /shop/</a> application/xml; charset=utf-8");

    ck_assert_int_eq(http_ask(site.client, "GET /shop/rendered/items.html").status, 500);
    ASSERT_CONTAINS(site_gem_log(0), "items.html:3: @last needs a request");
    ck_assert_int_eq(http_ask(site.client, "GET /shop/pages/x%%0Aforged").status, 500);
    ASSERT_CONTAINS(site_gem_log(0), "there is no template called x");
    ck_assert_ptr_null(strstr(site_gem_log(0), "\nforged"));
}
END_TEST

START_TEST(a_task_fills_a_template)
{
    serve(1, NULL);
    GEMPOOL_OK(site.home, "register", "tasks", "--app", site.module, "--resources", "mail", "--set",
               "prefix=/shop");
    GEMPOOL_OK(site.home, "start", "tasks");
    ck_assert_str_eq(http_ok(ask("POST /mail", "", "")), "\"Dear R&D, see /shop/\"");
}
END_TEST

static const char *send_form(const char *token)
{
    return CURL("-b", site_file("jar"), "-H", "Origin: null", "--form-string",
                test_format("csrf_token=%s", token), "-F", test_format("file=@%s", site_file("jar")),
                url("/form"));
}

START_TEST(a_pages_token_lets_its_multipart_form_through)
{
    put_file("shop.templates/form.html", "{{@csrf_token}}");
    serve(1, NULL);
    ck_assert_str_eq(send_form(CURL("-c", site_file("jar"), url("/form"))), "taken");
    ASSERT_CONTAINS(send_form("wrong"), "\"error\"");
}
END_TEST

static void assert_restart_fails(const char *message)
{
    struct test_outcome outcome = GEMPOOL(site.home, "restart");

    ck_assert_int_eq(outcome.status, 1);
    ASSERT_CONTAINS(outcome.err, message);
    ck_assert_str_eq(CURL(url("/pages/a.html")), "first");
}

START_TEST(templates_change_only_at_a_restart_that_finds_them_sound)
{
    put_file("shop.templates/a.html", "first");
    serve(1, NULL);

    pid_t crashed = site_gem_pid(0);
    put_file("shop.templates/a.html", "second\n{{#open}}");
    ck_assert_int_eq(kill(crashed, SIGKILL), 0);
    WAIT_UNTIL(site_gem_pid(0) != crashed && site_gem_pid(0) != 0);
    ck_assert_str_eq(CURL(url("/pages/a.html")), "first");

    assert_restart_fails("a.html:2: open is never closed");
    put_file("shop.templates/a.html", "{{>gone}}");
    assert_restart_fails("a.html:1: there is no template called gone");
    put_file("shop.templates/a.html", "\n\ncaf\xe9");
    assert_restart_fails("a.html:3: this line is not UTF-8");
    put_file("shop.templates/a.html", "");
    put_file("shop.templates/own.txt", "");
    assert_restart_fails("already a template called own.txt");

    GEMPOOL_OK(site.home, "register", SITE_NAME, "--set", test_format("templates=%s", site_file("views")));
    assert_restart_fails("views, which is not a folder");
    put_file("views/a.html", "third");
    GEMPOOL_OK(site.home, "restart");
    ck_assert_str_eq(CURL(url("/pages/a.html")), "third");
}
END_TEST

static const char *random_file(int number, size_t size)
{
    const char *path = site_file(test_format("sent-%d.bin", number));
    FILE *file = fopen(path, "we");
    unsigned seed = (unsigned)number;

    ck_assert_ptr_nonnull(file);
    for (size_t i = 0; i < size; i++)
        putc_unlocked(i % 1000 < 10 ? "\r\n--------"[i % 1000] : rand_r(&seed) >> 8, file);
    ck_assert_int_eq(fclose(file), 0);
    return path;
}

static struct test_process start_upload(const char *path)
{
    return test_spawn((const char *const[]){
        "curl", "-sS", "--noproxy", "*", "-F", test_format("gate=%s", site_file("gate")), "-F",
        test_format("file=@%s;type=image/x-test", path), url("/files"), NULL});
}

static void assert_stored(struct test_process upload, const char *path)
{
    const char *reply = test_succeeded(test_finish(upload), "curl");
    const char *got = site_file("got");

    ASSERT_CONTAINS(reply, "{\"id\":");

    const char *head = CURL("-D-", "-o", got, url(test_format("/files/%ld", number_in_text(reply, "id"))));
    ASSERT_CONTAINS(head, "Content-Type: image/x-test\r\n");
    ASSERT_CONTAINS(head, test_format("attachment; filename=\"%s\"", strrchr(path, '/') + 1));
    test_succeeded(TEST_RUN("cmp", path, got), "cmp");
}

START_TEST(parallel_uploads_that_are_rerun_arrive_byte_for_byte_once)
{
    enum {
        UPLOADS = 16
    };
    struct test_process uploads[UPLOADS];
    const char *paths[UPLOADS];

    serve(2, NULL);
    gate_close("gate");
    for (int i = 0; i < UPLOADS; i++) {
        paths[i] = random_file(i, (size_t)i * i * 4001);
        uploads[i] = start_upload(paths[i]);
        /* Each gem is held with a write to the same array, so one of the two has to lose. */
        if (i < 2)
            WAIT_UNTIL(site_lines("gate.ran") == i + 1);
    }
    gate_open("gate");
    for (int i = 0; i < UPLOADS; i++)
        assert_stored(uploads[i], paths[i]);
    ck_assert_int_gt(site_lines("gate.ran"), UPLOADS);
    ck_assert_int_eq(http_ask(site.client, "GET /files/%d", UPLOADS).status, 404);
}
END_TEST

START_TEST(a_large_file_goes_in_and_comes_out)
{
    const char *path = random_file(1, 15 << 20);

    serve(1, SETTINGS("body-limit=16M"));
    assert_stored(start_upload(path), path);
}
END_TEST

static void assert_refused(struct http_reply reply, int status, const char *message)
{
    ck_assert_msg(reply.status == status, "%d, not %d: %s", reply.status, status, reply.body);
    ASSERT_CONTAINS(reply.head, "application/json");
    ASSERT_CONTAINS(reply.body, message);
    site.client = http_client_new(site.home->http_port);
}

static const char *repeated(const char *text, int times)
{
    char *all = test_format("%s", "");

    while (times-- > 0)
        all = talloc_strdup_append_buffer(all, text);
    return all;
}

START_TEST(each_limit_is_named_whether_nginx_or_the_gem_refuses)
{
    serve(1, SETTINGS("body-limit=16K", "prefix=/shop"));
    assert_refused(ask("POST /shop/items", "", repeated("x", 16385)), 413,
                   "16384 bytes (the setting body-limit)");
    assert_refused(ask("POST /shop/items", "", repeated("a&", 1001)), 400, "more than 1000 fields");
    assert_refused(ask("POST /shop/items", "Content-Type: application/json\r\n", repeated("[", 65)), 422,
                   "more than 64 deep");
    assert_refused(ask(test_format("GET /shop%s", repeated("/a", 64)), "", ""), 414, "more than 64 segments");
    assert_refused(ask(test_format("GET /shop/?%08200d", 0), "", ""), 414, "longer than 8192 bytes");
    assert_refused(ask("POST /shop/items", test_format("X: %08200d\r\n", 0), "a"), 431, "8192 bytes each");
    assert_refused(ask("GET /shop/client", repeated(test_format("X: %04000d\r\n", 0), 9), ""), 431, "32768");
    assert_refused(ask("GET /shop/client", repeated("X: 1\r\n", 200), ""), 431, "more than 200 headers");
    assert_refused(ask("GET /shop/client", repeated("X: 1\r\n", 5000), ""), 431, " 200 ");
    http_ok(ask("GET /shop/client", repeated("X: 1\r\n", 190), ""));
}
END_TEST

START_TEST(nginx_serves_the_static_folder_and_nothing_around_it)
{
    static const char *const hidden[] = {"/.git/config", "/../secret",  "../secret",   "/%2e%2e/secret",
                                         "/missing",     "/a%0Aforged", "/a%0Aforged/"};
    const char *folder = "my \"files\"";

    open_test_folder();
    put_file(test_format("%s/css/é.css", folder), "p {}");
    put_file(test_format("%s/.git/config", folder), "private");
    put_file(test_format("%s/../secret", folder), "private");
    serve(1, SETTINGS("prefix=/shop", test_format("static=%s", site_file(folder))));

    struct http_reply reply = http_ask(site.client, "GET /shop/static/css/%%C3%%A9.css");
    ck_assert_str_eq(http_ok(reply), "p {}");
    ASSERT_CONTAINS(reply.head, "Content-Type: text/css; charset=utf-8");
    ASSERT_CONTAINS(reply.head, "Cache-Control: no-cache");
    for (size_t i = 0; i < sizeof hidden / sizeof hidden[0]; i++) {
        reply = http_ask(site.client, "GET /shop/static%s", hidden[i]);
        ck_assert_msg(reply.status == 404 || reply.status == 400, "%s: %d", hidden[i], reply.status);
    }
    ck_assert_ptr_null(strstr(
        test_read_file(site_file(test_format("nginx-%d/error.log", site.home->http_port))), "\nforged"));

    GEMPOOL_OK(site.home, "register", SITE_NAME, "--set", "static=/srv/$uri");
    ASSERT_CONTAINS(GEMPOOL(site.home, "nginx-config", SITE_NAME).err, "its path has a $");
    GEMPOOL_OK(site.home, "register", SITE_NAME, "--set", test_format("static=%s", site_file("none")));
    ASSERT_CONTAINS(GEMPOOL(site.home, "nginx-config", SITE_NAME, "--standalone", site_file("n")).err,
                    "none, which is not a folder");
}
END_TEST

START_TEST(forwarded_headers_count_only_from_a_trusted_proxy)
{
    const char *forwarded = "X-Forwarded-For: 192.0.2.1, 192.0.2.2, 10.1.1.1\r\nX-Forwarded-Proto: https\r\n";
    const char *const settings[] = {"trusted-proxies=", "trusted-proxies=10.0.0.0/8",
                                    "trusted-proxies=10.0.0.0/8, 127.0.0.1 ::1"};
    const char *direct = "{\"address\":\"127.0.0.1\",\"https\":false}";

    serve(1, SETTINGS(settings[_i]));
    ck_assert_str_eq(http_ok(ask("GET /client", "", "")), direct);
    ck_assert_str_eq(http_ok(ask("GET /client", forwarded, "")),
                     _i == 2 ? "{\"address\":\"192.0.2.2\",\"https\":true}" : direct);
    ck_assert_str_eq(http_ok(ask("GET /client", "", "")), direct);
    ASSERT_CONTAINS(GEMPOOL(site.home, "register", SITE_NAME, "--set", "trusted-proxies=10.0.0.0/33").err,
                    "expected IP addresses or networks");
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("pages");
    TCase *tests = test_case(suite, "pages");

    tcase_add_test(tests, a_script_stays_text_in_a_page_and_in_a_cookie);
    tcase_add_test(tests, a_task_fills_a_template);
    tcase_add_test(tests, a_pages_token_lets_its_multipart_form_through);
    tcase_add_test(tests, templates_change_only_at_a_restart_that_finds_them_sound);
    tcase_add_test(tests, parallel_uploads_that_are_rerun_arrive_byte_for_byte_once);
    tcase_add_test(tests, a_large_file_goes_in_and_comes_out);
    tcase_add_test(tests, each_limit_is_named_whether_nginx_or_the_gem_refuses);
    tcase_add_test(tests, nginx_serves_the_static_folder_and_nothing_around_it);
    tcase_add_loop_test(tests, forwarded_headers_count_only_from_a_trusted_proxy, 0, 3);
    return suite;
}

/* What an application's author relies on, through nginx: HTTP, limits, settings and migrations. */
#include "tests/system/site.h"

#define JSON_TYPE "Content-Type: application/json\r\n"

static struct http_reply post(const char *path, const char *headers, const char *body)
{
    http_send(site.client, test_format("POST %s", path), headers, body);
    return http_receive(site.client);
}

static char *letters(size_t count)
{
    return memset(talloc_zero_size(test_context(), count + 1), 'a', count);
}

START_TEST(routes_methods_and_headers_survive_nginx)
{
    serve_probe(1, NULL);
    ck_assert_int_eq(http_ask(site.client, "GET /nowhere").status, 404);
    ck_assert_int_eq(http_ask(site.client, "PUT /show").status, 405);
    ASSERT_CONTAINS(http_ask(site.client, "PUT /show").head, "Allow: GET, HEAD\r\n");

    struct http_reply reply = http_ask(site.client, "HEAD /large?size=12");
    ck_assert_str_eq(http_ok(reply), "");
    ASSERT_CONTAINS(reply.head, "Content-Length: 12\r\n");
    ck_assert_str_eq(http_ok(post("/mirror/a%2Fb/%C3%A9%0A", "X-Tag: one\r\nx-tag: two\r\n", "raw")),
                     "{\"path\":\"/mirror/a/b/\xc3\xa9\\n\",\"rest\":\"a/b/\xc3\xa9\\n\",\"tag\":\"one, "
                     "two\",\"size\":3}");
    ck_assert_str_eq(http_ok(http_ask(site.client, "GET /headers")), "fits");
}
END_TEST

START_TEST(forms_and_json_arrive_and_bad_json_changes_nothing)
{
    const char *document = "{\"a\":[1,{\"b\":\"<\\\"\xc3\xa9>\"}],\"c\":0.1}";

    serve_probe(2, NULL);
    ck_assert_int_eq(post("/document", "", "document=a+b%26c").status, 204);
    ck_assert_str_eq(http_ok(http_ask(site.client, "GET /document")), "\"a b&c\"");
    ck_assert_int_eq(post("/document", JSON_TYPE, test_format("{\"document\":%s}", document)).status, 204);

    struct http_reply reply = post("/document", JSON_TYPE, "{\"document\":\n[1,}");
    ck_assert_int_eq(reply.status, 400);
    ASSERT_CONTAINS(reply.body, "not valid JSON");
    ASSERT_CONTAINS(reply.body, "line 2");
    ck_assert_str_eq(http_ok(http_ask(site.client, "GET /document")), document);
}
END_TEST

START_TEST(a_body_over_the_limit_gets_413_from_nginx_and_from_the_gem)
{
    serve_probe(1, SETTINGS("body-limit=100000"));
    ck_assert_int_eq(number_in_text(http_ok(post("/mirror/", "", letters(100000))), "size"), 100000);
    ck_assert_int_eq(post("/bump", "", letters(100001)).status, 413);

    int gem = site_connect(0);
    const char *response = peer_ask(gem, PEER_REQUEST(letters(100001), "REQUEST_METHOD=POST",
                                                      "REQUEST_URI=/bump", "CONTENT_LENGTH=100001"));
    ASSERT_CONTAINS(response, "Status: 413");
    ASSERT_CONTAINS(response, "body-limit");
    ck_assert_int_eq(number_in_text(peer_ask(gem, site_request("GET /show", NULL)), "value"), 0);
}
END_TEST

START_TEST(large_replies_arrive_whole_and_too_large_ones_are_errors)
{
    static const size_t sizes[] = {0, 8000, 12000, 65528, 10000000};

    serve_probe(1, NULL);
    for (size_t i = 0; i < sizeof sizes / sizeof sizes[0]; i++) {
        struct http_reply reply = http_ask(site.client, "GET /large?size=%zu", sizes[i]);
        http_ok(reply);
        ck_assert_uint_eq(reply.size, sizes[i]);
        for (size_t at = 0; at < reply.size; at++) {
            if (reply.body[at] != (char)('a' + at % 23))
                ck_abort_msg("byte %zu of %zu is wrong", at, reply.size);
        }
    }
    ck_assert_int_eq(http_ask(site.client, "GET /large?size=30000000").status, 500);
    ASSERT_CONTAINS(site_gem_log(0), "OutOfMemory");
    http_ok(http_ask(site.client, "GET /large?size=10000000"));
}
END_TEST

START_TEST(a_prefix_mounts_routes_and_redirects)
{
    serve_probe(1, SETTINGS("prefix=/shop"));
    ASSERT_CONTAINS(http_ok(post("/shop/mirror/x", "", "")), "\"path\":\"/mirror/x\"");
    ck_assert_int_eq(http_ask(site.client, "GET /about").status, 404);
    ASSERT_CONTAINS(site_ask(0, "GET /about"), "Status: 404");

    struct http_reply reply = http_ask(site.client, "GET /shop/");
    ck_assert_int_eq(reply.status, 303);
    ASSERT_CONTAINS(reply.head, "Location: /shop/about\r\n");
}
END_TEST

static struct test_outcome deploy(const char *first, const char *second)
{
    int port = site.home->first_port;

    GEMPOOL_OK(site.home, "register", SITE_NAME, "--app", site.module, "--ports",
               test_format("%d-%d", port, port + site.gems - 1), "--set", first, "--set", second);
    return GEMPOOL(site.home, "restart", SITE_NAME);
}

static void check_about(const char *greeting, const char *history)
{
    for (int gem = 0; gem < site.gems; gem++)
        ASSERT_CONTAINS(site_ask(gem, "GET /about"),
                        test_format("{\"greeting\":\"%s\",\"history\":\"%s\"}", greeting, history));
}

START_TEST(migrations_run_once_each_in_order_and_settings_follow_a_restart)
{
    serve_probe(4, NULL);
    check_about("none", "1");
    test_succeeded(deploy("app.version=3", "app.greeting=good day = yes"), "restart");
    check_about("good day = yes", "123");
    GEMPOOL_OK(site.home, "stop");
    GEMPOOL_OK(site.home, "start");
    check_about("good day = yes", "123");
}
END_TEST

START_TEST(a_failed_migration_keeps_the_old_code_serving_and_undoes_those_deployed_with_it)
{
    serve_probe(2, NULL);

    pid_t old = site_gem_pid(0);
    struct test_outcome failed = deploy("app.version=3", "app.broken=yes");
    ck_assert_int_eq(failed.status, 1);
    ASSERT_CONTAINS(failed.err, "a third");
    ASSERT_CONTAINS(failed.err, "this migration is broken");
    ck_assert_int_eq(site_gem_pid(0), old);
    check_about("none", "1");
    http_ok(http_ask(site.client, "POST /bump"));

    test_succeeded(deploy("app.version=3", "app.broken=no"), "restart");
    check_about("none", "123");
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("web");
    TCase *tests = test_case(suite, "web");

    tcase_add_test(tests, routes_methods_and_headers_survive_nginx);
    tcase_add_test(tests, forms_and_json_arrive_and_bad_json_changes_nothing);
    tcase_add_test(tests, a_body_over_the_limit_gets_413_from_nginx_and_from_the_gem);
    tcase_add_test(tests, large_replies_arrive_whole_and_too_large_ones_are_errors);
    tcase_add_test(tests, a_prefix_mounts_routes_and_redirects);
    tcase_add_test(tests, migrations_run_once_each_in_order_and_settings_follow_a_restart);
    tcase_add_test(tests, a_failed_migration_keeps_the_old_code_serving_and_undoes_those_deployed_with_it);
    return suite;
}

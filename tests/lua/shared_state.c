/*
 * Handlers that rely on a library's settings, or on gem.cache, are right although they share a gem. The
 * application is shared_state.lua.
 */
#include "tests/lua/stops.h"

static void serve(void)
{
    mkdir(site_file("vendor"), 0700);
    copy_lua_file("languages.lua", "vendor/languages.lua");
    serve_with_stops("shared_state.lua", NULL);
}

START_TEST(a_request_whose_setting_another_changed_is_run_again)
{
    static const char *const places[] = {"upvalue", "module", "global", "nested",
                                         "stack",   "added",  "closure"};

    serve();
    for (size_t i = 0; i < sizeof places / sizeof *places; i++) {
        int fd = send_to_stop(test_format("GET /speak/%s", places[i]), places[i]);
        body_of(test_format("GET /set/%s/de", places[i]));
        WAIT_UNTIL(site_lines(places[i]) == 2);
        let_go(places[i]);
        ck_assert_msg(strcmp(body_on(fd), "en") == 0, "%s", places[i]);
    }
    ASSERT_CONTAINS(site_gem_log(0), "changed a library's setting (current)");
}
END_TEST

START_TEST(the_second_attempt_keeps_the_gem)
{
    serve();

    int fd = send_to_stop("GET /keep/upvalue", "keep");
    body_of("GET /set/upvalue/de");
    WAIT_UNTIL(site_lines("keep") == 2);

    int other = site_send(0, "GET /set/upvalue/fr");
    let_go("keep");
    ck_assert_str_eq(body_on(fd), "de de");
    ck_assert_int_eq(site_lines("keep"), 2);
    body_on(other);
}
END_TEST

START_TEST(no_request_finds_a_setting_that_another_will_put_back)
{
    serve();

    int fd = send_to_stop("GET /borrow/upvalue", "borrow");
    int other = site_send(0, "GET /get/upvalue");
    let_go("borrow");
    ck_assert_str_eq(body_on(other), "en");
    ck_assert_str_eq(body_on(fd), "fr");

    /* The next long request shares the gem again. */
    fd = send_to_stop("GET /speak/upvalue", "upvalue");
    ck_assert_str_eq(body_of("GET /get/upvalue"), "en");
    let_go("upvalue");
    ck_assert_str_eq(body_on(fd), "en");
}
END_TEST

START_TEST(a_librarys_cache_disturbs_no_request)
{
    serve();

    int fd = send_to_stop("GET /speak/upvalue", "upvalue");
    for (int i = 0; i < 100; i++)
        ck_assert_str_eq(body_of(test_format("GET /remember/w%d", i)), test_format("W%d", i));
    let_go("upvalue");
    ck_assert_str_eq(body_on(fd), "en");
    ck_assert_int_eq(site_lines("upvalue"), 1);
}
END_TEST

START_TEST(an_after_commit_action_keeps_its_settings)
{
    serve();
    body_of("POST /act/upvalue");
    WAIT_UNTIL(site_lines("act") == 1);

    int other = site_send(0, "GET /set/upvalue/de");
    let_go("act");
    body_on(other);
    WAIT_UNTIL(site_lines("acted") == 1);
    ck_assert_str_eq(test_read_file(site_file("acted")), "en\n");
}
END_TEST

START_TEST(a_request_has_its_setting_after_it_has_waited_for_a_lock)
{
    serve();

    int holder = send_to_stop("POST /hold", "hold");
    int waiter = send_to_stop("POST /lock/upvalue", "lock");
    int other = site_send(0, "GET /set/upvalue/de");
    let_go("hold");
    ck_assert_str_eq(body_on(holder), "held");
    ck_assert_str_eq(body_on(waiter), "fr");
    body_on(other);
}
END_TEST

START_TEST(no_update_of_the_cache_is_lost)
{
    static const char *const ways[] = {"field", "raw", "pairs", "list", "members"};

    serve();
    for (size_t i = 0; i < sizeof ways / sizeof *ways; i++) {
        int fd = send_to_stop(test_format("POST /update/%s/slow", ways[i]), ways[i]);
        ck_assert_str_eq(body_of(test_format("POST /update/%s/quick", ways[i])), "1");
        let_go(ways[i]);
        ck_assert_msg(strcmp(body_on(fd), "2") == 0, "%s", ways[i]);
    }
    ASSERT_CONTAINS(site_gem_log(0), "another changed a key of gem.cache");
}
END_TEST

START_TEST(a_request_reads_back_what_it_put_in_the_cache)
{
    serve();

    int fd = send_to_stop("GET /user/ann", "ann");
    ck_assert_str_eq(body_of("GET /user/bob"), "bob");
    let_go("ann");
    ck_assert_str_eq(body_on(fd), "ann");
}
END_TEST

START_TEST(a_counter_in_the_cache_disturbs_no_request)
{
    static const char *const ways[] = {"before", "after", "exclusive"};

    serve();
    for (size_t i = 0; i < sizeof ways / sizeof *ways; i++) {
        int fd = send_to_stop(test_format("GET /report/%s", ways[i]), ways[i]);
        body_of("GET /hit");
        let_go(ways[i]);
        ck_assert_str_eq(body_on(fd), "report");
        ck_assert_int_eq(site_lines(ways[i]), 1);
    }
    ck_assert_str_eq(body_of("GET /hit"), "8");
}
END_TEST

START_TEST(no_request_comes_between_two_assignments_to_the_cache)
{
    serve();

    int fd = send_to_stop("POST /both", "both");
    int other = site_send(0, "GET /difference");
    let_go("both");
    ck_assert_str_eq(body_on(other), "0");
    ck_assert_str_eq(body_on(fd), "done");
}
END_TEST

START_TEST(a_table_of_the_cache_keeps_its_own_index)
{
    serve();
    ck_assert_str_eq(body_of("GET /defaults"), "asked answered inherited");
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("lua/shared_state");
    TCase *settings = test_case(suite, "settings");
    TCase *cache = test_case(suite, "cache");

    tcase_add_test(settings, a_request_whose_setting_another_changed_is_run_again);
    tcase_add_test(settings, the_second_attempt_keeps_the_gem);
    tcase_add_test(settings, no_request_finds_a_setting_that_another_will_put_back);
    tcase_add_test(settings, a_librarys_cache_disturbs_no_request);
    tcase_add_test(settings, an_after_commit_action_keeps_its_settings);
    tcase_add_test(settings, a_request_has_its_setting_after_it_has_waited_for_a_lock);
    tcase_add_test(cache, no_update_of_the_cache_is_lost);
    tcase_add_test(cache, a_request_reads_back_what_it_put_in_the_cache);
    tcase_add_test(cache, a_counter_in_the_cache_disturbs_no_request);
    tcase_add_test(cache, no_request_comes_between_two_assignments_to_the_cache);
    tcase_add_test(cache, a_table_of_the_cache_keeps_its_own_index);
    return suite;
}

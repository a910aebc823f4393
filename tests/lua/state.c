/* What one request leaves reaches no other, and libraries work all the same. The application is state.lua. */
#include "tests/lua/stops.h"

#define SYSTEM_MODULES "/usr/share/lua/5.4"

/* With copies of Debian's LPeg `re` and Penlight in that folder, unless it is NULL. */
static void serve_with_libraries_in(const char *folder)
{
    const char *place = site_file(folder != NULL ? folder : ".");

    test_succeeded(TEST_RUN("mkdir", "-p", place), "mkdir");
    if (folder != NULL)
        test_succeeded(TEST_RUN("cp", "-rL", SYSTEM_MODULES "/re.lua", SYSTEM_MODULES "/pl", place), "cp");
    test_write_file(
        test_format("%s/memo.lua", place),
        "local last, seen, calls = nil, {}, 0\n"
        "return { set = function(word) last = word end, get = function() return last end,\n"
        "  add = function(word) seen.it = { word } end, first = function() return seen.it[1] end,\n"
        "  append = function() seen[#seen + 1] = {} end, insert = function() table.insert(seen, {}) end,\n"
        "  mark = function(key) seen[key] = true end, put = function(key, word) seen[key] = word end,\n"
        "  tally = function(key) seen[key] = (seen[key] or 0) + 1 end,\n"
        "  count = function() calls = calls + 1; return calls end }");
    test_write_file(site_file("late.lua"),
                    "return coroutine.wrap(function(word) while true do coroutine.yield(word) end end)");
    test_write_file(site_file("fails.lua"), "require 'inner'; error 'halfway'");
    test_write_file(site_file("page.lua"), "local text = ('x'):rep(100000)\n"
                                           "return function(new) text = new or text; return #text end");
    test_write_file(site_file("inner.lua"), "return {}");
    serve_with_stops("state.lua", NULL);
}

START_TEST(nothing_that_a_request_leaves_reaches_the_next)
{
    const char *leaks = "";

    serve_with_libraries_in(NULL);

    char *places = test_format("%s", http_ok(http_ask(site.client, "GET /places")));
    ASSERT_CONTAINS(places, "wrapped");
    for (const char *place; (place = strsep(&places, " ")) != NULL;) {
        http_ask(site.client, "POST /leave/%s", place);
        if (strstr(body_of(test_format("GET /find/%s", place)), "left behind") != NULL)
            leaks = test_format("%s %s", leaks, place);
    }
    ck_assert_str_eq(leaks, "");
    ASSERT_CONTAINS(site_gem_log(0), "cannot run a coroutine that outlives this attempt");
    ASSERT_CONTAINS(site_gem_log(0), "cannot assign the field __tostring");
    ASSERT_CONTAINS(site_gem_log(0), "memo.lua:3: a change to a table is undone");
    ASSERT_CONTAINS(site_gem_log(0), "memo.lua:2: a change to the local last is undone");
    ck_assert_str_eq(http_ok(http_ask(site.client, "GET /coroutine")), "oneone");
    http_ok(http_ask(site.client, "POST /leave/preload"));
}
END_TEST

START_TEST(a_suspended_request_keeps_what_it_left_to_itself)
{
    const char *kept = "";

    serve_with_libraries_in(NULL);

    char *places = test_format("%s", body_of("GET /places"));
    for (const char *place; (place = strsep(&places, " ")) != NULL;) {
        int fd = send_to_stop(test_format("POST /leave_and_stop/%s", place), place);
        ck_assert_msg(strstr(body_of(test_format("GET /find/%s", place)), "left behind") == NULL, "%s",
                      place);
        site_ask(0, test_format("POST /leave/%s?word=another", place));
        let_go(place);
        response_on(fd);
        ck_assert_msg(strstr(body_of(test_format("GET /find/%s", place)), "left behind") == NULL, "%s",
                      place);

        const char *found = test_read_file(site_file(test_format("%s.found", place)));
        ck_assert_msg(found != NULL && strstr(found, "another") == NULL, "%s: %s", place, found);
        if (strcmp(found, "left behind\n") == 0)
            kept = test_format("%s %s", kept, place);
    }
    /* In the other places the change is refused, or has no effect. */
    ck_assert_str_eq(kept, " file file_methods loaded metafield module_local module_table output package "
                           "path preload replaced request searchers seed string string_index");
}
END_TEST

START_TEST(a_library_gives_the_same_answers_wherever_it_lies)
{
    static const char *const folders[] = {NULL, ".", "vendor"};

    serve_with_libraries_in(folders[_i]);
    for (int i = 0; i < 3; i++)
        ck_assert_msg(
            strcmp(http_ask(site.client, "GET /libraries").body,
                   "tea 5 t.. 42 2-4-6 {a=1} Tom 2 cups keyword+iden+=+number 12 c [x] Green Tea k 3") == 0,
            "%s\n%s", http_ask(site.client, "GET /libraries").body, site_gem_log(0));
    ck_assert_int_eq(http_ask(site.client, "POST /leave/given_to_library").status, 500);
}
END_TEST

START_TEST(a_finalizer_runs_once)
{
    serve_with_libraries_in(NULL);
    ck_assert_str_eq(body_of("GET /finalizers"), "cached first second");
}
END_TEST

START_TEST(a_counter_is_never_reset_in_silence)
{
    serve_with_libraries_in(".");
    ck_assert_int_eq(http_ask(site.client, "GET /count").status, 500);
    ASSERT_CONTAINS(site_gem_log(0), "cannot assign the local calls");
    ASSERT_CONTAINS(site_gem_log(0), "move the library into the folder vendor");
}
END_TEST

START_TEST(a_library_in_vendor_keeps_its_state)
{
    serve_with_libraries_in("vendor");
    ck_assert_str_eq(http_ok(http_ask(site.client, "GET /count")), "1");
    ck_assert_str_eq(http_ok(http_ask(site.client, "GET /count")), "2");
}
END_TEST

START_TEST(a_write_that_fills_no_cache_is_an_error)
{
    static const char *const ways[] = {"append", "insert", "mark", "put", "tally"};

    serve_with_libraries_in(".");
    for (size_t i = 0; i < sizeof ways / sizeof *ways; i++)
        ck_assert_msg(http_ask(site.client, "POST /memo/%s", ways[i]).status == 500, "%s", ways[i]);
    ASSERT_CONTAINS(site_gem_log(0), "memo.lua:4\n");
    ASSERT_CONTAINS(site_gem_log(0), "move the library into the folder vendor");
    ck_assert_str_eq(http_ok(http_ask(site.client, "GET /memoized")), "2 true");
}
END_TEST

START_TEST(a_module_that_each_request_loads_again_is_not_kept)
{
    serve_with_libraries_in(NULL);

    long kilobytes = number_in_text(http_ok(http_ask(site.client, "GET /reload")), "used");
    for (int i = 0; i < 10; i++)
        http_ok(http_ask(site.client, "GET /reload"));
    ck_assert_int_lt(number_in_text(http_ok(http_ask(site.client, "GET /reload")), "used"), kilobytes + 200);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("lua/state");
    TCase *tests = test_case(suite, "state");

    tcase_add_test(tests, nothing_that_a_request_leaves_reaches_the_next);
    tcase_add_test(tests, a_suspended_request_keeps_what_it_left_to_itself);
    tcase_add_loop_test(tests, a_library_gives_the_same_answers_wherever_it_lies, 0, 3);
    tcase_add_test(tests, a_finalizer_runs_once);
    tcase_add_test(tests, a_counter_is_never_reset_in_silence);
    tcase_add_test(tests, a_library_in_vendor_keeps_its_state);
    tcase_add_test(tests, a_write_that_fills_no_cache_is_an_error);
    tcase_add_test(tests, a_module_that_each_request_loads_again_is_not_kept);
    return suite;
}

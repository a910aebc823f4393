/* Lua requests that share one gem take turns, and keep to themselves. The application is interleaving.lua. */
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include "tests/lua/stops.h"

static void serve(const char *setting)
{
    mkdir(site_file("vendor"), 0700);
    test_write_file(site_file("vendor/vendored.lua"),
                    "return { by_request = {}, call = function(f) local result = f(); return result end }");
    test_write_file(
        site_file("memo.lua"),
        "local last, seen = nil, {}\n"
        "return { set = function(word) last = word end, get = function() return last end,\n"
        "  add = function(word) seen.it = { word } end, first = function() return seen.it[1] end }");
    test_write_file(site_file("slow.lua"),
                    "return { outcome = require('gempool').cache.is_interrupted 'require' }");
    serve_with_stops("interleaving.lua", setting);
}

START_TEST(short_requests_are_answered_while_a_long_one_computes)
{
    static const char *const ways[] = {"loop", "coroutine", "generator", "recursion", "depth",
                                       "sort", "gsub",      "close",     "nested",    "objects"};

    serve(NULL);
    for (size_t i = 0; i < sizeof ways / sizeof *ways; i++) {
        int fd = send_to_stop(test_format("GET /long/%s", ways[i]), ways[i]);
        for (int ping = 0; ping < 3; ping++)
            ck_assert_str_eq(body_of("GET /ping"), "pong");
        ck_assert_msg(!peer_has_input(fd), "%s", ways[i]);
        let_go(ways[i]);
        ck_assert_str_eq(body_on(fd), "done");
    }
}
END_TEST

START_TEST(a_timeout_ends_only_its_own_request)
{
    serve(NULL);

    int patient = send_to_stop("GET /long/loop", "loop");
    ASSERT_CONTAINS(response_on(send_to_stop("GET /endless", "endless")), "Status: 504");
    let_go("loop");
    ck_assert_str_eq(body_on(patient), "done");
}
END_TEST

START_TEST(a_pause_lets_others_run_and_ends_at_the_timeout)
{
    serve(NULL);

    int fd = send_to_stop("GET /pause", "pause");
    ck_assert_str_eq(body_of("GET /ping"), "pong");
    ASSERT_CONTAINS(response_on(fd), "Status: 504");
    ck_assert_str_eq(body_of("GET /ping"), "pong");
}
END_TEST

START_TEST(a_long_request_is_sampled_and_takes_a_break)
{
    serve("slow-request=50ms");

    int fd = send_to_stop("GET /long/coroutine", "coroutine");
    WAIT_UNTIL(strstr(site_gem_log(0), "GET /long/coroutine: Slow: ") != NULL);
    ck_assert_int_eq(kill(site_gem_pid(0), SIGUSR1), 0);
    WAIT_UNTIL(strstr(site_gem_log(0), "GET /long/coroutine: Break: ") != NULL);
    let_go("coroutine");
    ck_assert_str_eq(body_on(fd), "done");
    ASSERT_CONTAINS(strstr(site_gem_log(0), "Break: "), "app.lua:");
}
END_TEST

START_TEST(recursion_through_c_fails_only_its_own_request)
{
    static const char *const ways[] = {"gsub", "nested", "coroutine"};

    serve("stack-depth=64K");

    int patient = send_to_stop("GET /long/loop", "loop");
    for (size_t i = 0; i < sizeof ways / sizeof *ways; i++)
        ASSERT_CONTAINS(site_ask(0, test_format("GET /overflow/%s", ways[i])), "Status: 500");
    ASSERT_CONTAINS(site_gem_log(0), "GET /overflow/gsub: AlmostOutOfStack");
    ASSERT_CONTAINS(site_gem_log(0), "GET /overflow/coroutine: AlmostOutOfStack");
    let_go("loop");
    ck_assert_str_eq(body_on(patient), "done");
}
END_TEST

START_TEST(a_request_has_its_own_fields_errors_and_objects)
{
    serve(NULL);

    int first = send_to_stop("POST /own/ann", "ann");
    int second = send_to_stop("POST /own/bob", "bob");
    let_go("ann");

    const char *response = response_on(first);
    ASSERT_CONTAINS(response, "X-Word: ann");
    ASSERT_CONTAINS(response, "\r\n\r\nann ann Own ann nil true ann ann true");
    let_go("bob");
    /* It has read the keys that the first has changed, so it is run again and finds both. */
    ck_assert_str_eq(body_on(second), "bob bob Own bob nil true bob ann+bob true");
    WAIT_UNTIL(site_lines("acted") == 2);
    ck_assert_str_eq(test_read_file(site_file("acted")), "ann true\nbob true\n");
}
END_TEST

START_TEST(an_after_commit_action_gives_way_too)
{
    serve("app.libraries=no");
    ck_assert_str_eq(body_of("POST /act/bob"), "sent");
    WAIT_UNTIL(site_lines("bob") == 1);
    let_go("ann");
    body_of("POST /act/ann");
    WAIT_UNTIL(site_lines("acted") == 1);
    let_go("bob");
    WAIT_UNTIL(site_lines("acted") == 2);
    ck_assert_str_eq(test_read_file(site_file("acted")), "ann\nbob\n");
}
END_TEST

/* The first is suspended in an exception handler, after Lua's stack has unwound and before it is saved. */
START_TEST(a_saved_stack_has_the_frames_of_its_own_request)
{
    serve(NULL);

    int fd = send_to_stop("GET /fail/tea/Slowly", "tea");
    ASSERT_CONTAINS(site_ask(0, "GET /fail/coffee/Quickly"), "Status: 500");

    char *earlier = site_gem_log(0);
    ASSERT_CONTAINS(earlier, "fail_as_coffee");
    ck_assert_ptr_null(strstr(earlier, "fail_as_tea"));
    let_go("tea");
    ASSERT_CONTAINS(response_on(fd), "Status: 500");

    const char *later = site_gem_log(0) + strlen(earlier);
    ASSERT_CONTAINS(later, "Slowly: tea");
    ASSERT_CONTAINS(later, "fail_as_tea");
    ck_assert_ptr_null(strstr(later, "coffee"));
}
END_TEST

START_TEST(code_whose_state_is_not_checked_keeps_the_gem)
{
    static const struct {
        const char *way;
        const char *outcome;
    } cases[] = {{"none", "interrupted"},       {"vendored", "alone"},  {"vendored_coroutine", "alone"},
                 {"c_module", "alone"},         {"exclusive", "alone"}, {"require", "alone"},
                 {"after_error", "interrupted"}};

    serve(NULL);
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        int fd = send_to_stop(test_format("GET /keep/%s", cases[i].way), cases[i].way);
        int ping = site_send(0, "GET /ping");
        if (strcmp(cases[i].outcome, "interrupted") == 0)
            WAIT_UNTIL(peer_has_input(ping));
        let_go(cases[i].way);
        ck_assert_msg(strcmp(body_on(fd), cases[i].outcome) == 0, "%s", cases[i].way);
        ck_assert_str_eq(body_on(ping), "pong");
    }
}
END_TEST

START_TEST(a_loop_over_the_cache_keeps_its_place_while_others_change_it)
{
    static const char *const walks[] = {"pairs/false", "pairs/true", "next/false", "next/true"};

    serve(NULL);
    for (size_t i = 0; i < sizeof walks / sizeof *walks; i++) {
        body_of("POST /fill/1/200");

        int fd = send_to_stop(test_format("POST /walk/%s", walks[i]), "walk");
        body_of("POST /drop/101/200");
        body_of(test_format("POST /fill/201/%d", 200 + (1000 << i)));
        let_go("walk");
        ck_assert_str_eq(
            body_on(fd),
            test_format("{\"distinct\":100,\"dropped\":0,\"fresh\":%d,\"repeated\":0}", 1000 << i));
        unlink(site_file("walk.go"));
    }
}
END_TEST

START_TEST(requests_take_turns_between_their_exclusive_updates)
{
    serve(NULL);

    int first = site_send(0, "POST /increment/40");
    int second = site_send(0, "POST /increment/40");
    long sum = number_in_text(body_on(first), "own") + number_in_text(body_on(second), "own");
    ck_assert_int_eq(number_in_text(body_of("GET /increments"), "total"), sum);
}
END_TEST

/* Each may have 3 MB. */
START_TEST(each_request_has_its_own_memory_limit)
{
    int holders[5];

    serve("temp-space=4M");
    for (size_t i = 0; i < sizeof holders / sizeof *holders; i++)
        holders[i] = send_to_stop("GET /hold/2/held", "held");
    ck_assert_str_eq(body_of("GET /take/2"), "2000");
    ASSERT_CONTAINS(site_ask(0, "GET /take/4"), "Status: 500");
    ASSERT_CONTAINS(site_gem_log(0), "AlmostOutOfMemory");
    let_go("held");
    for (size_t i = 0; i < sizeof holders / sizeof *holders; i++)
        ck_assert_str_eq(body_on(holders[i]), "2000");
}
END_TEST

START_TEST(garbage_is_refunded_to_the_request_that_made_it)
{
    serve("temp-space=4M");

    int fd = send_to_stop("GET /drop_and_hold/2", "dropped");
    ASSERT_CONTAINS(site_ask(0, "GET /take/4"), "Status: 500");
    ck_assert_str_eq(body_on(fd), "2000");
}
END_TEST

START_TEST(new_requests_wait_while_lua_holds_the_gems_total_space)
{
    serve("total-temp-space=1M");

    int fd = send_to_stop("GET /crowd/2", "crowd");
    int ping = site_send(0, "GET /ping");
    let_go("crowd");
    ck_assert_str_eq(body_on(fd), "alone with 2000");
    ck_assert_str_eq(body_on(ping), "pong");
}
END_TEST

START_TEST(a_full_cache_fails_a_request_that_adds_to_it)
{
    serve("temp-space=4M");
    ck_assert_str_eq(body_of("POST /cache/2"), "kept");
    ck_assert_str_eq(body_of("POST /cache/1"), "kept");
    ASSERT_CONTAINS(site_ask(0, "POST /cache/2"), "Status: 500");
    ASSERT_CONTAINS(site_gem_log(0), "gem.cache holds more than temp-space");
}
END_TEST

START_TEST(many_interleaved_requests_each_find_only_their_own_changes)
{
    enum {
        AT_ONCE = 16,
        REQUESTS = 128
    };
    int connections[AT_ONCE];
    long switches = 0;

    serve(NULL);
    for (int seed = 0; seed < REQUESTS + AT_ONCE; seed++) {
        int *fd = &connections[seed % AT_ONCE];
        if (seed >= AT_ONCE) {
            const char *body = body_on(*fd);
            ck_assert_int_eq(number_in_text(body, "seed"), seed - AT_ONCE);
            switches += number_in_text(body, "switches");
        }
        if (seed < REQUESTS)
            *fd = site_send(0, test_format("POST /stress/%d", seed));
    }
    ck_assert_int_ge(switches, REQUESTS);
    ck_assert_str_eq(body_of("GET /total"), test_format("{\"rows\":%d,\"total\":%d}", REQUESTS, REQUESTS));
}
END_TEST

static long resident_kilobytes(void)
{
    const char *field =
        strstr(test_read_file(test_format("/proc/%d/status", (int)site_gem_pid(0))), "RssAnon:");

    ck_assert_ptr_nonnull(field);
    return strtol(field + strlen("RssAnon:"), NULL, 10);
}

START_TEST(a_thousand_requests_wait_at_once_in_bounded_memory)
{
    enum {
        WAITERS = 1000,
        LUA_KILOBYTES_EACH = 4,
#ifdef __SANITIZE_ADDRESS__
        KILOBYTES_EACH = 1024
#else
        KILOBYTES_EACH = 128
#endif
    };
    static int connections[WAITERS];
    struct rlimit files;

    getrlimit(RLIMIT_NOFILE, &files);
    files.rlim_cur = files.rlim_max;
    setrlimit(RLIMIT_NOFILE, &files);
    serve(NULL);

    int holder = send_to_stop("POST /lock", "locked");
    long lua_before = number_in_text(body_of("GET /waiting"), "kilobytes");
    long before = resident_kilobytes();
    for (int i = 0; i < WAITERS; i++)
        connections[i] = site_send(0, test_format("POST /wait/%d", i));
    WAIT_UNTIL(number_in_text(body_of("GET /waiting"), "waiting") == WAITERS);
    ck_assert_int_lt(number_in_text(body_of("GET /waiting"), "kilobytes") - lua_before,
                     WAITERS * LUA_KILOBYTES_EACH);
    ck_assert_int_lt(resident_kilobytes() - before, WAITERS * KILOBYTES_EACH);
    let_go("locked");
    ck_assert_str_eq(body_on(holder), "done");
    for (int i = 0; i < WAITERS; i++)
        ck_assert_str_eq(body_on(connections[i]), test_format("%d", i));

    /* None was run twice, and the Lua threads of most are gone. */
    const char *after = body_of("GET /waiting");
    ck_assert_int_eq(number_in_text(after, "waiting"), WAITERS);
    ck_assert_int_lt(number_in_text(after, "kilobytes") - lua_before, WAITERS);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("lua/interleaving");
    TCase *turns = test_case(suite, "turns");
    TCase *isolation = test_case(suite, "isolation");
    TCase *memory = test_case(suite, "memory");

    tcase_add_test(turns, short_requests_are_answered_while_a_long_one_computes);
    tcase_add_test(turns, a_timeout_ends_only_its_own_request);
    tcase_add_test(turns, a_pause_lets_others_run_and_ends_at_the_timeout);
    tcase_add_test(turns, a_long_request_is_sampled_and_takes_a_break);
    tcase_add_test(turns, recursion_through_c_fails_only_its_own_request);
    tcase_add_test(turns, an_after_commit_action_gives_way_too);
    tcase_add_test(turns, code_whose_state_is_not_checked_keeps_the_gem);
    tcase_add_test(turns, requests_take_turns_between_their_exclusive_updates);
    tcase_add_test(isolation, a_request_has_its_own_fields_errors_and_objects);
    tcase_add_test(isolation, a_saved_stack_has_the_frames_of_its_own_request);
    tcase_add_test(isolation, a_loop_over_the_cache_keeps_its_place_while_others_change_it);
    tcase_add_test(isolation, many_interleaved_requests_each_find_only_their_own_changes);
    tcase_add_test(memory, each_request_has_its_own_memory_limit);
    tcase_add_test(memory, garbage_is_refunded_to_the_request_that_made_it);
    tcase_add_test(memory, new_requests_wait_while_lua_holds_the_gems_total_space);
    tcase_add_test(memory, a_full_cache_fails_a_request_that_adds_to_it);
    tcase_add_test(memory, a_thousand_requests_wait_at_once_in_bounded_memory);
    return suite;
}

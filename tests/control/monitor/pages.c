/* The console's pages, in a browser. */
#include <gempool.h>
#include <inttypes.h>
#include <signal.h>

#include "tests/control/monitor/watch.h"
#include "tests/sites/browser.h"

#define MARKUP "<img src=x onerror=ran=1><script>ran=1</script>&amp;"
#define MARKUP_IN_URL "%3Cimg+src=x+onerror=ran=1%3E%3Cscript%3Eran=1%3C/script%3E%26amp;"

static void await_text(const char *selector, const char *part)
{
    const char *text;

    for (long long started = 0; strstr(text = browser_texts(selector), part) == NULL;)
        ck_assert_msg(test_keep_waiting(&started), "no \"%s\" in %s: %.1000s", part, selector, text);
}

static void await_page(void)
{
    WAIT_UNTIL(strcmp(browser_evaluate("document.querySelector('#page').dataset.address == location.hash"),
                      "true") == 0);
    ck_assert_str_eq(
        browser_evaluate("[window.ran, document.querySelectorAll('main img, main script').length]"), ",0");
}

/* By script, because a live page may replace a link between finding it and clicking it. */
static void follow(const char *selector, const char *text)
{
    await_text(selector, text);
    browser_evaluate(
        test_format("[...document.querySelectorAll(`%s`)].find(a => a.textContent.includes(`%s`)).click()",
                    selector, text));
    await_page();
}

static void open_in_browser(const char *health)
{
    open_console();
    browser_start();
    browser_go(console.url);
    await_text("#health", health);
}

START_TEST(the_overview_follows_the_load_and_says_what_is_wrong)
{
    serve_probe(1, NULL);
    open_in_browser("Healthy");
    ck_assert_str_eq(browser_evaluate("location.hash"), "#/overview");
    WAIT_UNTIL(strcmp(browser_texts("#requests strong"), "0") == 0);

    /* The area under the chart is the requests that were made, across a new gem's counting from 0. */
    load_finish(load_start(site.home->http_port, 2, 300, bump_a_cell));
    await_text("tbody tr:first-child td:nth-child(4)", "300");
    GEMPOOL_OK(site.home, "restart");
    load_finish(load_start(site.home->http_port, 2, 123, bump_a_cell));
    await_text("tbody tr:first-child td:nth-child(4)", "123");
    browser_evaluate("import('./history.js').then(module => window.points = module.points)");
    WAIT_UNTIL(strcmp(browser_evaluate("typeof points"), "object") == 0);
    ck_assert_str_eq(browser_evaluate("Math.round(points.slice(1).reduce((sum, point, i) => "
                                      "sum + point.requests * (point.time - points[i].time) / 1000, 0))"),
                     "423");
    ck_assert_str_eq(
        browser_evaluate(
            "[...document.querySelectorAll('.chart')].filter(each => each.querySelector('.line')).length"),
        "8");
    ck_assert_str_eq(
        browser_evaluate(
            "performance.getEntriesByType('resource').every(each => each.name.startsWith(origin))"),
        "true");

    GEMPOOL_OK(site.home, "stop", SITE_NAME);
    await_text("#problems", test_format("gem site-%d is stopped", site.home->first_port));
    browser_evaluate("localStorage.clear()");
    await_text("#problems", "with its token");
    kill(console.process.pid, SIGINT);
    await_text("#problems", "it has been closed");
    browser_quit();
}
END_TEST

START_TEST(stored_text_stays_text_on_every_page)
{
    serve_probe(2, NULL);
    gem_session *session = gem_login(site.home->path);
    gem_object *odd = gem_new_object(MARKUP);
    gem_set(gem_root(), MARKUP, odd);
    gem_set(odd, MARKUP, MARKUP);
    gem_set(odd, "controls", gem_string_sized("a\0b\x1b\xe2\x80\xae\xe2\x80\xac", 10));
    gem_set(odd, "large", INT64_MAX);
    gem_set(odd, "real", 3.0);
    gem_set(odd, "bytes", gem_bytes("\xff\0", 2));
    ck_assert(gem_commit());
    ck_assert_int_eq(gem_lock(odd, GEM_WRITE_LOCK), GEM_GRANTED);
    gem_log_object(GEM_LOG_INFO, MARKUP, odd, "attached");
    site_ask(0, "POST /bump?then=raise&message=" MARKUP_IN_URL);
    lose_one_conflict("PUT", 3);
    open_in_browser("Healthy");

    follow("aside a", "Objects");
    follow("#page a", MARKUP);
    ck_assert_str_eq(browser_texts("h2 bdi"), MARKUP);
    ck_assert_str_eq(browser_texts(".trail bdi"), test_format("Root|%.40s", MARKUP));
    ck_assert_str_eq(browser_texts("td:nth-child(1)"), MARKUP "|controls|large|real|bytes");
    ck_assert_str_eq(browser_texts("td:nth-child(2)"),
                     MARKUP "|a\\u0000b\\u001b\\u202e\\u202c|9223372036854775807|3.0|ff00");
    browser_back();
    await_page();
    browser_type("input[name=from]", "cells\ue007");
    WAIT_UNTIL(strncmp(browser_texts("td:nth-child(1)"), "cells", 5) == 0);

    follow("aside a", "Locks");
    await_text("tbody td", test_format(MARKUP " #%" PRIu64 "|write|held|", gem_id(odd)));
    follow("aside a", "Sessions");
    await_text("tbody td", test_format("site-%d|", site.home->first_port));
    follow("aside a", "Conflicts");
    await_text("tbody td", "PUT /bump|Cell #");
    follow("#page a", "Cell");
    ck_assert_str_eq(browser_texts("tbody td"), "value|2|integer");

    follow("aside a", "Log");
    follow("#page a", "attached");
    await_text("dd", MARKUP);
    await_text("dd", "9223372036854775807");
    follow("aside a", "Log");
    follow("#tools a", "Errors");
    follow("#page a", "Trouble: " MARKUP);
    await_text(".frame strong", "bump");
    await_text("dd", "|/bump|");
    browser_quit();
    gem_logout(session);
}
END_TEST

START_TEST(tasks_are_listed_by_kind_and_state)
{
    struct test_home *home = test_home_new();

    site_serve(home, test_built("examples/.libs/tasks.so"), 1, NULL);
    for (int i = 0; i < 101; i++)
        site_ask(0, "POST /tasks/fast");
    site_ask(0, "POST /tasks/error");
    open_in_browser("1 problem"); /* no gem runs the tasks */
    follow("aside a", "Tasks");
    await_text("tbody td", "tasks|fast|101|0|0|0");

    GEMPOOL_OK(home, "register", "worker", "--app", site.module, "--resources", "one");
    GEMPOOL_OK(home, "start");
    await_text("tbody td", "tasks|fast|0|0|101|0");
    await_text("tbody td", "tasks|error|0|0|0|1");
    follow("#page a[href*=failed]", "1");
    await_text("tbody td", "|2|nil|Error this task was asked to fail");
    follow("aside a", "Tasks");
    follow("#page a", "101");
    follow("#page a", "Next page");
    ck_assert_str_eq(browser_evaluate("document.querySelectorAll('tbody tr').length"), "1");
    follow("tbody a", "");
    await_text("h2", "gempool.Task");
    browser_quit();
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("pages");
    TCase *tests = test_case(suite, "pages");

    tcase_add_test(tests, the_overview_follows_the_load_and_says_what_is_wrong);
    tcase_add_test(tests, stored_text_stays_text_on_every_page);
    tcase_add_test(tests, tasks_are_listed_by_kind_and_state);
    return suite;
}

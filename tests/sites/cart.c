/* The cart example, through nginx: from a program, and in a real browser. */
#include <gempool.h>

#include "tests/sites/browser.h"
#include "tests/sites/visitor.h"

#define SCRIPT "<script>document.title = 'ran'</script><img src=x onerror=\"document.title = 'ran'\">"

enum {
    PARALLEL = 50
};

static void serve_cart(const char *const *settings)
{
    site_serve(test_home_new(), test_built("examples/.libs/cart.so"), 2, settings);
}

/* Returns the new page. at is a timestamp, or -1 for none. */
static long add(struct visitor *visitor, const char *item, long at)
{
    const char *form = test_format("item=%s%s", item, at >= 0 ? test_format("&at=%ld", at) : "");

    return number_in_text(http_ok(visit_with(visitor, "POST /cart/add", "", form)), "at");
}

static void check_page(struct visitor *visitor, long at, const char *items)
{
    ck_assert_str_eq(http_ok(visit(visitor, test_format("GET /cart?at=%ld", at))),
                     test_format("{\"at\":%ld,\"items\":%s}", at, items));
}

static int check_out(struct visitor *visitor, long at)
{
    return visit(visitor, test_format("POST /cart/checkout?at=%ld", at)).status;
}

static void check_orders(const char *orders)
{
    ck_assert_str_eq(http_ok(http_ask(site.client, "GET /orders")), test_format("{\"orders\":%s}", orders));
}

START_TEST(every_page_stays_and_any_can_be_checked_out_once)
{
    serve_cart(NULL);
    struct visitor *visitor = visitor_new();
    long empty = number_in_text(http_ok(visit(visitor, "GET /cart")), "at");
    long a = add(visitor, "A", empty);
    long ab = add(visitor, "B", -1);
    long ac = add(visitor, "C", a);
    long d = add(visitor, "D", empty);

    check_page(visitor, empty, "[]");
    check_page(visitor, a, "[\"A\"]");
    check_page(visitor, ab, "[\"A\",\"B\"]");
    check_page(visitor, ac, "[\"A\",\"C\"]");
    ck_assert_str_eq(http_ok(visit(visitor, "GET /cart")), test_format("{\"at\":%ld,\"items\":[\"D\"]}", d));
    check_orders("[]");

    ck_assert_int_eq(check_out(visitor, empty), 422);
    ck_assert_int_eq(check_out(visitor, ab), 200);
    ck_assert_int_eq(check_out(visitor, ab), 404);
    long e = add(visitor, "E", -1);
    ck_assert_int_eq(check_out(visitor, ac), 404);
    ck_assert_int_eq(check_out(visitor, e), 200);
    check_orders("[[\"A\",\"B\"],[\"E\"]]");
}
END_TEST

START_TEST(guessing_timestamps_reaches_no_one_elses_pages)
{
    serve_cart(NULL);
    struct visitor *owner = visitor_new();
    struct visitor *guessers[] = {visitor_new(), visitor_new()};
    add(guessers[0], "mine", -1);
    long first = add(owner, "secret", -1);
    long second = add(owner, "secret", -1);
    long guesses[] = {first - 1, first, first + 1, second, second + 1, 0, -1, -2, INT64_MAX};

    for (size_t i = 0; i < sizeof guesses / sizeof guesses[0]; i++) {
        for (int who = 0; who < 2; who++) {
            const char *lines[] = {"GET /cart?", "GET /?", "POST /cart/add?item=x&"};
            for (int j = 0; j < 3; j++) {
                struct http_reply reply = visit(guessers[who], test_format("%sat=%ld", lines[j], guesses[i]));
                ck_assert_msg(reply.status == 200 || reply.status == 404, "%d: %s", reply.status, reply.body);
                ck_assert_ptr_null(strstr(reply.body, "secret"));
            }
        }
    }
    ck_assert_int_eq(check_out(guessers[1], second), 404);
    ck_assert_int_eq(check_out(guessers[0], second), 200);
    check_orders("[[\"mine\"]]");
    check_page(owner, second, "[\"secret\",\"secret\"]");
}
END_TEST

START_TEST(parallel_adds_all_land_and_parallel_checkouts_order_once_each)
{
    serve_cart(NULL);
    struct visitor *visitor = visitor_new();
    struct visitor *tabs[PARALLEL];
    int ordered = 0;

    ck_assert_int_eq(value_of(visit(visitor, "POST /visits")), 1);
    for (int i = 0; i < PARALLEL; i++)
        visitor_send(tabs[i] = visitor_copy(visitor), i % 2 ? "POST /visits" : "POST /cart/add?item=x", "",
                     "");
    for (int i = 0; i < PARALLEL; i++)
        http_ok(visitor_receive(tabs[i]));
    ck_assert_int_eq(value_of(visit(visitor, "POST /visits")), PARALLEL / 2 + 2);

    long at = number_in_text(http_ok(visit(visitor, "GET /cart")), "at");
    for (int i = 0; i < PARALLEL; i++)
        visitor_send(tabs[i], test_format("POST /cart/checkout?at=%ld", at), "", "");
    for (int i = 0; i < PARALLEL; i++)
        ordered += visitor_receive(tabs[i]).status == 200;
    ck_assert_int_eq(ordered, 1);

    const char *items = "\"x\"";
    for (int i = 1; i < PARALLEL / 2; i++)
        items = test_format("%s,\"x\"", items);
    check_orders(test_format("[[%s]]", items));
}
END_TEST

START_TEST(different_visitors_check_out_at_once_without_conflict)
{
    serve_cart(NULL);
    struct visitor *visitors[10];

    for (int i = 0; i < 10; i++)
        add(visitors[i] = visitor_new(), test_format("item%d", i), -1);
    for (int i = 0; i < 10; i++)
        visitor_send(visitors[i], "POST /cart/checkout", "", "");
    for (int i = 0; i < 10; i++)
        http_ok(visitor_receive(visitors[i]));
    for (int i = 0; i < 10; i++)
        ASSERT_CONTAINS(http_ask(site.client, "GET /orders").body, test_format("[\"item%d\"]", i));
}
END_TEST

START_TEST(a_checkout_that_conflicts_says_on_what_and_succeeds_when_tried_again)
{
    serve_cart(NULL);
    struct visitor *visitor = visitor_new();
    add(visitor, "B", add(visitor, "A", -1));

    gem_session *session = gem_login(site.home->path);
    gem_set(gem_root(), "orders", gem_new_queue());
    ck_assert(gem_commit());
    gem_logout(session);

    struct http_reply reply = visit(visitor, "POST /cart/checkout");
    ck_assert_int_eq(reply.status, 409);
    ASSERT_CONTAINS(reply.body, "conflict on Dict");
    long moved = number_in_text(reply.body, "at");
    check_page(visitor, moved, "[\"A\",\"B\"]");
    check_orders("[]");

    ck_assert_int_eq(check_out(visitor, moved), 200);
    check_orders("[[\"A\",\"B\"]]");
}
END_TEST

START_TEST(a_form_that_is_turned_down_gets_the_shop_with_the_reason)
{
    serve_cart(NULL);
    struct visitor *visitor = visitor_new();
    struct http_reply reply = visit(visitor, "POST /checkout");

    ck_assert_int_eq(reply.status, 422);
    ASSERT_CONTAINS(reply.body, "id='problem'>Sorry, there is nothing in the cart on that page.</p>");
}
END_TEST

/* The second run kills everything midway, and is mounted under a prefix. */
START_TEST(in_a_browser_back_starts_another_future_and_a_second_tab_keeps_its_own)
{
    bool kills = _i == 1;
    serve_cart(kills ? SETTINGS("prefix=/shop") : NULL);
    browser_start();
    browser_go(test_format("%s%s/", site.home->url, kills ? "/shop" : ""));
    browser_follow("[value=Amethyst]");
    browser_follow("[value=Beryl]");

    const char *url = browser_evaluate("location.href");
    const char *first = browser_tab();
    const char *second = browser_new_tab();
    browser_switch(second);
    browser_go(url);
    browser_switch(first);
    if (kills)
        kill_and_restart_site();
    browser_back();
    ck_assert_str_eq(browser_texts("#cart li"), "Amethyst");
    browser_follow("[value=Citrine]");
    ck_assert_str_eq(browser_texts("#cart li"), "Amethyst|Citrine");
    if (kills)
        kill_and_restart_site();

    browser_switch(second);
    browser_reload();
    ck_assert_str_eq(browser_texts("#cart li"), "Amethyst|Beryl");
    browser_switch(first);
    browser_follow("#checkout");
    ck_assert_str_eq(browser_texts("#orders span"), "Amethyst, Citrine");
    ck_assert_str_eq(browser_texts("#cart li"), "");

    browser_switch(second);
    browser_reload();
    ASSERT_CONTAINS(browser_texts("#gone"), "not in your cart");
    ck_assert_str_eq(http_ok(http_ask(site.client, "GET %s/orders", kills ? "/shop" : "")),
                     "{\"orders\":[[\"Amethyst\",\"Citrine\"]]}");
    browser_quit();
}
END_TEST

START_TEST(in_a_browser_a_script_stays_text_and_another_sites_form_is_refused)
{
    serve_cart(NULL);
    browser_start();
    browser_go(site.home->url);
    browser_follow("[value=Beryl]");
    browser_back();
    browser_reload();
    ck_assert_str_eq(browser_texts("#cart li"), "");

    browser_type("#other", SCRIPT);
    browser_follow("#add");
    ck_assert_str_eq(browser_texts("#cart li"), SCRIPT);
    browser_follow("#checkout");
    ck_assert_str_eq(browser_texts("#orders span"), SCRIPT);
    ck_assert_str_eq(browser_evaluate("document.title + document.querySelectorAll('script, img').length"),
                     "The gem shop0");

    /* Another port is another origin but the same site, so the browser does send the cookie. */
    const char *shop = site.home->url;
    test_home_nginx(site.home, SITE_NAME);
    browser_go(site.home->url);
    browser_evaluate(test_format("document.forms[0].action = '%s/add'", shop));
    browser_evaluate("document.forms[0].csrf_token.remove()");
    browser_follow("[value=Beryl]");
    ASSERT_CONTAINS(browser_texts("body"), "CSRF token is missing");
    browser_quit();
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("cart");
    TCase *tests = test_case(suite, "program");

    tcase_add_test(tests, every_page_stays_and_any_can_be_checked_out_once);
    tcase_add_test(tests, guessing_timestamps_reaches_no_one_elses_pages);
    tcase_add_test(tests, parallel_adds_all_land_and_parallel_checkouts_order_once_each);
    tcase_add_test(tests, different_visitors_check_out_at_once_without_conflict);
    tcase_add_test(tests, a_checkout_that_conflicts_says_on_what_and_succeeds_when_tried_again);
    tcase_add_test(tests, a_form_that_is_turned_down_gets_the_shop_with_the_reason);

    tests = test_case(suite, "browser");
    tcase_set_timeout(tests, 180);
    tcase_add_loop_test(tests, in_a_browser_back_starts_another_future_and_a_second_tab_keeps_its_own, 0, 2);
    tcase_add_test(tests, in_a_browser_a_script_stays_text_and_another_sites_form_is_refused);
    return suite;
}

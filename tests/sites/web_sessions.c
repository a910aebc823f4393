/* Web sessions, through nginx: their cookie, their lock, logins and expiry. */
#include <signal.h>

#include "db/core/clock.h"
#include "tests/sites/visitor.h"

enum {
    PARALLEL = 50
};

static struct visitor *returning_visitor(void)
{
    struct visitor *visitor = visitor_new();

    ck_assert_int_eq(value_of(visit(visitor, "POST /visits")), 1);
    return visitor;
}

static long visits_of(struct visitor *visitor)
{
    return value_of(visit(visitor, "GET /visits"));
}

/* Starts a request that holds the web session's lock on gem 0 until the gate "hold" opens. */
static int hold(const struct visitor *visitor, const char *line)
{
    gate_close("hold");

    int fd = visitor_send_to(visitor, 0, test_format("%sgate=%s", line, site_file("hold")));
    WAIT_UNTIL(site_lines("hold.ran") == 1);
    return fd;
}

/* Sends gem 1 a request, and returns once that has started it. */
static int queue_up(const struct visitor *visitor, const char *line)
{
    int before = site_lines("seen");
    int fd = visitor_send_to(
        visitor, 1,
        test_format("%s%sseen=%s", line, strchr(line, '?') != NULL ? "&" : "?", site_file("seen")));

    WAIT_UNTIL(site_lines("seen") > before);
    return fd;
}

static bool repository_holds(const char *text)
{
    return TEST_RUN("grep", "-rqF", "-e", text, test_format("%s/data", site.home->path)).status == 0;
}

START_TEST(each_visitor_has_an_object_behind_a_guarded_cookie)
{
    serve_club(2, NULL);
    struct visitor *first = visitor_new();
    struct http_reply reply = visit(first, "GET /visits");
    ck_assert_int_eq(value_of(reply), -1);
    ck_assert_str_eq(first->cookie, "");

    reply = visit(first, "POST /visits");
    ASSERT_CONTAINS(reply.head, "; Path=/; Max-Age=28800; HttpOnly; SameSite=Lax\r\n");
    ASSERT_CONTAINS(reply.head, "Cache-Control: private");
    ck_assert_uint_eq(strlen(strchr(first->cookie, '=') + 1), 43);
    reply = visit(first, "POST /visits");
    ck_assert_int_eq(value_of(reply), 2);
    ck_assert_ptr_null(strstr(reply.head, "Set-Cookie"));
    ck_assert_str_ne(returning_visitor()->cookie, first->cookie);

    kill_and_restart_site();
    ASSERT_CONTAINS(peer_read(visitor_send_to(first, 0, "POST /visits")).text, "\"value\":3");
    ASSERT_CONTAINS(peer_read(visitor_send_to(first, 1, "POST /visits")).text, "\"value\":4");
    ASSERT_CONTAINS(peer_ask(site_connect(0), PEER_REQUEST("", "REQUEST_METHOD=POST", "REQUEST_URI=/visits",
                                                           "HTTPS=on", "REQUEST_SCHEME=https")),
                    "; Secure;");
}
END_TEST

START_TEST(an_unknown_id_is_never_adopted_and_a_failed_request_starts_nothing)
{
    serve_club(1, NULL);
    const char *real = returning_visitor()->cookie;
    int name_size = (int)strcspn(real, "=");
    const char *ids[] = {test_format("%043d", 7), "", "x", test_format("%03000d", 7), "%00%ff\xff"};

    for (size_t i = 0; i < sizeof ids / sizeof ids[0]; i++) {
        struct visitor made_up = {site.client, test_format("%.*s=%s", name_size, real, ids[i])};
        struct visitor *visitor = visitor_copy(&made_up);
        ck_assert_int_eq(value_of(visit(visitor, "POST /visits")), 1);
        ck_assert_str_ne(visitor->cookie, made_up.cookie);
        ck_assert_int_eq(visits_of(&made_up), -1);
    }

    struct visitor *unlucky = visitor_new();
    ck_assert_int_eq(visit(unlucky, "POST /visits?then=refuse").status, 409);
    ck_assert_int_eq(visit(unlucky, "POST /visits?then=raise").status, 500);
    ck_assert_int_eq(visit(unlucky, "POST /nested").status, 500);
    ck_assert_str_eq(unlucky->cookie, "");
    ASSERT_CONTAINS(site_gem_log(0), "gem_web_session cannot do that in a nested transaction");
}
END_TEST

START_TEST(no_shared_cache_may_keep_a_refusal_or_a_new_cookie)
{
    serve_club(1, NULL);
    struct visitor *visitor = visitor_new();

    ASSERT_CONTAINS(visit(visitor, "GET /cached").head, "Cache-Control: private");
    ck_assert_ptr_null(strstr(visit(visitor, "GET /cached").head, "private"));
    ASSERT_CONTAINS(visit(visitor, "GET /visits?then=refuse").head, "Cache-Control: private");
    ck_assert_ptr_null(strstr(visit(visitor, "GET /count?then=refuse").head, "private"));
}
END_TEST

START_TEST(the_repository_never_holds_an_id_even_in_a_stored_reply)
{
    serve_club(1, NULL);
    struct visitor *replayable = visitor_new();
    struct visitor *keyed = visitor_new();
    http_ok(visit(replayable, "PUT /visits"));
    http_ok(
        visit_with(keyed, "POST /login?user=plain-to-see", "Idempotency-Key: 0123456789abcdefghijk\r\n", ""));

    ck_assert(repository_holds("plain-to-see"));
    ck_assert(!repository_holds(strchr(replayable->cookie, '=') + 1));
    ck_assert(!repository_holds(strchr(keyed->cookie, '=') + 1));
    ck_assert(!repository_holds("0123456789abcdefghijk"));
}
END_TEST

START_TEST(web_sessions_belong_to_an_application_and_follow_its_prefix)
{
    serve_club(1, SETTINGS("prefix=/club", "application=the club"));
    struct visitor *visitor = visitor_new();
    ASSERT_CONTAINS(visit(visitor, "POST /club/visits").head, "; Path=/club;");
    ASSERT_CONTAINS(visitor->cookie, "gempool-the%20club=");

    test_home_serve(site.home, "twin", site.module, 1, SETTINGS("application=the club"));
    ck_assert_int_eq(visits_of(visitor_copy(visitor)), 1);
    test_home_serve(site.home, "other", site.module, 1, SETTINGS("application=other", "share-home=yes"));
    visitor->cookie = test_format("gempool-other%s", strchr(visitor->cookie, '='));
    ck_assert_int_eq(visits_of(visitor_copy(visitor)), -1);
}
END_TEST

START_TEST(fifty_requests_wait_their_turn_while_another_visitor_is_served)
{
    serve_club(2, NULL);
    struct visitor *busy = returning_visitor();
    struct visitor *other = returning_visitor();
    int holder = hold(busy, "POST /visits?");
    int waiting[PARALLEL];

    for (int i = 0; i < PARALLEL; i++)
        waiting[i] = queue_up(busy, "POST /visits");
    ASSERT_CONTAINS(peer_read(visitor_send_to(other, 1, "POST /visits")).text, "\"value\":2");
    for (int i = 0; i < PARALLEL; i++)
        ck_assert(!peer_has_input(waiting[i]));

    gate_open("hold");
    ck_assert_int_eq(number_in_text(peer_read(holder).text, "value"), 2);
    for (int i = 0; i < PARALLEL; i++)
        ck_assert_int_eq(number_in_text(peer_read(waiting[i]).text, "value"), 3 + i);
}
END_TEST

START_TEST(fifty_parallel_requests_on_two_gems_count_exactly)
{
    serve_club(2, SETTINGS(_i == 0 ? "isolation=serializable" : "isolation=snapshot"));
    struct visitor *visitor = returning_visitor();
    struct visitor *tabs[PARALLEL];
    int direct[PARALLEL];
    bool seen[2 * PARALLEL + 2] = {false};

    for (int i = 0; i < PARALLEL; i++) {
        visitor_send(tabs[i] = visitor_copy(visitor), "POST /visits", "", "");
        direct[i] = visitor_send_to(visitor, i % 2, "POST /visits");
    }
    for (int i = 0; i < 2 * PARALLEL; i++) {
        long value = i % 2 == 0 ? value_of(visitor_receive(tabs[i / 2]))
                                : number_in_text(peer_read(direct[i / 2]).text, "value");
        ck_assert(value >= 2 && value < 2 * PARALLEL + 2 && !seen[value]);
        seen[value] = true;
    }
    ck_assert_int_eq(visits_of(visitor), 2 * PARALLEL + 1);
}
END_TEST

START_TEST(the_next_holder_sees_all_that_the_last_one_wrote)
{
    serve_club(2, SETTINGS("isolation=snapshot"));
    struct visitor *visitor = returning_visitor();

    gate_close("early");
    int reader = visitor_send_to(visitor, 0, test_format("GET /locked?early=%s", site_file("early")));
    WAIT_UNTIL(site_lines("early.ran") == 1);
    ASSERT_CONTAINS(peer_read(visitor_send_to(visitor, 1, "POST /locked")).text, "\"value\":1");
    gate_open("early");
    ASSERT_CONTAINS(peer_read(reader).text, "\"value\":1");
}
END_TEST

START_TEST(the_lock_goes_with_an_abort)
{
    serve_club(2, NULL);
    struct visitor *visitor = returning_visitor();
    int holder = hold(visitor, _i == 0 ? "POST /visits?then=refuse&" : "POST /visits?then=raise&");
    int waiter = queue_up(visitor, "POST /visits");

    gate_open("hold");
    ASSERT_CONTAINS(peer_read(holder).text, _i == 0 ? "Status: 409" : "Status: 500");
    ASSERT_CONTAINS(peer_read(waiter).text, "\"value\":2");
}
END_TEST

START_TEST(the_lock_goes_with_its_gem)
{
    serve_club(2, NULL);
    struct visitor *visitor = returning_visitor();
    hold(visitor, "POST /visits?");
    int waiter = queue_up(visitor, "POST /visits");

    ck_assert_int_eq(kill(site_gem_pid(0), SIGKILL), 0);
    ASSERT_CONTAINS(peer_read(waiter).text, "\"value\":2");
}
END_TEST

START_TEST(a_login_renews_the_id_and_a_logout_ends_it)
{
    serve_club(1, NULL);
    struct visitor *visitor = returning_visitor();
    struct visitor *fixated = visitor_copy(visitor);

    ck_assert_int_eq(visit(visitor, "POST /login?user=ann&then=refuse").status, 409);
    ck_assert_int_eq(visits_of(fixated), 1);
    ck_assert_str_eq(http_ok(visit(visitor, "POST /login?user=ann")), "{\"value\":1,\"user\":\"ann\"}");
    ck_assert_int_eq(visits_of(fixated), -1);

    struct visitor *before = visitor_copy(visitor);
    ck_assert_str_eq(http_ok(visit(visitor, "POST /login")), "{\"value\":1,\"user\":\"ann\"}");
    ck_assert_int_eq(visits_of(before), -1);
    ck_assert_str_eq(http_ok(visit(visitor, "POST /login?user=bob")), "{\"value\":0,\"user\":\"bob\"}");

    struct visitor *stolen = visitor_copy(visitor);
    ck_assert_int_eq(value_of(visit(visitor, "POST /logout")), -1);
    ck_assert_str_eq(visitor->cookie, "");
    ck_assert_int_eq(visits_of(stolen), -1);
}
END_TEST

START_TEST(a_request_that_waited_through_a_login_gets_neither_it_nor_a_new_cookie)
{
    serve_club(2, NULL);
    struct visitor *visitor = returning_visitor();
    int login = hold(visitor, "POST /login?user=ann&");
    int waiter = queue_up(visitor, _i == 0 ? "POST /visits" : "POST /login");

    gate_open("hold");
    ASSERT_CONTAINS(peer_read(login).text, "Set-Cookie");

    const char *reply = peer_read(waiter).text;
    ASSERT_CONTAINS(reply, "Status: 409");
    ck_assert_ptr_null(strstr(reply, "Set-Cookie"));
}
END_TEST

START_TEST(a_logout_that_waited_through_a_renewal_ends_the_renewed_web_session_alone)
{
    serve_club(2, NULL);
    struct visitor *visitor = returning_visitor();
    struct visitor *elsewhere = returning_visitor();
    http_ok(visit(visitor, "POST /login?user=ann"));
    http_ok(visit(elsewhere, "POST /login?user=ann"));
    int renewal = hold(visitor, "POST /login?");
    int logout = queue_up(visitor, "POST /logout");
    WAIT_UNTIL(strstr(GEMPOOL_OK(site.home, "locks"), "wait") != NULL);

    gate_open("hold");
    const char *cookie = strstr(peer_read(renewal).text, "Set-Cookie: ");
    ck_assert_ptr_nonnull(cookie);
    cookie += strlen("Set-Cookie: ");
    visitor->cookie = test_format("%.*s", (int)strcspn(cookie, ";"), cookie);
    ASSERT_CONTAINS(peer_read(logout).text, "Status: 200");
    ck_assert_int_eq(visits_of(visitor), -1);
    ck_assert_int_eq(visits_of(elsewhere), 1);
}
END_TEST

START_TEST(all_of_one_users_web_sessions_end_together)
{
    serve_club(2, NULL);
    const char *users[] = {"ann", "ann", "ann", "anne"};
    struct visitor *visitors[4];
    for (int i = 0; i < 4; i++)
        http_ok(visit(visitors[i] = visitor_new(), test_format("POST /login?user=%s", users[i])));

    /* Each holds its own lock and needs the other's. */
    int first = hold(visitors[0], "POST /everywhere?user=ann&");
    int second = queue_up(visitors[1], "POST /everywhere?user=ann");
    gate_open("hold");
    long counts[] = {number_in_text(peer_read(first).text, "ended"),
                     number_in_text(peer_read(second).text, "ended")};
    ck_assert(counts[0] + counts[1] == 3 && counts[0] * counts[1] == 0);
    for (int i = 0; i < 4; i++)
        ck_assert_int_eq(visits_of(visitors[i]), i < 3 ? -1 : 0);

    ck_assert_str_eq(http_ok(visit(visitors[3], "POST /everywhere?user=anne")), "{\"ended\":1}");
    ck_assert_str_eq(visitors[3]->cookie, "");
}
END_TEST

START_TEST(a_task_can_end_them_and_a_request_that_waits_keeps_its_cookie_and_key)
{
    serve_club(1, NULL);
    GEMPOOL_OK(site.home, "register", "tasks", "--app", site.module, "--resources", "worker");
    GEMPOOL_OK(site.home, "start", "tasks");
    struct visitor *ann = visitor_new();
    struct visitor *admin = visitor_new();
    http_ok(visit(ann, "POST /login?user=ann"));

    for (int try = 0; try < 2; try++)
        ck_assert_str_eq(http_ok(visit_with(admin, "POST /by-task?user=ann", "Idempotency-Key: k\r\n", "")),
                         "{\"value\":1,\"user\":null,\"ended\":1}");
    ck_assert_int_eq(visits_of(admin), 1);
    ck_assert_int_eq(visits_of(ann), -1);
}
END_TEST

START_TEST(a_login_that_has_committed_gives_its_cookie_even_if_the_sequel_fails)
{
    serve_club(1, NULL);
    GEMPOOL_OK(site.home, "register", "tasks", "--app", site.module, "--resources", "worker");
    GEMPOOL_OK(site.home, "start", "tasks");
    struct visitor *visitor = returning_visitor();

    ck_assert_int_eq(visit(visitor, "POST /login-and-wait?user=ann&refuse").status, 409);
    ck_assert_str_eq(http_ok(visit(visitor, "GET /visits")), "{\"value\":1,\"user\":\"ann\"}");

    http_ok(visit(visitor, "POST /login-and-wait?user=ann"));
    ck_assert_int_eq(visits_of(visitor), 1);
}
END_TEST

static long newest_commit(void)
{
    long commit = number_in_text(GEMPOOL_OK(site.home, "status", "--json"), "newest");

    ck_assert_int_gt(commit, 0);
    return commit;
}

START_TEST(reading_a_page_writes_nothing)
{
    serve_club(1, SETTINGS("maintenance=no"));
    struct visitor *visitor = returning_visitor();

    /* Stores the log entries of the start, which would otherwise be committed at any moment. */
    GEMPOOL_OK(site.home, "log");
    long before = newest_commit();

    for (int i = 0; i < 20; i++)
        ck_assert_int_eq(visits_of(visitor), 1);
    ck_assert_int_eq(newest_commit(), before);
    http_ok(visit(visitor, "POST /visits"));
    ck_assert_int_eq(newest_commit(), before + 1);
}
END_TEST

START_TEST(an_idle_web_session_ends_and_one_that_is_read_goes_on)
{
    serve_club(1, SETTINGS("web-session-idle=2s"));
    struct visitor *idle = returning_visitor();
    int64_t started = clock_ms();
    struct visitor *reader = returning_visitor();
    int64_t last_sent = started;

    for (long long waited = 0; last_sent < started + 3000 && test_keep_waiting(&waited);) {
        int64_t sent = clock_ms();
        /* A machine that stalls leaves this one idle too. */
        if (visits_of(reader) != 1) {
            ck_assert_int_ge(clock_ms() - last_sent, 2000);
            reader = returning_visitor();
        }
        last_sent = sent;
    }
    ck_assert_int_eq(visits_of(idle), -1);
    ck_assert_int_eq(value_of(visit(idle, "POST /visits")), 1);
}
END_TEST

START_TEST(no_request_or_new_id_extends_the_lifetime)
{
    serve_club(1, SETTINGS("web-session-lifetime=1s"));
    int64_t started = clock_wall_ms();
    struct visitor *visitor = returning_visitor();

    WAIT_UNTIL(value_of(visit(visitor, "POST /login")) != 1);
    ck_assert_int_ge(clock_wall_ms() - started, 1000);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("web sessions");
    TCase *tests = test_case(suite, "cookies");

    tcase_add_test(tests, each_visitor_has_an_object_behind_a_guarded_cookie);
    tcase_add_test(tests, an_unknown_id_is_never_adopted_and_a_failed_request_starts_nothing);
    tcase_add_test(tests, no_shared_cache_may_keep_a_refusal_or_a_new_cookie);
    tcase_add_test(tests, the_repository_never_holds_an_id_even_in_a_stored_reply);
    tcase_add_test(tests, web_sessions_belong_to_an_application_and_follow_its_prefix);

    tests = test_case(suite, "locks");
    tcase_add_test(tests, fifty_requests_wait_their_turn_while_another_visitor_is_served);
    tcase_add_loop_test(tests, fifty_parallel_requests_on_two_gems_count_exactly, 0, 2);
    tcase_add_test(tests, the_next_holder_sees_all_that_the_last_one_wrote);
    tcase_add_loop_test(tests, the_lock_goes_with_an_abort, 0, 2);
    tcase_add_test(tests, the_lock_goes_with_its_gem);

    tests = test_case(suite, "logins");
    tcase_add_test(tests, a_login_renews_the_id_and_a_logout_ends_it);
    tcase_add_loop_test(tests, a_request_that_waited_through_a_login_gets_neither_it_nor_a_new_cookie, 0, 2);
    tcase_add_test(tests, a_login_that_has_committed_gives_its_cookie_even_if_the_sequel_fails);
    tcase_add_test(tests, a_logout_that_waited_through_a_renewal_ends_the_renewed_web_session_alone);
    tcase_add_test(tests, all_of_one_users_web_sessions_end_together);
    tcase_add_test(tests, a_task_can_end_them_and_a_request_that_waits_keeps_its_cookie_and_key);

    tests = test_case(suite, "expiry");
    tcase_add_test(tests, reading_a_page_writes_nothing);
    tcase_add_test(tests, an_idle_web_session_ends_and_one_that_is_read_goes_on);
    tcase_add_test(tests, no_request_or_new_id_extends_the_lifetime);
    return suite;
}

/* What is left in the repository after web sessions and idempotency keys have expired. */
#include <gempool.h>

#include "db/objects/system_objects.h"
#include "db/transaction/records.h"
#include "tests/sites/visitor.h"

static int64_t filed_under(const char *name)
{
    gem_abort();
    return gem_size(system_object(SITE_NAME, name, NULL));
}

static int records_of(uint64_t id)
{
    struct range range = range_of_object(id);
    struct held_key found;
    struct held_key next;
    int count = 0;

    gem_abort();
    for (; records_seek(transaction_current(), range, false, &found, READ_UNNOTICED) != NULL; count++)
        range.from = key_hold_next(&next, found.key);
    return count;
}

START_TEST(the_maintenance_gem_removes_expired_web_sessions_but_not_one_in_a_request)
{
    serve_club(2, SETTINGS("web-session-idle=3s", "application=" SITE_NAME));
    gem_session *session = gem_login(site.home->path);
    struct visitor *slow = visitor_new();
    http_ok(visit(slow, "POST /login?user=slow"));
    gate_close("hold");
    int held = visitor_send_to(slow, 0, test_format("POST /visits?gate=%s", site_file("hold")));
    WAIT_UNTIL(site_lines("hold.ran") == 1);

    /* More than one step of the job removes. Gem 0 is busy, so they go straight to the other. */
    for (int i = 0; i < 250; i++)
        ASSERT_CONTAINS(site_ask(1, test_format("POST /login?user=%d", i % 7)), "Set-Cookie");
    WAIT_UNTIL(filed_under("web sessions") == 1);

    /* This one comes after the time is up, and must wait to see whether the first extends it. */
    int late = visitor_send_to(slow, 1, test_format("POST /visits?seen=%s", site_file("seen")));
    WAIT_UNTIL(site_lines("seen") == 1);
    gate_open("hold");
    ASSERT_CONTAINS(peer_read(held).text, "\"value\":1");
    ASSERT_CONTAINS(peer_read(late).text, "\"value\":2");

    WAIT_UNTIL(filed_under("web sessions") == 0);
    ck_assert_int_eq(filed_under("web sessions by user"), 0);
    ck_assert_int_eq(filed_under("web sessions by time"), 0);
    gem_logout(session);
}
END_TEST

START_TEST(a_key_that_is_used_again_after_it_expires_is_filed_once_and_then_deleted)
{
    serve_club(1, SETTINGS("idempotency-lifetime=2s"));
    gem_session *session = gem_login(site.home->path);
    struct visitor *client = visitor_new();

    WAIT_UNTIL(value_of(visit_with(client, "POST /count", "Idempotency-Key: k\r\n", "")) == 2);
    ck_assert_int_le(records_of(ID_REPLIES_BY_TIME), 1);
    WAIT_UNTIL(records_of(ID_REPLIES) == 0);
    ck_assert_int_eq(records_of(ID_REPLIES_BY_TIME), 0);
    gem_logout(session);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("expiry");
    TCase *tests = test_case(suite, "expiry");

    tcase_add_test(tests, the_maintenance_gem_removes_expired_web_sessions_but_not_one_in_a_request);
    tcase_add_test(tests, a_key_that_is_used_again_after_it_expires_is_filed_once_and_then_deleted);
    return suite;
}

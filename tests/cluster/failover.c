/* Losing the master of a cluster on loopback, which any user can run. */
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

#include "db/core/json_get.h"
#include "tests/cluster/group.h"
#include "tests/cluster/ordeal.h"
#include "tests/support/objects.h"

static gem_object *box;

static void serve_bank(struct host *host, const char *setting)
{
    host_serve(host, test_built("examples/.libs/bank.so"), setting);
}

static long count_at(const struct host *host, const char *method)
{
    return number_in_text(http_ok(http_ask(http_client_new(host->home->http_port), "%s /counter", method)),
                          "value");
}

START_TEST(histories_hold_as_the_master_is_killed_and_frozen)
{
    static const enum harm harms[] = {HARM_KILL_HOST, HARM_FREEZE_STONE, HARM_KILL_STONE};

    ordeal(harms, sizeof harms / sizeof *harms, 3);
}
END_TEST

/* Invariant 3. The gems could answer from their caches, and the frozen stone cannot stop them. */
START_TEST(an_old_masters_shared_memory_serves_no_stale_read)
{
    group_make(3);

    struct host *old = group_master();
    struct host *other = host_after(old);
    serve_bank(old, NULL);
    serve_bank(other, NULL);
    ck_assert_int_eq(count_at(old, "POST"), 1);
    for (int i = 0; i < 4 * GEMS_A_HOST; i++)
        ck_assert_int_eq(count_at(old, "GET"), 1);

    host_signal(old, SIGSTOP);
    old->unwell = true;
    group_master();
    ck_assert_int_eq(count_at(other, "POST"), 2);

    struct http_client *reader = http_client_new(old->home->http_port);
    http_send(reader, "GET /counter", "", "");
    /* This takes seconds, since the stone does not answer. */
    ck_assert(host_has_role(old, "replica"));
    host_signal(old, SIGCONT);
    ck_assert_int_eq(number_in_text(http_ok(http_receive(reader)), "value"), 2);
}
END_TEST

START_TEST(a_master_alone_serves_nothing_until_a_majority_is_back)
{
    group_make(3);

    struct host *master = group_master();
    struct http_client *client;
    serve_bank(master, "request-timeout=2s");
    ck_assert_int_eq(count_at(master, "POST"), 1);
    for (struct host *host = group.hosts; host < group.hosts + 3; host++) {
        if (host != master)
            host_kill(host);
    }
    client = http_client_new(master->home->http_port);
    ck_assert_int_gt(http_ask(client, "POST /counter").status, 500);
    ck_assert_int_eq(http_ask(client, "GET /counter").status, 503);

    struct test_outcome status = ON(master, "status");
    ck_assert_int_eq(status.status, 3);
    ASSERT_CONTAINS(status.out, "the cluster has no master");
    ASSERT_CONTAINS(host_log(master), "cut off from the majority");

    ON_OK(host_after(master), "start");
    group_master();
    /* The write whose outcome was unknown may have landed, once. */
    long count = count_at(master, "GET");
    ck_assert(count == 1 || count == 2);
    ck_assert_int_eq(count_at(master, "POST"), count + 1);
}
END_TEST

static bool has_commit_in_flight(const struct host *host)
{
    const json_t *stone = host_stone(host);

    return !json_equal(json_object_get(stone, "newest"), json_object_get(stone, "durable"));
}

/*
 * Invariant 2. While it opens its list of members, Berkeley DB waits for no replica and reports no failure.
 * The opening ends with a flush, which is held up here.
 */
START_TEST(no_write_is_acknowledged_alone_as_a_change_of_members_begins)
{
    const char *gate = test_format("%s/gate", test_folder());
    const char *options = getenv("ASAN_OPTIONS");
    struct host *master = host_new();

    setenv("ASAN_OPTIONS", test_format("%s:verify_asan_link_order=0", options != NULL ? options : ""), 1);
    setenv("LD_PRELOAD", test_built("tests/system/flush_gate.so"), 1);
    setenv("FLUSH_GATE", gate, 1);
    group.lease = "3s";
    host_found(master);
    unsetenv("LD_PRELOAD");
    for (int i = 1; i < 3; i++)
        host_join(host_new(), master);
    serve_bank(master, "maintenance=no");
    ON_OK(master, "register", SERVER, "--set", "request-timeout=2s");
    ON_OK(master, "restart");
    group_await_whole(3);
    WAIT_UNTIL(http_ask(http_client_new(master->home->http_port), "POST /counter").status == 200);

    test_write_file(gate, "");
    ON_SPAWN(master, "cluster", "remove", group.hosts[2].listen);
    WAIT_UNTIL(access(test_format("%s.ran", gate), F_OK) == 0);
    /* The stone that asked goes on answering. */
    WAIT_UNTIL(json_flag(host_stone(master), "running"));
    host_kill(&group.hosts[1]);
    host_kill(&group.hosts[2]);

    struct http_client *writer = http_client_new(master->home->http_port);
    http_send(writer, "POST /counter", "", "");
    WAIT_UNTIL(has_commit_in_flight(master) || !host_has_role(master, "master"));
    ck_assert_int_eq(unlink(gate), 0);
    ck_assert_int_gt(http_receive(writer).status, 500);
}
END_TEST

MISUSE(write_box, gem_set(box, "value", 2); gem_commit())

START_TEST(a_session_is_told_that_its_locks_went_with_the_master)
{
    group_make(3);

    struct host *master = group_master();
    struct host *remote = host_new();
    host_join_for_gems(remote, master);
    gem_session *session = gem_login(remote->home->path);
    box = test_publish("box", test_box(1));
    ck_assert_int_eq(gem_lock(box, GEM_WRITE_LOCK), GEM_GRANTED);

    /* Nothing closes its connection: it must notice the silence. */
    host_signal(master, SIGSTOP);
    test_raises(write_box, NULL, GEM_VIEW_LOST, "locks");
    gem_abort();
    ck_assert_int_eq(gem_get_int(box, "value"), 1);
    ck_assert_int_eq(gem_own_lock(box), GEM_NO_LOCK);
    gem_set(box, "value", 3);
    test_commit();
    host_signal(master, SIGCONT);
    gem_logout(session);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("failover");
    TCase *tests = test_case(suite, "failover");

    tcase_set_timeout(tests, 180);
    tcase_add_test(tests, histories_hold_as_the_master_is_killed_and_frozen);
    tcase_add_test(tests, an_old_masters_shared_memory_serves_no_stale_read);
    tcase_add_test(tests, a_master_alone_serves_nothing_until_a_majority_is_back);
    tcase_add_test(tests, a_session_is_told_that_its_locks_went_with_the_master);

    tests = test_case(suite, "change");
    tcase_set_timeout(tests, 180);
    tcase_add_test(tests, no_write_is_acknowledged_alone_as_a_change_of_members_begins);
    return suite;
}

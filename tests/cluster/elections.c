/* Two ways in which Berkeley DB's elections go wrong after a restart, unless db/store/replication.c steps in.
 */
#include <signal.h>
#include <stdlib.h>

#include "tests/cluster/group.h"
#include "tests/support/objects.h"

static void await_replication(const struct host *host)
{
    WAIT_UNTIL(test_port_answers((int)strtol(strchr(host->replication, ':') + 1, NULL, 10)));
}

static int64_t add_one(const struct host *host)
{
    gem_session *session = gem_login(host->home->path);
    int64_t count = gem_get_int_or(gem_root(), "count", 0) + 1;

    gem_set(gem_root(), "count", count);
    test_commit();
    gem_logout(session);
    return count;
}

/* Invariant 2. Left to itself, Berkeley DB adds to a member's log at each start, and elects the longest. */
START_TEST(restarts_do_not_win_an_election_for_a_member_that_is_behind)
{
    group_make(3);

    struct host *master = group_await_whole(3);
    struct host *ahead = &group.hosts[(master - group.hosts + 1) % 3];
    struct host *behind = &group.hosts[(master - group.hosts + 2) % 3];
    host_kill(behind);
    ck_assert_int_eq(add_one(master), 1);
    host_signal(ahead, SIGSTOP);
    host_kill(master);
    for (int i = 0; i < 8; i++) {
        ON_OK(behind, "start");
        await_replication(behind);
        ON_OK(behind, "stop");
    }
    ON_OK(behind, "start");
    host_signal(ahead, SIGCONT);
    group_master();
    ck_assert_int_eq(add_one(behind), 2);
}
END_TEST

/* The one that stayed has been calling elections all along, and the other must not be kept out of them. */
START_TEST(a_member_that_starts_amid_failing_elections_gets_to_vote)
{
    group_make(2);
    ck_assert_int_eq(add_one(group.hosts), 1);
    host_kill(&group.hosts[0]);
    host_kill(&group.hosts[1]);
    ON_OK(&group.hosts[0], "start");
    await_replication(&group.hosts[0]);
    /* Each election that it takes part in is counted in this file. */
    const char *path = test_format("%s/data/__db.rep.egen", group.hosts[0].home->path);
    char first = test_read_file(path)[0];
    WAIT_UNTIL(test_read_file(path)[0] > first + 1);
    ON_OK(&group.hosts[1], "start");
    ck_assert_int_eq(add_one(group_master()), 2);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("elections");
    TCase *tests = test_case(suite, "elections");

    tcase_set_timeout(tests, 180);
    tcase_add_test(tests, restarts_do_not_win_an_election_for_a_member_that_is_behind);
    tcase_add_test(tests, a_member_that_starts_amid_failing_elections_gets_to_vote);
    return suite;
}

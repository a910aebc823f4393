/* Who is elected, and with what. Left to itself, Berkeley DB gets most of these wrong. */
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "db/store/disk.h"
#include "db/wire/shared.h"
#include "tests/cluster/group.h"
#include "tests/support/bank.h"
#include "tests/support/objects.h"

static void await_replication(const struct host *host)
{
    WAIT_UNTIL(test_port_answers((int)strtol(strchr(host->replication, ':') + 1, NULL, 10)));
}

/* Each election that a member takes part in is counted in this file. */
static void await_elections(const struct host *host, int count)
{
    const char *path = host_file(host, "__db.rep.egen");
    char first = test_read_file(path)[0];

    WAIT_UNTIL(test_read_file(path)[0] >= first + count);
}

static uint64_t sealed_commit(const struct host *host)
{
    struct seal seal = {0};
    int fd = open(host_file(host, "seal"), O_RDONLY | O_CLOEXEC);

    ck_assert_int_ge(read(fd, &seal, sizeof seal), 0);
    close(fd);
    return seal.durable;
}

static void count_up(void *data)
{
    int64_t *count = data;

    *count = gem_get_int_or(gem_root(), "count", 0) + 1;
    gem_set(gem_root(), "count", *count);
}

static int64_t add_one(const struct host *host)
{
    gem_session *session = gem_login(host->home->path);
    int64_t count;

    group_commit(count_up, &count);
    gem_logout(session);
    return count;
}

/* Makes a group of three, kills the second member after the master, and commits. Returns the master. */
static struct host *commit_without_the_third(void)
{
    group_make(3);

    struct host *master = group_await_whole(3);
    host_kill(host_after(host_after(master)));
    ck_assert_int_eq(add_one(master), 1);
    return master;
}

/* A master opens each file that it lists for a replica, and the kernel holds that up while this one is
 * leased. */
static int set_snare(const struct host *master)
{
    int snare = open(host_file(master, "snare"), O_RDWR | O_CREAT | O_CLOEXEC, 0600);

    signal(SIGIO, SIG_IGN);
    ck_assert_int_eq(fcntl(snare, F_SETLEASE, F_WRLCK), 0);
    return snare;
}

static bool is_sprung(int snare)
{
    return fcntl(snare, F_GETLEASE) != F_WRLCK;
}

/* Invariant 2. Left to itself, Berkeley DB adds to a member's log at each start, and elects the longest. */
START_TEST(restarts_do_not_win_an_election_for_a_member_that_is_behind)
{
    struct host *master = commit_without_the_third();
    struct host *ahead = host_after(master);
    struct host *behind = host_after(ahead);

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
    await_elections(group.hosts, 2);
    ON_OK(&group.hosts[1], "start");
    ck_assert_int_eq(add_one(group_master()), 2);
}
END_TEST

/* Invariant 2. Until its new master has listed its files, a member votes as if it had no commits at all. */
START_TEST(a_member_that_loses_its_master_at_once_keeps_its_commits)
{
    struct host *master = commit_without_the_third();
    struct host *ahead = host_after(master);
    struct host *behind = host_after(ahead);

    host_kill(ahead);
    await_elections(master, 1);

    int snare = set_snare(master);
    ON_OK(ahead, "start");
    WAIT_UNTIL(is_sprung(snare) || host_has_role(ahead, "master"));
    host_kill(master);
    ON_OK(behind, "start");
    ck_assert_int_eq(add_one(group_master()), 2);
}
END_TEST

/* A member that has just started calls an election even though it has found its master. */
START_TEST(a_member_that_is_slow_to_follow_its_master_is_given_the_time)
{
    group_make(3);

    struct host *master = group_await_whole(3);
    struct host *slow = host_after(master);
    host_kill(slow);

    int snare = set_snare(master);
    ON_OK(slow, "start");
    WAIT_UNTIL(is_sprung(snare));
    /* Whether it does is up to Berkeley DB's threads, so there is nothing to wait for. */
    sleep(2);
    close(snare);
    group_await_whole(3);
    ck_assert(strstr(host_log(slow), "starting afresh") == NULL ||
              strstr(host_log(slow), "lost the master") != NULL);
}
END_TEST

/* Invariant 2. Recovery ends at the damage, and the member would vote for one that never had the commit. */
START_TEST(a_member_that_has_lost_commits_does_not_start)
{
    static const char mark[] = "a commit that is to be damaged";

    group_make(3);

    struct host *master = group_await_whole(3);
    struct host *damaged = host_after(master);
    gem_session *session = gem_login(master->home->path);
    gem_set(gem_root(), "mark", mark);
    test_commit();
    gem_logout(session);
    WAIT_UNTIL(sealed_commit(damaged) > 0);
    host_kill(damaged);

    int log = open(host_file(damaged, "log.0000000001"), O_RDWR | O_CLOEXEC);
    char *bytes = mmap(NULL, LOG_FILE_SIZE, PROT_READ | PROT_WRITE, MAP_SHARED, log, 0);
    ck_assert_ptr_ne(bytes, MAP_FAILED);
    *(char *)memmem(bytes, LOG_FILE_SIZE, mark, strlen(mark)) ^= 1;
    ASSERT_FAILS(ON(damaged, "start"), 1, "Move that folder away");

    ON_OK(damaged, "stop");
    ck_assert_int_eq(rename(host_file(damaged, ""), test_format("%s/damaged", test_folder())), 0);
    ON_OK(damaged, "start");
    group_await_whole(3);
}
END_TEST

/* Invariant 2. This is why the master of two need not wait for its replica. */
START_TEST(of_two_members_the_one_that_is_behind_is_not_elected)
{
    group_make(2);

    struct host *master = group_await_whole(2);
    struct host *behind = host_after(master);
    host_kill(behind);
    ck_assert_int_eq(add_one(master), 1);
    host_kill(master);
    ON_OK(behind, "start");
    await_elections(behind, 2);
    ck_assert(host_has_role(behind, "replica"));
    ON_OK(master, "start");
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
    tcase_add_test(tests, a_member_that_loses_its_master_at_once_keeps_its_commits);
    tcase_add_test(tests, a_member_that_is_slow_to_follow_its_master_is_given_the_time);
    tcase_add_test(tests, a_member_that_has_lost_commits_does_not_start);
    tcase_add_test(tests, of_two_members_the_one_that_is_behind_is_not_elected);
    return suite;
}

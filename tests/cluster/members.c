/* Making a cluster, changing its members while it serves, and looking after its data. */
#include <limits.h>
#include <stdlib.h>
#include <unistd.h>

#include "db/store/disk.h"
#include "tests/cluster/group.h"
#include "tests/support/bank.h"
#include "tests/support/fastcgi_peer.h"
#include "tests/support/objects.h"

enum {
    CONNECTIONS = 4,
    MEGABYTE = 1 << 20
};

static void serve_bank(struct host *host)
{
    host_serve(host, test_built("examples/.libs/bank.so"), NULL);
}

static long count_at(const struct host *host)
{
    return number_in_text(http_ok(http_ask(http_client_new(host->home->http_port), "GET /counter")), "value");
}

static void add_one(struct load *load, struct http_client *client, unsigned *seed)
{
    struct http_reply reply = http_ask(client, "POST /counter");

    (void)seed;
    if (reply.status != 200)
        load_fail(load, reply);
}

START_TEST(a_serving_home_grows_into_a_cluster_and_back_with_no_failed_request)
{
    struct host *first = host_new();

    serve_bank(first);
    ck_assert(host_has_role(first, "single"));

    struct load *load = load_start(first->home->http_port, CONNECTIONS, LONG_MAX, add_one);
    load_await(load, 100);
    host_found(first);
    for (int i = 1; i < 4; i++) {
        load_await(load, 100);
        host_join(host_new(), &group.hosts[i - 1]);
    }
    group_await_whole(4);
    ASSERT_CONTAINS(ON_OK(&group.hosts[3], "status"),
                    test_format("%-21s replica, commit", group.hosts[3].listen));

    for (int members = 4; members > 1; members--) {
        struct host *master = group_await_whole(members);
        struct host *leaving = &group.hosts[members - 1];
        ck_assert_ptr_eq(master, first);
        ASSERT_FAILS(ON(leaving, "cluster", "remove", master->listen), 1, "is the master");
        ON_OK(members == 3 ? leaving : master, "cluster", "remove", leaving->listen);
        WAIT_UNTIL(host_has_role(leaving, "remote"));
        load_await(load, 100);
    }

    long acknowledged = load_stop(load);
    serve_bank(&group.hosts[3]);
    ck_assert_int_eq(count_at(&group.hosts[3]), acknowledged);
    ASSERT_FAILS(ON(first, "cluster", "leave"), 1, "gempool stop");
    ON_OK(first, "stop");
    ON_OK(first, "cluster", "leave");
    ON_OK(first, "start");
    ck_assert(host_has_role(first, "single"));
    ck_assert_int_eq(count_at(first), acknowledged);
}
END_TEST

static void store_range(void *data)
{
    const int *range = data;
    char *text = talloc_zero_size(test_context(), MEGABYTE + 1);

    for (int i = range[0]; i < range[1]; i++) {
        memset(text, 'a' + i % 26, MEGABYTE);
        gem_set(gem_root(), test_format("%d", i), text);
    }
    talloc_free(text);
}

static void store_megabytes(const struct host *host, int count)
{
    gem_session *session = gem_login(host->home->path);

    for (int i = 0; i < count; i += 8)
        group_commit(store_range, (int[]){i, i + 8 < count ? i + 8 : count});
    gem_logout(session);
}

static void expect_megabytes(const struct test_home *home, int count)
{
    gem_session *session = gem_login(home->path);

    for (int i = 0; i < count; i++) {
        ck_assert_uint_eq(
            strspn(gem_get_string(gem_root(), test_format("%d", i)), test_format("%c", 'a' + i % 26)),
            MEGABYTE);
        gem_abort();
    }
    gem_logout(session);
}

START_TEST(a_member_that_was_down_catches_up_and_can_be_the_only_copy)
{
    enum {
        COUNT = 24
    };
    struct host *late = &group.hosts[2];

    group_make(3);
    ON_OK(late, "stop");
    ck_assert_int_eq(ON(late, "status").status, 3);
    store_megabytes(&group.hosts[1], COUNT);
    ON_OK(&group.hosts[1], "compact");
    ON_OK(late, "start");
    group_await_whole(3);
    for (int i = 0; i < 3; i++)
        host_kill(&group.hosts[i]);

    ASSERT_FAILS(ON(late, "cluster", "leave"), 1, "--force");
    ON_OK(late, "cluster", "leave", "--force");
    expect_megabytes(late->home, COUNT);
    ON_OK(late, "verify");

    /* It has forgotten the old members, or it would wait for their votes. */
    host_found(late);
    expect_megabytes(late->home, COUNT);
}
END_TEST

static void add_boxes(void *data)
{
    for (int i = 0; i < 50; i++) {
        gem_object *box = gem_new_object(data);
        gem_set(box, "number", i);
        gem_set(gem_root(), test_format("%s %d", (const char *)data, i), box);
    }
}

static void store_boxes(const struct host *host, const char *class_name)
{
    gem_session *session = gem_login(host->home->path);

    group_commit(add_boxes, (void *)class_name);
    gem_logout(session);
}

/* The steps of docs/cluster.md. Every copy has the records and the number that format 1 left it. */
START_TEST(a_cluster_of_format_1_is_upgraded_and_a_new_master_reads_what_the_last_wrote)
{
    struct host *first = host_new();

    test_succeeded(TEST_RUN("tar", "-C", first->home->path, "--no-same-owner", "-xzf",
                            test_source("tests/control/data/formats/1.tar.gz"), "data"),
                   "tar");
    host_found(first);
    host_join(host_new(), first);
    host_join(host_new(), first);
    group_await_whole(3);
    for (int i = 3; i-- > 0;) {
        ON_OK(&group.hosts[i], "stop");
        test_write_file(host_file(&group.hosts[i], "format"), FORMAT_PREFIX "1\n");
    }
    for (int i = 0; i < 3; i++) {
        ON_OK(&group.hosts[i], "cluster", "start");
        ck_assert_str_eq(test_read_file(host_file(&group.hosts[i], "format")), FORMAT_PREFIX "2\n");
    }

    /* Each master stores a shape of its own. */
    struct host *master = group_await_whole(3);
    store_boxes(master, "Box");
    ON_OK(master, "compact");
    master->unwell = true;
    host_kill(master);
    master = group_master();
    store_boxes(master, "Crate");

    const char *export = ON_OK(master, "export");
    ASSERT_CONTAINS(export, "\"class\":\"Box\",\"slots\":{\"number\":49}");
    ASSERT_CONTAINS(export, "\"class\":\"Crate\",\"slots\":{\"number\":49}");
    ASSERT_CONTAINS(ON_OK(master, "verify"), "2 indexes, and found no damage");
}
END_TEST

static int copies_made(const struct host *host)
{
    int count = 0;

    for (const char *at = host_log(host); (at = strstr(at, "copied the whole repository")) != NULL; at++)
        count++;
    return count;
}

/* Each start logs a checkpoint that the next master undoes, which takes the log from the checkpoint before.
 */
START_TEST(a_member_that_starts_without_a_master_keeps_the_log_that_it_needs)
{
    group_make(3);

    struct host *master = group_await_whole(3);
    struct host *early = host_after(master);
    int copies = copies_made(early);
    store_megabytes(master, 9);
    WAIT_UNTIL(access(host_file(early, "log.0000000002"), F_OK) == 0);
    host_kill(early);
    store_megabytes(master, 1);
    for (struct host *host = host_after(early); host != early; host = host_after(host))
        host_kill(host);

    /* Stopping is one of the times when old log files go. */
    ON_OK(early, "start");
    WAIT_UNTIL(test_port_answers((int)strtol(strchr(early->replication, ':') + 1, NULL, 10)));
    ON_OK(early, "stop");
    for (int i = 0; i < 3; i++)
        ON_OK(&group.hosts[i], "start");
    group_await_whole(3);
    ck_assert_int_eq(copies_made(early), copies);
}
END_TEST

START_TEST(old_log_files_go_and_a_member_that_needed_them_copies_everything)
{
    enum {
        COUNT = 40 /* enough for a checkpoint */
    };

    group_make(3);

    /* A master keeps its log for half a minute after a member has come or gone, but its successor does not.
     */
    struct host *late = group_await_whole(3);
    int copies = copies_made(late);
    host_kill(late);
    store_megabytes(group_master(), COUNT);
    for (const struct host *host = host_after(late); host != late; host = host_after(host))
        WAIT_UNTIL(access(host_file(host, "log.0000000001"), F_OK) != 0);

    /* A copy that is cut short begins again. */
    ON_OK(late, "start");
    WAIT_UNTIL(access(host_file(late, FILE_COPYING), F_OK) == 0 || copies_made(late) > copies);
    host_kill(late);
    ON_OK(late, "start");
    group_await_whole(3);
    ck_assert_int_gt(copies_made(late), copies);

    ON_OK(late, "stop");
    ON_OK(late, "cluster", "leave", "--force");
    expect_megabytes(late->home, COUNT);
    ON_OK(late, "verify");
}
END_TEST

START_TEST(the_master_of_two_does_not_keep_its_log_for_ever_for_a_replica_that_is_down)
{
    group_make(2);

    struct host *master = group_await_whole(2);
    host_kill(host_after(master));
    store_megabytes(master, 48);
    /* For the checkpoint. */
    ON_OK(master, "stop");
    ck_assert_int_ne(access(host_file(master, "log.0000000001"), F_OK), 0);
}
END_TEST

START_TEST(a_change_of_members_that_would_stop_the_cluster_is_refused)
{
    group_make(3);

    struct host *master = group_await_whole(3);
    struct host *dead = host_after(master);
    struct host *living = host_after(dead);
    const struct host *new = host_new();
    host_kill(dead);
    WAIT_UNTIL(strstr(ON(master, "status").out, "unreachable") != NULL);
    ASSERT_FAILS(ON(master, "cluster", "remove", living->listen), 1, dead->listen);
    ASSERT_FAILS(ON(new, "cluster", "join", master->listen, "--key", group.key, "--listen", new->listen,
                    "--replication", new->replication),
                 1, dead->listen);
    store_megabytes(master, 1);
    ON_OK(master, "cluster", "remove", dead->listen);
    host_join(new, master);
    group_await_whole(3);
}
END_TEST

START_TEST(a_backup_of_the_master_restores_to_a_single_host)
{
    const char *backup = test_format("%s/backup", test_folder());
    struct test_home *copy = test_home_new();

    group_make(2);
    store_megabytes(&group.hosts[1], 2);
    ASSERT_FAILS(ON(&group.hosts[1], "backup", backup), 1, group.hosts[0].listen);
    ON_OK(&group.hosts[0], "backup", backup);
    ASSERT_FAILS(ON(&group.hosts[0], "restore", "--replace", backup), 1, "in a cluster");
    GEMPOOL_OK(copy, "restore", backup);
    expect_megabytes(copy, 2);

    /* A member's files take no commits of their own by accident. */
    ON_OK(&group.hosts[1], "stop");
    ck_assert_int_eq(unlink(test_format("%s/cluster/key", group.hosts[1].home->path)), 0);
    ASSERT_FAILS(ON(&group.hosts[1], "collect"), 1, "belongs to a cluster");
}
END_TEST

START_TEST(a_dead_member_is_replaced_or_removed)
{
    struct host *dead = &group.hosts[2];

    group_make(3);
    store_megabytes(group.hosts, 1);
    host_kill(dead);
    WAIT_UNTIL(strstr(ON(group.hosts, "status").out, "unreachable") != NULL);

    struct host *heir = host_new();
    heir->listen = dead->listen;
    heir->replication = dead->replication;
    host_join(heir, group.hosts);
    group_await_whole(3);

    host_kill(heir);
    /* It writes this file a moment after it has joined, and might not have yet. */
    unlink(host_file(heir, "format"));
    ON_OK(&group.hosts[1], "cluster", "remove", heir->replication);
    group_await_whole(2);
    ON_OK(heir, "start");
    WAIT_UNTIL(host_has_role(heir, "remote"));
    expect_megabytes(heir->home, 1);
}
END_TEST

START_TEST(mistakes_are_refused_and_change_nothing)
{
    const char *file = test_format("%s/file", test_folder());

    group_make(1);

    const struct host *master = group.hosts;
    const struct host *host = host_new();
    ASSERT_FAILS(ON(host, "cluster", "key"), 1, "in no cluster");
    ASSERT_FAILS(ON(host, "cluster", "grow"), 2, "unknown action");
    ASSERT_FAILS(ON(host, "cluster", "init", "--listen", host->listen), 2, "both --listen and --replication");
    ASSERT_FAILS(ON(host, "cluster", "init", "--listen", "db1:7400", "--replication", host->replication), 2,
                 "bad address");
    ASSERT_FAILS(ON(host, "cluster", "init", "--listen", host->listen, "--replication", master->replication),
                 1, "cannot listen");
    ASSERT_FAILS(ON(host, "cluster", "init", "--lease", "1ms"), 2, "--lease must be");
    ASSERT_FAILS(ON(host, "cluster", "join", master->listen), 2, "--key");
    ASSERT_FAILS(ON(host, "cluster", "join", master->listen, "--key", group.key, "--force"), 2,
                 "takes no --force");
    ASSERT_FAILS(ON(master, "cluster", "init", "--listen", host->listen, "--replication", host->replication),
                 1, "already");
    ASSERT_FAILS(ON(master, "cluster", "remove", host->listen), 1, "no member has");

    test_write_file(file, "gempool-cluster-key-1:abcd\n");
    ASSERT_FAILS(ON(host, "cluster", "join", master->listen, "--key", file), 1,
                 "does not hold a cluster's key");
    test_write_file(file, test_format("gempool-cluster-key-1:%064d", 7));
    ASSERT_FAILS(ON(host, "cluster", "join", master->listen, "--key", file), 1, "the key is wrong");
    ck_assert(host_has_role(host, "single"));

    /* As an editor on Windows would save it. */
    char *key = test_read_file(group.key);
    test_write_file(file, test_format("\xef\xbb\xbf%s\r\n", strsep(&key, "\n")));
    ON_OK(host, "cluster", "join", master->listen, "--key", file);
    ck_assert(host_has_role(host, "remote"));

    const struct host *used = host_new();
    store_megabytes(used, 1);
    ASSERT_FAILS(ON(used, "cluster", "join", master->listen, "--key", group.key), 1, "holds a repository");
    expect_megabytes(used->home, 1);
}
END_TEST

START_TEST(a_stranger_gets_nothing_from_the_port_and_stalls_no_one)
{
    group_make(1);

    int port = (int)strtol(strchr(group.hosts[0].listen, ':') + 1, NULL, 10);
    ck_assert_int_eq(http_ask(http_client_new(port), "GET /").status, 0);
    for (int i = 0; i < 300; i++)
        ck_assert_int_ge(peer_connect(port), 0);

    struct host *remote = host_new();
    host_join_for_gems(remote, group.hosts);
    serve_bank(remote);
    ck_assert_int_eq(count_at(remote), 0);
    ASSERT_CONTAINS(ON_OK(group.hosts, "sessions"),
                    test_format(SERVER "-%d on 127.0.0.1", remote->home->first_port));

    /* The proxy does the TLS, so that a gem stays small. */
    const char *maps = test_read_file(
        test_format("/proc/%d/maps", (int)test_gem_pid(remote->home, SERVER, remote->home->first_port)));
    ASSERT_CONTAINS(maps, "bank.so");
    ck_assert_ptr_null(strstr(maps, "libssl"));
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("members");
    TCase *tests = test_case(suite, "members");

    tcase_set_timeout(tests, 180);
    tcase_add_test(tests, a_serving_home_grows_into_a_cluster_and_back_with_no_failed_request);
    tcase_add_test(tests, a_member_that_was_down_catches_up_and_can_be_the_only_copy);
    tcase_add_test(tests, a_member_that_starts_without_a_master_keeps_the_log_that_it_needs);
    tcase_add_test(tests, old_log_files_go_and_a_member_that_needed_them_copies_everything);
    tcase_add_test(tests, the_master_of_two_does_not_keep_its_log_for_ever_for_a_replica_that_is_down);
    tcase_add_test(tests, a_change_of_members_that_would_stop_the_cluster_is_refused);
    tcase_add_test(tests, a_backup_of_the_master_restores_to_a_single_host);
    tcase_add_test(tests, mistakes_are_refused_and_change_nothing);
    tcase_add_test(tests, a_stranger_gets_nothing_from_the_port_and_stalls_no_one);

    tests = test_case(suite, "dead");
    tcase_set_timeout(tests, 180);
    tcase_add_test(tests, a_dead_member_is_replaced_or_removed);

    tests = test_case(suite, "upgrade");
    tcase_set_timeout(tests, 180);
    /* A repository's pages are in the byte order of the machine that wrote them. */
    if (__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__)
        tcase_add_test(tests, a_cluster_of_format_1_is_upgraded_and_a_new_master_reads_what_the_last_wrote);
    return suite;
}

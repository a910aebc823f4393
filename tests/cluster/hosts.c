/* A cluster on three hosts that are network namespaces, with nftables to part them. */
#include <stdio.h>
#include <stdlib.h>

#include "tests/cluster/group.h"
#include "tests/cluster/network.h"
#include "tests/cluster/ordeal.h"
#include "tests/support/bank.h"
#include "tests/torture/chance.h"

enum {
    SKIPPED = 77,
    SECONDS_A_STRIKE = 30
};

static long strikes(void)
{
    return torture_setting("TORTURE_STRIKES", 20);
}

START_TEST(histories_hold_as_the_master_is_killed_frozen_and_cut_off)
{
    static const enum harm harms[] = {HARM_PARTITION, HARM_KILL_HOST,  HARM_FREEZE_STONE,
                                      HARM_PARTITION, HARM_KILL_STONE, HARM_FREEZE_STONE};

    network_make();
    ordeal(harms, sizeof harms / sizeof *harms, strikes());
}
END_TEST

START_TEST(another_host_needs_the_key_and_replication_needs_trust)
{
    const char *wrong = test_format("%s/wrong", test_folder());

    network_make();
    group_make(1);

    const struct host *host = host_new();
    test_write_file(wrong, test_format("gempool-cluster-key-1:%064d\n", 7));
    ASSERT_FAILS(ON(host, "cluster", "join", group.hosts[0].listen, "--key", wrong), 1, "the key is wrong");
    ASSERT_CONTAINS(host_log(&group.hosts[0]), test_format("refused a connection from %s", host->address));
    ASSERT_FAILS(ON(host, "cluster", "join", group.hosts[0].listen, "--key", group.key, "--listen",
                    host->listen, "--replication", host->replication),
                 2, "--trust-network");
    host_join_for_gems(host, &group.hosts[0]);
}
END_TEST

START_TEST(nginx_passes_over_a_host_that_has_gone)
{
    network_make();
    group_make(1);
    host_join_for_gems(host_new(), group.hosts);
    for (int i = 0; i < group.count; i++)
        host_serve(&group.hosts[i], BANK, NULL);

    struct http_client *client = http_client_new(group_front());
    host_kill(&group.hosts[1]);
    for (int count = 1; count <= 20; count++)
        ck_assert_int_eq(number_in_text(http_ok(http_ask(client, "POST /counter")), "value"), count);
}
END_TEST

Suite *test_suite(void)
{
    const char *obstacle = network_obstacle();

    if (obstacle != NULL) {
        printf("skipped: %s\n", obstacle);
        exit(SKIPPED);
    }

    Suite *suite = suite_create("hosts");
    TCase *tests = test_case(suite, "hosts");
    tcase_set_timeout(tests, 120 + (double)strikes() * SECONDS_A_STRIKE);
    tcase_add_test(tests, another_host_needs_the_key_and_replication_needs_trust);
    tcase_add_test(tests, nginx_passes_over_a_host_that_has_gone);
    tcase_add_test(tests, histories_hold_as_the_master_is_killed_frozen_and_cut_off);
    return suite;
}

/* The history test with no faults, on one gem in which many transactions are open at once. */
#include <sys/stat.h>

#include "tests/system/site.h"
#include "tests/torture/chance.h"
#include "tests/torture/clients.h"

enum {
    CLIENTS = 12, /* under each isolation */
    ISOLATIONS = 2,
    COMMITS = 200
};

static long counted(const char *name)
{
    return number_in_text(http_ok(http_ask(site.client, "GET /counts")), name);
}

START_TEST(histories_hold_while_transactions_are_interleaved_in_one_gem)
{
    uint64_t chance = (uint64_t)torture_setting("TORTURE_SEED", 1) * 2 + (uint64_t)_i;
    struct test_home *home = test_home_new();
    struct clients *clients[ISOLATIONS];

    ck_assert_int_eq(mkdir(home->path, 0700), 0);
    test_write_file(test_format("%s/stone.conf", home->path),
                    "history-memory = 64K\npage-cache-size = 16K\n");
    site_serve(home, test_built("tests/torture/.libs/lists.so"), 1,
               SETTINGS(_i == 0 ? "shared-memory=yes" : "shared-memory=no"));
    for (int i = 0; i < ISOLATIONS; i++)
        clients[i] = clients_start(
            (struct clients_options){.isolation = i,
                                     .ports = &home->http_port,
                                     .port_count = 1,
                                     .count = CLIENTS,
                                     .seed = roll(&chance),
                                     .path = test_format("%s/%s.history", test_folder(), isolation_name(i))});
    for (int i = 0; i < ISOLATIONS; i++)
        WAIT_UNTIL(clients_progress(clients[i]) >= COMMITS);
    WAIT_UNTIL(counted("interleaved") >= COMMITS / 10 && counted("long") > 0);
    for (int i = 0; i < ISOLATIONS; i++)
        clients_stop(clients[i]);

    for (int i = 0; i < ISOLATIONS; i++) {
        struct findings findings = clients_check(clients[i], home->http_port);
        ck_assert_msg(findings.report[0] == '\0', "%s: %.3000s", isolation_name(i), findings.report);
        /* Invariant 6: with no faults, every request is answered. */
        ck_assert_uint_eq(findings.fates[FATE_UNKNOWN], 0);
    }
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("interleaving");

    tcase_add_loop_test(test_case(suite, "interleaving"),
                        histories_hold_while_transactions_are_interleaved_in_one_gem, 0, 2);
    return suite;
}

/* Compaction gives space back and loses nothing. */
#include <fcntl.h>
#include <sys/file.h>
#include <unistd.h>

#include "tests/control/data/ledger.h"

enum {
    LINES = 6000, /* more than one step takes */
    KEPT_EVERY = 10
};

static long records_size(void)
{
    return file_size(home_file(test_repository(), "data/records.db"));
}

/* Leaves a stopped home, most of whose pages are nearly empty or free. */
static void thin_out(void)
{
    test_login(GEM_SNAPSHOT);
    ledger_write(0, LINES);
    for (int number = 0; number < LINES; number++) {
        if (number % KEPT_EVERY != 0)
            gem_remove(ledger(), number);
    }
    test_commit();
    gem_logout(gem_use(NULL));
    home_stop(test_repository());
}

START_TEST(compaction_gives_space_back_while_transfers_go_on)
{
    thin_out();

    long before = records_size();
    bank_open();

    struct load *load = load_start(site.home->http_port, 8, 3000000, bank_transfer);
    load_await(load, 100);
    ASSERT_CONTAINS(GEMPOOL_OK(site.home, "compact"), "compacted");
    load_stop(load);
    ck_assert_int_lt(records_size(), before / 2);

    test_kill_stone();
    ck_assert_int_eq(number_in_text(http_ok(http_ask(site.client, "GET /total")), "total"),
                     (long)BANK_ACCOUNTS * BANK_BALANCE);
    ledger_check(site.home, LINES, KEPT_EVERY);
}
END_TEST

START_TEST(a_compaction_survives_a_crash_and_a_roll_forward)
{
    struct test_home *home = test_repository();
    struct test_home *other = test_home_new();

    shell("mkdir archive");
    test_stone_settings("log-archive = ../archive\nstore-cache-size = 1M\n");
    thin_out();
    GEMPOOL_OK(home, "backup", site_file("backup"));
    GEMPOOL_OK(home, "compact");
    home_crash(home);
    ledger_check(home, LINES, KEPT_EVERY);

    /* The file grows again, over the pages that were cut off. */
    test_login(GEM_SNAPSHOT);
    ledger_write(0, LINES);
    gem_logout(gem_use(NULL));
    home_stop(home);
    GEMPOOL_OK(other, "restore", "--roll-forward", site_file("archive"), site_file("backup"));
    ledger_check(other, LINES, 1);
}
END_TEST

START_TEST(a_backup_holds_up_compaction_and_keeps_the_log)
{
    struct test_home *home = test_repository();

    ck_assert_int_eq(GEMPOOL(home, "compact").status, 0);

    /* As a backup does. */
    int held = open(home_file(home, "data/records.db"), O_RDONLY | O_CLOEXEC);
    ck_assert_int_eq(flock(held, LOCK_SH), 0);
    thin_out();
    ck_assert_int_gt(file_size(home_file(home, "data/log.0000000002")), 0);
    ck_assert_int_gt(file_size(home_file(home, "data/log.0000000001")), 0);

    long before = records_size();
    struct test_process compact = GEMPOOL_SPAWN(home, "compact");
    WAIT_UNTIL(file_find(compact.err_path, "waiting for a backup") >= 0);
    ck_assert_int_ge(records_size(), before);
    close(held);
    test_succeeded(test_finish(compact), "compact");
    ck_assert_int_lt(records_size(), before / 2);
    home_stop(home);
    ck_assert_int_eq(file_size(home_file(home, "data/log.0000000001")), -1);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("compaction");
    TCase *tests = test_case(suite, "compaction");

    tcase_add_test(tests, compaction_gives_space_back_while_transfers_go_on);
    tcase_add_test(tests, a_compaction_survives_a_crash_and_a_roll_forward);
    tcase_add_test(tests, a_backup_holds_up_compaction_and_keeps_the_log);
    return suite;
}

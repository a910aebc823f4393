/* A damaged file is reported, with what to do next, and never served as data. */
#include <unistd.h>

#include "tests/control/data/ledger.h"

enum {
    LINES = 1000,
    HURT = 500,
    PAGE = 4096
};

static struct test_home *home;
static char *records;

static void write_and_stop(void)
{
    home = test_repository();
    records = home_file(home, "data/records.db");
    test_login(GEM_SNAPSHOT);
    ledger_write(0, LINES);
    gem_logout(gem_use(NULL));
    home_stop(home);
}

/* A split leaves stale copies of a line behind, so every copy is harmed. Returns the last page. */
static long harm_line(bool zeros)
{
    long page = -1;

    for (long at; (at = file_find(records, ledger_mark(HURT))) >= 0; page = at / PAGE) {
        if (zeros)
            shell(test_format("dd if=/dev/zero of=home0/data/records.db bs=%d seek=%ld count=1 conv=notrunc",
                              PAGE, at / PAGE));
        else
            file_flip(records, at);
    }
    ck_assert_int_gt(page, 0);
    return page;
}

MISUSE(read_hurt_line, gem_get(ledger(), HURT))
MISUSE(scan_ledger, for (gem_cursor *each = gem_scan(ledger()); gem_next(each);){})
MISUSE(commit, gem_commit())

START_TEST(a_read_of_a_damaged_page_fails_and_the_rest_is_served)
{
    harm_line(_i == 1);
    test_login(GEM_SNAPSHOT);

    pid_t stone = test_stone_pid();
    test_raises(read_hurt_line, NULL, "RepositoryError", "damaged");
    test_raises(scan_ledger, NULL, "RepositoryError", "damaged");
    ck_assert(home_logged(home, "of data/records.db is damaged"));
    ck_assert(home_logged(home, "gempool restore"));
    ASSERT_CONTAINS(gem_get_string(ledger(), LINES - 1), ledger_mark(LINES - 1));
    ledger_write(LINES, LINES + 1);
    ck_assert_int_eq(test_stone_pid(), stone);
}
END_TEST

/* Reading ahead must not spread the failure. */
START_TEST(lines_near_a_damaged_page_are_served)
{
    harm_line(false);
    test_login(GEM_SNAPSHOT);
    for (int number = 0; number < LINES; number++) {
        if (number < HURT - 10 || number > HURT + 10)
            ASSERT_CONTAINS(gem_get_string(ledger(), number), ledger_mark(number));
    }
}
END_TEST

START_TEST(verify_names_every_damaged_place)
{
    const char *log = home_file(home, "data/log.0000000001");

    ASSERT_REFUSED(GEMPOOL(test_home_new(), "verify"), "no repository");
    ASSERT_CONTAINS(GEMPOOL_OK(home, "verify"), "found no damage");
    test_login(GEM_SNAPSHOT);
    ASSERT_CONTAINS(GEMPOOL_OK(home, "verify"), "found no damage");

    file_flip(log, file_find(log, ledger_mark(HURT)));
    long page = harm_line(false);
    struct test_outcome result = GEMPOOL(home, "verify");
    ASSERT_REFUSED(result, "gempool restore");
    ASSERT_CONTAINS(result.out, test_format("records.db is damaged in page %ld", page));
    ASSERT_CONTAINS(result.out, "log.0000000001 is damaged at byte");
}
END_TEST

START_TEST(a_damaged_repository_gives_no_backup)
{
    const char *log = home_file(home, "data/log.0000000001");

    file_flip(log, file_find(log, ledger_mark(HURT)));
    ASSERT_REFUSED(GEMPOOL(home, "backup", site_file("backup")), "log.0000000001 is damaged at byte");
    harm_line(false);
    ASSERT_REFUSED(GEMPOOL(home, "backup", site_file("backup")), "records.db is damaged in page");
    ck_assert_int_eq(file_size(site_file("backup")), -1);
}
END_TEST

START_TEST(verify_and_backup_find_what_only_the_next_stone_would_miss)
{
    static const char *const harms[][2] = {
        {"rm format", "format"},
        {"echo other > format", "does not name a gempool repository format"},
        {"rm log.0000000001", "log.0000000001 is missing"}};

    test_login(GEM_SNAPSHOT);
    /* This is too little for a checkpoint, so the first file is still needed. */
    for (int end = LINES; file_size(home_file(home, "data/log.0000000002")) < 0; end += LINES)
        ledger_write(end, end + LINES);
    shell(test_format("cd home0/data; %s", harms[_i][0]));

    struct test_outcome result = GEMPOOL(home, "verify");
    ASSERT_REFUSED(result, "the repository is damaged");
    ASSERT_CONTAINS(result.out, harms[_i][1]);
    ASSERT_REFUSED(GEMPOOL(home, "backup", site_file("backup")), harms[_i][1]);
}
END_TEST

START_TEST(verify_does_not_pass_a_repository_that_refuses_writes)
{
    shell("touch home0/data/damaged");
    ASSERT_REFUSED(GEMPOOL(home, "verify"), "data/damaged to try again");
    shell("rm home0/data/damaged");
    ASSERT_CONTAINS(GEMPOOL_OK(home, "verify"), "found no damage");
}
END_TEST

START_TEST(writes_are_refused_once_one_has_met_damage_until_a_restore)
{
    GEMPOOL_OK(home, "backup", site_file("backup"));
    harm_line(_i == 1);
    ck_assert_int_eq(GEMPOOL(home, "compact").status, 1);
    ck_assert_int_eq(file_size(home_file(home, "data/damaged")), 0);
    ASSERT_REFUSED(GEMPOOL(home, "compact"), "the repository is damaged");

    test_login(GEM_SNAPSHOT);
    ASSERT_CONTAINS(gem_get_string(ledger(), LINES - 1), ledger_mark(LINES - 1));
    gem_set(gem_root(), "more", 1);
    test_raises(commit, NULL, "RepositoryUnwritable", "damaged");
    gem_logout(gem_use(NULL));

    home_stop(home);
    GEMPOOL_OK(home, "restore", "--replace", site_file("backup"));
    ledger_check(home, LINES, 1);
    test_login(GEM_SNAPSHOT);
    ledger_write(LINES, LINES + 1);
}
END_TEST

/* The session has the counter in its cache, so it is the check of the sum that would come upon the page. */
START_TEST(a_refused_write_does_not_stop_the_stone_again)
{
    test_stone_settings("store-cache-size = 1M\n");
    test_login(GEM_SNAPSHOT);

    gem_object *neighbour = test_box(0);
    gem_set(neighbour, "value", "beside the counter");
    gem_set(neighbour, "counter", gem_new_counter());
    gem_counter_add(gem_get_object(neighbour, "counter"), 1);
    test_publish("neighbour", neighbour);
    ledger_write(LINES, 3 * LINES);
    gem_logout(gem_use(NULL));
    home_stop(home);
    shell("touch home0/data/damaged");
    test_login(GEM_SNAPSHOT);

    pid_t stone = test_stone_pid();
    gem_counter_add(gem_get_object(gem_get_object(gem_root(), "neighbour"), "counter"), 1);
    for (int number = 0; number < 3 * LINES - 100; number++)
        gem_get(ledger(), number);
    for (long at; (at = file_find(records, "beside the counter")) >= 0;)
        file_flip(records, at);
    test_raises(commit, NULL, "RepositoryUnwritable", "damaged");
    ck_assert_int_eq(test_stone_pid(), stone);
}
END_TEST

START_TEST(a_stone_does_not_start_without_a_file)
{
    static const char *const harms[] = {"rm records.db", "rm meta.db",     "rm log.*",
                                        "rm format",     ": > records.db", "truncate -s 100 meta.db"};

    shell(test_format("cd home0/data; %s", harms[_i]));
    ASSERT_REFUSED(GEMPOOL(home, "collect"), "backup");
}
END_TEST

START_TEST(a_damaged_log_record_does_not_lose_commits_in_silence)
{
    const char *log = home_file(home, "data/log.0000000001");

    test_login(GEM_SNAPSHOT);
    ledger_write(LINES, LINES + 10);
    gem_logout(gem_use(NULL));
    home_crash(home);
    file_flip(log, file_find(log, ledger_mark(LINES + 5)));
    ASSERT_REFUSED(GEMPOOL(home, "collect"), "damaged");
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("damage");
    TCase *tests = test_case(suite, "damage");

    tcase_add_checked_fixture(tests, write_and_stop, NULL);
    tcase_add_loop_test(tests, a_read_of_a_damaged_page_fails_and_the_rest_is_served, 0, 2);
    tcase_add_test(tests, lines_near_a_damaged_page_are_served);
    tcase_add_test(tests, verify_names_every_damaged_place);
    tcase_add_test(tests, a_damaged_repository_gives_no_backup);
    tcase_add_loop_test(tests, verify_and_backup_find_what_only_the_next_stone_would_miss, 0, 3);
    tcase_add_test(tests, verify_does_not_pass_a_repository_that_refuses_writes);
    tcase_add_loop_test(tests, writes_are_refused_once_one_has_met_damage_until_a_restore, 0, 2);
    tcase_add_test(tests, a_refused_write_does_not_stop_the_stone_again);
    tcase_add_loop_test(tests, a_stone_does_not_start_without_a_file, 0, 6);
    tcase_add_test(tests, a_damaged_log_record_does_not_lose_commits_in_silence);
    return suite;
}

/* Backups, restores, and rolling forward from the log archive. */
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/file.h>
#include <unistd.h>

#include "tests/control/data/ledger.h"

enum {
    BACKUPS_UNDER_LOAD = 3,
    WAYS_TO_LOSE_THE_END = 5
};

static struct test_home *home;
static char *backup;
static char *archive;

static void name_folders(void)
{
    home = test_repository();
    backup = site_file("backup");
    archive = site_file("archive");
}

static void write_lines(int first, int end)
{
    test_login(GEM_SNAPSHOT);
    ledger_write(first, end);
    gem_logout(gem_use(NULL));
}

/* The backup has 100 lines, and the stopped home 200. */
static void back_up_and_go_on(void)
{
    write_lines(0, 100);
    GEMPOOL_OK(home, "backup", backup);
    write_lines(100, 200);
    home_stop(home);
}

static char *data_digests(void)
{
    return shell("ls -A home0/data; b2sum home0/data/*");
}

START_TEST(a_backup_under_transfer_load_restores_to_the_exact_total)
{
    /* A small cache, so that pages are being written while they are copied. */
    test_stone_settings("store-cache-size = 1M\n");
    bank_open();

    struct load *load = load_start(site.home->http_port, 16, 3000000, bank_transfer);
    for (int i = 1; i <= BACKUPS_UNDER_LOAD; i++) {
        load_await(load, 700);
        http_ok(http_ask(site.client, "POST /counter"));
        GEMPOOL_OK(home, "backup", test_format("%s%d", backup, i));
    }
    load_stop(load);

    for (int i = 1; i <= BACKUPS_UNDER_LOAD; i++) {
        struct test_home *other = test_home_new();
        int64_t total = 0;
        int changed = 0;

        GEMPOOL_OK(other, "restore", test_format("%s%d", backup, i));
        gem_login(other->path);
        for (gem_cursor *each = gem_scan(gem_get_object(gem_root(), "accounts")); gem_next(each);) {
            int64_t balance = gem_get_int(gem_as_object(gem_cursor_value(each)), "balance");
            total += balance;
            changed += balance != BANK_BALANCE;
        }
        ck_assert_int_eq(total, (int64_t)BANK_ACCOUNTS * BANK_BALANCE);
        ck_assert_int_gt(changed, 0);
        ck_assert_int_eq(gem_get_int(gem_get_object(gem_root(), "counter"), "value"), i);
        gem_logout(gem_use(NULL));
    }
}
END_TEST

START_TEST(a_backup_needs_no_stone_even_after_a_crash)
{
    struct test_home *other = test_home_new();

    write_lines(0, 1000);
    home_crash(home);
    GEMPOOL_OK(home, "backup", backup);
    shell("cd backup; b2sum -c B2SUMS");
    GEMPOOL_OK(other, "restore", backup);
    ledger_check(other, 1000, 1);
}
END_TEST

START_TEST(a_backup_that_fails_leaves_nothing_and_harms_nothing)
{
    ASSERT_REFUSED(GEMPOOL(home, "backup", backup), "there is no repository");
    write_lines(0, 1000);
    ASSERT_REFUSED(TEST_RUN("sh", "-c", "ulimit -f 200; exec \"$0\" --home \"$1\" backup \"$2\"",
                            test_built("gempool"), home->path, backup),
                   "No backup was made");
    ck_assert_int_eq(file_size(backup), -1);

    shell("mkdir backup; echo mine > backup/records.db");
    ASSERT_REFUSED(GEMPOOL(home, "backup", backup), "is not empty");
    ck_assert_str_eq(shell("cat backup/*"), "mine\n");
}
END_TEST

/* Each takes commits from the end of the log files in the current folder. $last is the last file. */
static void lose_the_logs_end(const char *folder, int way, long offset)
{
    static const char *const harms[] = {
        "rm $last",
        ": >$last",
        "truncate -s $at $last",
        "size=$(stat -c %s $last); truncate -s $at $last; truncate -s $size $last",
        "truncate -s $at $last; seq 1000 >>$last",
    };

    shell(test_format("cd %s; last=$(ls log.* | tail -1); at=%ld; %s", folder, offset, harms[way]));
}

/* Returns how many lines there are. The last is well inside the log's second file. */
static int write_into_the_second_log_file(int end)
{
    for (; file_size(home_file(home, "data/log.0000000002")) < 0; end += 500)
        ledger_write(end, end + 500);
    ledger_write(end, end + 100);
    return end + 100;
}

START_TEST(a_log_that_has_lost_its_end_gives_no_backup)
{
    test_login(GEM_SNAPSHOT);

    int end = write_into_the_second_log_file(0);
    lose_the_logs_end("home0/data", _i,
                      file_find(home_file(home, "data/log.0000000002"), ledger_mark(end - 1)));
    ASSERT_REFUSED(GEMPOOL(home, "backup", backup), "has lost its end");
    ck_assert_int_eq(file_size(backup), -1);

    struct test_outcome outcome = GEMPOOL(home, "verify");
    ASSERT_CONTAINS(outcome.out, "has lost its end");
    ASSERT_REFUSED(outcome, "the repository is damaged");
}
END_TEST

/* The seal is not flushed, so it may know of fewer commits than the pages do. */
START_TEST(pages_that_are_ahead_of_the_log_give_no_backup)
{
    write_lines(0, 100);
    home_stop(home);
    shell("rm home0/data/seal");
    lose_the_logs_end("home0/data", 2, file_find(home_file(home, "data/log.0000000001"), ledger_mark(99)));
    ASSERT_REFUSED(GEMPOOL(home, "backup", backup), "has lost its end: pages have changes");
}
END_TEST

static struct test_process back_up_until_the_first_flush(void)
{
    gate_close("gate");

    struct test_process process = test_spawn((const char *const[]){
        "env", test_format("LD_PRELOAD=%s", test_built("tests/system/flush_gate.so")),
        test_format("FLUSH_GATE=%s", site_file("gate")), "ASAN_OPTIONS=verify_asan_link_order=0",
        test_built("gempool"), "--home", home->path, "backup", backup, NULL});
    WAIT_UNTIL(file_size(site_file("gate.ran")) == 0);
    return process;
}

/* As when the stone's flush of them had failed, and only the kernel's cache held them. */
START_TEST(a_backup_fails_if_records_that_it_copied_are_not_on_the_disk)
{
    const char *log = test_format("%s/data/log.0000000001", home->path);

    write_lines(0, 100);
    home_stop(home);
    setenv("FLUSH_GATE_FOR", log, 1);

    struct test_process process = back_up_until_the_first_flush();
    ck_assert_int_eq(truncate(log, 4096), 0);
    ck_assert_int_eq(unlink(site_file("gate")), 0);
    ASSERT_REFUSED(test_finish(process), "did not reach the disk");
}
END_TEST

START_TEST(a_backup_that_was_killed_is_refused)
{
    write_lines(0, 100);

    struct test_process process = back_up_until_the_first_flush();
    kill(process.pid, SIGKILL);
    test_finish(process);
    ck_assert_int_gt(file_size(site_file("backup/records.db")), 0);
    ASSERT_REFUSED(GEMPOOL(test_home_new(), "restore", backup), "cut short");
}
END_TEST

START_TEST(a_cut_short_or_damaged_backup_is_refused_and_nothing_is_changed)
{
    static const char *const harms[][2] = {
        {"rm B2SUMS", "cut short"},
        {": > B2SUMS", "cut short"},
        {"sed -i '$d' B2SUMS", "cut short"},
        {"truncate -s -5 B2SUMS", "B2SUMS is damaged"},
        {"sed -i 's,  meta,  ../meta,' B2SUMS", "B2SUMS is damaged"},
        {"sed -i /log/d B2SUMS", "cannot be recovered"},
        {"rm meta.db", "meta.db"},
        {"truncate -s -4096 records.db", "records.db is damaged"},
        {"sed -i 's/<line 50>/<line 51>/' log.*", "log.0000000001 is damaged"},
        {"sed -i s/commit/Commit/ backup.json", "backup.json is damaged"},
    };

    back_up_and_go_on();

    const char *before = data_digests();
    for (size_t i = 0; i < sizeof harms / sizeof harms[0]; i++) {
        shell(test_format("rm -rf harmed; cp -r backup harmed; cd harmed; %s", harms[i][0]));
        ASSERT_REFUSED(GEMPOOL(home, "restore", "--replace", site_file("harmed")), harms[i][1]);
    }
    ck_assert_str_eq(data_digests(), before);
}
END_TEST

START_TEST(a_backup_that_is_merely_copied_into_place_is_refused)
{
    back_up_and_go_on();
    shell("rm home0/data/*; cp backup/* home0/data");
    ASSERT_REFUSED(GEMPOOL(home, "collect"), "restore");
}
END_TEST

START_TEST(restore_overwrites_only_when_asked_and_keeps_what_it_replaces)
{
    back_up_and_go_on();

    const char *before = data_digests();
    ASSERT_REFUSED(GEMPOOL(home, "restore", backup), "--replace");
    ASSERT_CONTAINS(GEMPOOL_OK(home, "restore", "--check", "--replace", backup), "the backup is sound");
    ck_assert_str_eq(data_digests(), before);
    ck_assert_ptr_null(strstr(shell("ls home0"), "checking"));

    ASSERT_CONTAINS(GEMPOOL_OK(home, "restore", "--replace", backup), "data/replaced-");
    ledger_check(home, 100, 1);

    struct test_home *other = test_home_new();
    shell("mkdir -m 700 home1; mv home0/data/replaced-* home1/data");
    ledger_check(other, 200, 1);
}
END_TEST

START_TEST(restore_leaves_a_repository_that_is_in_use)
{
    test_login(GEM_SNAPSHOT);
    ledger_write(0, 100);
    GEMPOOL_OK(home, "backup", backup);
    GEMPOOL_OK(home, "restore", "--check", backup);
    ASSERT_REFUSED(GEMPOOL(home, "restore", "--replace", backup), "in use");
    ledger_write(100, 200);
    ledger_check(home, 200, 1);
}
END_TEST

START_TEST(restore_keeps_nothing_of_a_repository_that_was_partly_removed)
{
    back_up_and_go_on();
    shell("cd home0/data; rm *.db log.* format; touch damaged; printf '%032d\\n' 1 > lineage");
    GEMPOOL_OK(home, "restore", "--replace", backup);
    ck_assert_int_eq(file_size(home_file(home, "data/lineage")), -1);
    write_lines(100, 150);
    ledger_check(home, 150, 1);
}
END_TEST

START_TEST(a_restore_that_was_cut_short_starts_no_stone_and_keeps_the_old_repository_whole)
{
    static const char *const moments[] = {
        "mv format history.db swapping",
        "mv format seal *.db log.* swapping",
        "mv format seal *.db log.* swapping; mkdir swapping/unfinished; cp ../../backup/*.db .",
    };

    back_up_and_go_on();
    shell(test_format("cd home0/data; mkdir swapping; %s", moments[_i]));
    ASSERT_REFUSED(GEMPOOL(home, "collect"), "was cut short");
    ASSERT_REFUSED(GEMPOOL(home, "verify"), "has not finished");
    ASSERT_CONTAINS(GEMPOOL_OK(home, "restore", "--replace", backup), "data/replaced-");
    ledger_check(home, 100, 1);

    struct test_home *other = test_home_new();
    shell("mkdir -m 700 home1; mv home0/data/replaced-* home1/data");
    ledger_check(other, 200, 1);
}
END_TEST

/* Its lock would be on a file that has been set aside, and would not keep the next stone's log files. */
START_TEST(a_backup_that_waited_for_a_restore_does_not_go_on)
{
    back_up_and_go_on();

    int held = open(home_file(home, "data/records.db"), O_RDONLY | O_CLOEXEC);
    ck_assert_int_eq(flock(held, LOCK_EX), 0);

    struct test_process process = GEMPOOL_SPAWN(home, "backup", site_file("second"));
    WAIT_UNTIL(strstr(test_read_file("/proc/locks"), test_format("READ %d ", (int)process.pid)) != NULL);
    shell("cd home0/data; cp records.db new; mv new records.db");
    close(held);
    ASSERT_REFUSED(test_finish(process), "was replaced");
}
END_TEST

START_TEST(ids_from_after_the_backup_are_not_used_again)
{
    write_lines(0, 1);
    GEMPOOL_OK(home, "backup", backup);
    home_stop(home);
    test_login(GEM_SNAPSHOT);

    uint64_t lost = gem_id(test_publish("box", test_box(1)));
    gem_logout(gem_use(NULL));
    home_stop(home);
    GEMPOOL_OK(home, "restore", "--replace", backup);
    test_login(GEM_SNAPSHOT);
    ck_assert_uint_gt(gem_id(test_publish("box", test_box(2))), lost);
    ck_assert_ptr_null(gem_find(lost));
}
END_TEST

static void start_archiving(void)
{
    shell("mkdir archive");
    test_stone_settings("log-archive = ../archive\n");
    write_lines(0, 100);
    GEMPOOL_OK(home, "backup", backup);
}

static char *archived(int number)
{
    return test_format("%s/%.32s/log.%010d", archive, test_read_file(home_file(home, "data/lineage")),
                       number);
}

START_TEST(restore_rolls_forward_to_the_last_archived_commit)
{
    start_archiving();
    write_lines(100, LINES_PER_LOG_FILE);
    test_kill_stone();
    write_lines(LINES_PER_LOG_FILE, 2 * LINES_PER_LOG_FILE);
    home_stop(home);
    ck_assert_int_gt(file_size(archived(2)), 0);
    shell("rm -r home0/data");
    GEMPOOL_OK(home, "restore", "--roll-forward", archive, backup);
    ledger_check(home, 2 * LINES_PER_LOG_FILE, 1);

    /* The restored repository's history must not be mixed with the old one. */
    write_lines(2 * LINES_PER_LOG_FILE, 2 * LINES_PER_LOG_FILE + 1);
    home_stop(home);
    ck_assert_str_eq(shell("ls archive | wc -l"), "2\n");
    GEMPOOL_OK(home, "restore", "--replace", "--roll-forward", archive, backup);
    ledger_check(home, 2 * LINES_PER_LOG_FILE, 1);
}
END_TEST

START_TEST(commits_are_archived_while_the_stone_runs)
{
    struct test_home *other = test_home_new();

    start_archiving();
    test_login(GEM_SNAPSHOT);
    ledger_write(100, 200);
    gem_set(gem_root(), "last", "a later commit");
    test_commit();
    WAIT_UNTIL(file_find(archived(1), "a later commit") >= 0);
    gem_logout(gem_use(NULL));
    home_crash(home);
    GEMPOOL_OK(other, "restore", "--roll-forward", archive, backup);
    ledger_check(other, 200, 1);
}
END_TEST

START_TEST(a_damaged_archive_or_a_gap_stops_the_restore)
{
    struct test_home *other = test_home_new();

    start_archiving();
    write_lines(100, 2 * LINES_PER_LOG_FILE);
    home_stop(home);
    ck_assert_int_gt(file_size(archived(3)), 0);
    ASSERT_REFUSED(GEMPOOL(other, "restore", "--roll-forward", test_folder(), backup), "not the log archive");
    file_flip(archived(2), file_size(archived(2)) / 2);
    ASSERT_REFUSED(GEMPOOL(other, "restore", "--roll-forward", archive, backup), archived(2));
    unlink(archived(2));
    ASSERT_REFUSED(GEMPOOL(other, "restore", "--roll-forward", archive, backup), archived(2));

    GEMPOOL_OK(other, "restore", "--roll-forward", archive, "--accept-loss", backup);
    gem_login(other->path);

    int lines = (int)gem_size(ledger());
    gem_logout(gem_use(NULL));
    ck_assert_int_gt(lines, 100);
    ledger_check(other, lines, 1);
}
END_TEST

START_TEST(an_archive_that_was_cut_short_is_restored_only_if_the_loss_is_accepted)
{
    start_archiving();
    test_login(GEM_SNAPSHOT);

    int end = write_into_the_second_log_file(100);
    gem_logout(gem_use(NULL));
    home_stop(home);
    shell("mv archive whole");
    for (int way = 0; way < WAYS_TO_LOSE_THE_END; way++) {
        struct test_home *other = test_home_new();

        shell("rm -rf archive; cp -r whole archive");
        lose_the_logs_end("archive/*", way, file_find(archived(2), ledger_mark(end - 1)));
        ASSERT_REFUSED(GEMPOOL(other, "restore", "--roll-forward", archive, backup), "cut short");
        ASSERT_CONTAINS(GEMPOOL_OK(other, "restore", "--roll-forward", archive, "--accept-loss", backup),
                        "later commits may be lost");
        gem_login(other->path);

        int lines = (int)gem_size(ledger());
        gem_logout(gem_use(NULL));
        ck_assert(lines > 100 && lines < end);
        ledger_check(other, lines, 1);
    }
}
END_TEST

START_TEST(a_whole_archive_that_is_behind_the_repository_needs_the_loss_accepted)
{
    start_archiving();
    home_stop(home);
    shell("cp -r archive earlier");
    write_lines(100, 200);
    home_stop(home);
    shell("rm -r archive; mv earlier archive");
    ASSERT_REFUSED(GEMPOOL(home, "restore", "--replace", "--roll-forward", archive, backup), "had reached");
    ASSERT_CONTAINS(
        GEMPOOL_OK(home, "restore", "--replace", "--roll-forward", archive, "--accept-loss", backup),
        "are not in the archive");
    ledger_check(home, 100, 1);
}
END_TEST

START_TEST(an_archive_whose_recorded_end_is_lost_is_refused)
{
    start_archiving();
    home_stop(home);
    shell("sed -i s/^0/1/ archive/*/end");
    ASSERT_REFUSED(GEMPOOL(home, "restore", "--check", "--roll-forward", archive, backup),
                   "end is missing or");
    shell("rm archive/*/end");
    ASSERT_REFUSED(GEMPOOL(home, "restore", "--check", "--roll-forward", archive, backup),
                   "end is missing or");
}
END_TEST

START_TEST(an_append_that_a_crash_tore_is_no_loss)
{
    start_archiving();
    write_lines(100, 200);
    home_stop(home);
    shell(test_format("printf torn >>%s", archived(1)));
    GEMPOOL_OK(home, "restore", "--replace", "--roll-forward", archive, backup);
    ledger_check(home, 200, 1);
}
END_TEST

START_TEST(an_archive_from_before_ends_were_recorded_restores_unless_it_is_seen_to_be_short)
{
    struct test_home *other = test_home_new();

    start_archiving();
    write_lines(100, LINES_PER_LOG_FILE);
    home_stop(home);
    shell("rm archive/*/end; cd backup; sed -i 's/, *\"archive_has_end\": *true//' backup.json; "
          "b2sum *.db log.* backup.json >B2SUMS");
    ASSERT_CONTAINS(GEMPOOL_OK(other, "restore", "--roll-forward", archive, backup),
                    "did not record its end");
    ledger_check(other, LINES_PER_LOG_FILE, 1);

    lose_the_logs_end("archive/*", 0, 0);
    ASSERT_REFUSED(GEMPOOL(home, "restore", "--replace", "--roll-forward", archive, backup), "had reached");
    shell("truncate -s -1 archive/*/log.0000000001");
    ASSERT_REFUSED(GEMPOOL(other, "restore", "--check", "--roll-forward", archive, backup), "cut short");
}
END_TEST

START_TEST(an_archive_that_was_away_catches_up)
{
    struct test_home *other = test_home_new();

    start_archiving();
    home_stop(home);
    shell("mv archive away");
    write_lines(100, LINES_PER_LOG_FILE);
    home_stop(home);
    ck_assert(home_logged(home, "cannot archive the log"));
    shell("mv away archive");
    test_login(GEM_SNAPSHOT);
    WAIT_UNTIL(file_size(home_file(home, "data/log.0000000001")) < 0);
    gem_logout(gem_use(NULL));
    home_stop(home);
    GEMPOOL_OK(other, "restore", "--roll-forward", archive, backup);
    ledger_check(other, LINES_PER_LOG_FILE, 1);
}
END_TEST

START_TEST(a_damaged_log_file_is_not_archived_in_silence)
{
    const char *log = home_file(home, "data/log.0000000001");

    start_archiving();
    home_stop(home);
    shell("mv archive away");
    write_lines(100, LINES_PER_LOG_FILE);
    home_stop(home);
    file_flip(log, file_find(log, ledger_mark(1000)));
    shell("mv away archive");
    write_lines(0, 1);
    home_stop(home);
    ck_assert(home_logged(home, "data/log.0000000001 is damaged"));
}
END_TEST

START_TEST(a_backup_from_before_archiving_cannot_roll_forward)
{
    back_up_and_go_on();
    ASSERT_REFUSED(GEMPOOL(home, "restore", "--replace", "--roll-forward", archive, backup),
                   "log-archive was not set");
}
END_TEST

static TCase *add_case(Suite *suite, const char *name)
{
    TCase *tests = test_case(suite, name);

    tcase_add_checked_fixture(tests, name_folders, NULL);
    return tests;
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("backup");
    TCase *tests = add_case(suite, "backup");

    tcase_add_test(tests, a_backup_under_transfer_load_restores_to_the_exact_total);
    tcase_add_test(tests, a_backup_needs_no_stone_even_after_a_crash);
    tcase_add_test(tests, a_backup_that_fails_leaves_nothing_and_harms_nothing);
    tcase_add_test(tests, a_backup_fails_if_records_that_it_copied_are_not_on_the_disk);
    tcase_add_loop_test(tests, a_log_that_has_lost_its_end_gives_no_backup, 0, WAYS_TO_LOSE_THE_END);
    tcase_add_test(tests, pages_that_are_ahead_of_the_log_give_no_backup);
    tcase_add_test(tests, a_backup_that_was_killed_is_refused);
    tcase_add_test(tests, a_backup_that_waited_for_a_restore_does_not_go_on);

    tests = add_case(suite, "restore");
    tcase_add_test(tests, a_cut_short_or_damaged_backup_is_refused_and_nothing_is_changed);
    tcase_add_test(tests, a_backup_that_is_merely_copied_into_place_is_refused);
    tcase_add_test(tests, restore_overwrites_only_when_asked_and_keeps_what_it_replaces);
    tcase_add_test(tests, restore_leaves_a_repository_that_is_in_use);
    tcase_add_test(tests, restore_keeps_nothing_of_a_repository_that_was_partly_removed);
    tcase_add_loop_test(
        tests, a_restore_that_was_cut_short_starts_no_stone_and_keeps_the_old_repository_whole, 0, 3);
    tcase_add_test(tests, ids_from_after_the_backup_are_not_used_again);

    tests = add_case(suite, "archive");
    tcase_add_test(tests, restore_rolls_forward_to_the_last_archived_commit);
    tcase_add_test(tests, commits_are_archived_while_the_stone_runs);
    tcase_add_test(tests, a_damaged_archive_or_a_gap_stops_the_restore);
    tcase_add_test(tests, an_archive_that_was_cut_short_is_restored_only_if_the_loss_is_accepted);
    tcase_add_test(tests, a_whole_archive_that_is_behind_the_repository_needs_the_loss_accepted);
    tcase_add_test(tests, an_archive_whose_recorded_end_is_lost_is_refused);
    tcase_add_test(tests, an_append_that_a_crash_tore_is_no_loss);
    tcase_add_test(tests, an_archive_from_before_ends_were_recorded_restores_unless_it_is_seen_to_be_short);
    tcase_add_test(tests, an_archive_that_was_away_catches_up);
    tcase_add_test(tests, a_damaged_log_file_is_not_archived_in_silence);
    tcase_add_test(tests, a_backup_from_before_archiving_cannot_roll_forward);
    return suite;
}

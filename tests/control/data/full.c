/* A full disk, which is a small tmpfs in a mount namespace of this program's own. Invariant 2. */
#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "tests/control/data/ledger.h"

enum {
    SKIPPED = 77, /* to automake */
    MEGABYTE = 1 << 20
};

static struct test_home *home;

static bool tell_kernel(const char *path, const char *text)
{
    int fd = open(path, O_WRONLY | O_CLOEXEC);

    return fd >= 0 && write(fd, text, strlen(text)) > 0 && close(fd) == 0;
}

static __attribute__((constructor)) void enter_namespace(void)
{
    char users[32], groups[32];

    snprintf(users, sizeof users, "%u %u 1", getuid(), getuid());
    snprintf(groups, sizeof groups, "%u %u 1", getgid(), getgid());
    if ((unshare(CLONE_NEWNS) == 0 ||
         (getuid() != 0 && unshare(CLONE_NEWUSER | CLONE_NEWNS) == 0 &&
          tell_kernel("/proc/self/uid_map", users) && tell_kernel("/proc/self/setgroups", "deny") &&
          tell_kernel("/proc/self/gid_map", groups))) &&
        mount("none", "/", "none", MS_REC | MS_PRIVATE, NULL) == 0)
        return;
    perror("skipped, for there is no mount namespace to make a small disk in");
    exit(SKIPPED);
}

static void mount_disk(void)
{
    home = test_repository();
    ck_assert_int_eq(mkdir(home->path, 0700), 0);
    /* A namespace for this test alone, so that the mount ends with it. */
    ck_assert_int_eq(unshare(CLONE_NEWNS), 0);
    ck_assert_msg(mount("none", home->path, "tmpfs", 0, "size=64m,mode=700") == 0, "%s", strerror(errno));
    test_stone_settings("disk-reserve = 16M\n");
}

/* As another program might. */
static void fill_disk(long left)
{
    int fd = open(home_file(home, "filler"), O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    struct statvfs disk;

    do
        ck_assert_int_eq(fstatvfs(fd, &disk), 0);
    while ((long)(disk.f_bavail * disk.f_frsize) > left &&
           fallocate(fd, 0, lseek(fd, 0, SEEK_END), (long)(disk.f_bavail * disk.f_frsize) - left) != 0);
    close(fd);
}

static void free_disk(void)
{
    ck_assert_int_eq(unlink(home_file(home, "filler")), 0);
}

static long counter(void)
{
    return number_in_text(http_ok(http_ask(site.client, "GET /counter")), "value");
}

static void assert_only_reads_are_served(void)
{
    struct http_reply reply = http_ask(site.client, "POST /counter");

    ck_assert_int_eq(reply.status, 503);
    ASSERT_CONTAINS(reply.body, "disk is full");
    ck_assert_int_eq(counter(), 1);
    ck_assert_int_eq(number_in_text(http_ok(http_ask(site.client, "GET /total")), "total"),
                     (long)BANK_ACCOUNTS * BANK_BALANCE);
}

START_TEST(a_full_disk_answers_503_serves_reads_and_recovers_by_itself)
{
    bank_open();
    http_ok(http_ask(site.client, "POST /counter"));

    pid_t stone = test_stone_pid();
    fill_disk(_i == 0 ? 8 * MEGABYTE : 0);
    WAIT_UNTIL(home_logged(home, "the disk is full"));
    assert_only_reads_are_served();
    ASSERT_REFUSED(GEMPOOL(home, "compact"), "too full");

    free_disk();
    http_ok(http_ask(site.client, "POST /counter"));
    ck_assert_int_eq(counter(), 2);
    ck_assert(home_logged(home, "the disk has room again"));
    ck_assert_int_eq(file_size(home_file(home, "data/ballast")), 8 * MEGABYTE);
    ck_assert_int_eq(test_stone_pid(), stone);
}
END_TEST

START_TEST(a_stone_that_dies_on_a_disk_with_no_byte_free_is_replaced)
{
    bank_open();
    http_ok(http_ask(site.client, "POST /counter"));
    fill_disk(0);
    test_kill_stone();
    assert_only_reads_are_served();
    free_disk();
    http_ok(http_ask(site.client, "POST /counter"));
    ck_assert_int_eq(counter(), 2);
}
END_TEST

static atomic_long counted;
static atomic_long refused;

static void count_or_be_refused(struct load *load, struct http_client *client, unsigned *seed)
{
    struct http_reply reply = http_ask(client, "POST /counter");

    (void)seed;
    if (reply.status == 200)
        counted++;
    else if (reply.status == 503)
        refused++;
    else
        load_fail(load, reply);
}

START_TEST(under_load_each_200_is_kept_and_each_503_changes_nothing)
{
    bank_open();

    struct load *load = load_start(home->http_port, 8, 3000000, count_or_be_refused);
    for (int round = 0; round < 3; round++) {
        long goal = counted + 200;
        WAIT_UNTIL(counted > goal);
        fill_disk(0);
        goal = refused + 200;
        WAIT_UNTIL(refused > goal);
        free_disk();
    }
    load_stop(load);
    test_kill_stone();
    ck_assert_int_eq(counter(), counted);
}
END_TEST

/* Moving large values writes far more to the log than moving as many small ones. */
START_TEST(compaction_does_not_overfill_the_disk)
{
    static char text[50000];

    memset(text, 'x', sizeof text - 1);
    ck_assert_int_eq(mount("none", home->path, "tmpfs", MS_REMOUNT, "size=512m"), 0);
    test_login(GEM_SNAPSHOT);
    for (int number = 0; number < 1200; number++) {
        gem_set(ledger(), number, text);
        if (number % 100 == 99)
            test_commit();
    }
    for (int number = 0; number < 600; number++)
        gem_remove(ledger(), number);
    test_commit();
    gem_logout(gem_use(NULL));
    home_stop(home);
    test_login(GEM_SNAPSHOT);

    pid_t stone = test_stone_pid();
    fill_disk(26 * MEGABYTE);
    /* It may well be refused part of the way. */
    GEMPOOL(home, "compact");
    free_disk();
    GEMPOOL_OK(home, "compact");
    ck_assert_int_lt(file_size(home_file(home, "data/records.db")), 40L * MEGABYTE);
    ck_assert_int_eq(test_stone_pid(), stone);
    ck_assert_str_eq(gem_get_string(ledger(), 1199), text);
}
END_TEST

static int written;

MISUSE(write_for_ever, for (;; written += 100) ledger_write(written, written + 100))

START_TEST(a_repository_that_fills_its_disk_keeps_every_acknowledged_commit)
{
    test_login(GEM_SNAPSHOT);

    pid_t stone = test_stone_pid();
    test_raises(write_for_ever, NULL, "RepositoryUnwritable", "disk is full");
    ck_assert_int_gt(written, 0);
    ck_assert_int_eq(test_stone_pid(), stone);

    /* The refused transaction is still open. */
    ck_assert_int_eq(mount("none", home->path, "tmpfs", MS_REMOUNT, "size=128m"), 0);
    test_commit();
    gem_logout(gem_use(NULL));
    test_kill_stone();
    ledger_check(home, written + 100, 1);
}
END_TEST

START_TEST(a_restore_without_room_changes_nothing)
{
    test_login(GEM_SNAPSHOT);
    ledger_write(0, 1000);
    GEMPOOL_OK(home, "backup", site_file("backup"));
    ledger_write(1000, 1100);
    gem_logout(gem_use(NULL));
    home_stop(home);
    fill_disk(MEGABYTE / 2);
    ASSERT_REFUSED(GEMPOOL(home, "restore", "--replace", site_file("backup")), "No space left");
    ck_assert_int_eq(file_size(home_file(home, "data/restoring")), -1);
    ledger_check(home, 1100, 1);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("full disk");
    TCase *tests = test_case(suite, "full");

    tcase_add_checked_fixture(tests, mount_disk, NULL);
    tcase_add_loop_test(tests, a_full_disk_answers_503_serves_reads_and_recovers_by_itself, 0, 2);
    tcase_add_test(tests, a_stone_that_dies_on_a_disk_with_no_byte_free_is_replaced);
    tcase_add_test(tests, a_repository_that_fills_its_disk_keeps_every_acknowledged_commit);
    tcase_add_test(tests, under_load_each_200_is_kept_and_each_503_changes_nothing);
    tcase_add_test(tests, compaction_does_not_overfill_the_disk);
    tcase_add_test(tests, a_restore_without_room_changes_nothing);
    return suite;
}

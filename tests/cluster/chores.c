/* What each home does for itself, and must not do twice when several share a repository. */

#include "db/core/clock.h"
#include "db/log/entries.h"
#include "db/log/spool.h"
#include "tests/cluster/group.h"
#include "tests/support/objects.h"

enum {
    HOMES = 2,
    TICK_MS = 500,
    ENTRIES = 1500,
    LABEL_SIZE = 900 /* so that a spool takes several commits */
};

static void make_homes(void)
{
    group_make(1);
    host_join_for_gems(host_new(), group.hosts);
}

static int64_t ticks(void)
{
    gem_abort();
    return gem_get_int_or(gem_root(), "ticks", 0);
}

START_TEST(a_periodic_job_runs_once_for_all_hosts_and_outlives_one)
{
    make_homes();

    int64_t began = clock_ms();
    for (const struct host *host = group.hosts; host < group.hosts + HOMES; host++) {
        ON_OK(host, "register", SERVER, "--app", test_built("tests/tasks/.libs/chores.so"), "--resources",
              "maintenance", "--set", test_format("app.tick=%d", TICK_MS));
        ON_OK(host, "start");
    }

    gem_session *session = gem_login(group.hosts[1].home->path);
    WAIT_UNTIL(ticks() >= 8);
    int64_t count = ticks();
    ck_assert_int_le(count, (clock_ms() - began) / TICK_MS);

    ON_OK(group.hosts, "stop", SERVER);
    count = ticks();
    WAIT_UNTIL(ticks() > count + 1);
    gem_logout(session);
}
END_TEST

START_TEST(the_log_gets_each_homes_entries_once)
{
    struct test_process loaders[HOMES];

    make_homes();
    for (int home = 0; home < HOMES; home++) {
        for (int i = 0; i < ENTRIES; i++) {
            struct draft *draft = draft_new(GEM_LOG_INFO);
            draft_head(draft, 1, "test", "counted", test_format("%0*d", LABEL_SIZE, i));
            spool_write(group.hosts[home].home->path, draft);
            draft_free(draft);
        }
    }
    for (int home = 0; home < HOMES; home++)
        loaders[home] = ON_SPAWN(&group.hosts[home], "keep-log");
    for (int home = 0; home < HOMES; home++)
        test_succeeded(test_finish(loaders[home]), "keep-log");

    int count = 0;
    gem_session *session = gem_login(group.hosts[0].home->path);
    for (gem_log_entry *entry = NULL;
         (entry = gem_log_after(test_context(), entry != NULL ? entry->id : 0)) != NULL;)
        count += strcmp(entry->tag, "counted") == 0;
    ck_assert_int_eq(count, HOMES * ENTRIES);
    gem_logout(session);
    ON_OK(group.hosts, "verify");
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("chores");
    TCase *tests = test_case(suite, "chores");

    tcase_add_test(tests, a_periodic_job_runs_once_for_all_hosts_and_outlives_one);
    tcase_add_test(tests, the_log_gets_each_homes_entries_once);
    return suite;
}

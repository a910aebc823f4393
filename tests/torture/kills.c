/* The history test on one machine: clients under both isolations, the injector, and then the checker. */
#include <sys/stat.h>

#include "tests/system/site.h"
#include "tests/torture/chance.h"
#include "tests/torture/clients.h"
#include "tests/torture/injector.h"

enum {
    GEMS = 3,
    CLIENTS = 8, /* under each isolation */
    ISOLATIONS = 2,
    MOST_COMMITS_BETWEEN_STRIKES = 60,
    SECONDS_A_KILL = 10
};

/* Little enough that pages are evicted, old versions spill, and the page cache reuses its blocks. */
static const char stone_settings[] =
    "page-cache-size = 64K\nstore-cache-size = 1M\nhistory-memory = 64K\ndisk-reserve = 16M\n";

static struct clients *clients[ISOLATIONS];

static long kills_wanted(void)
{
    return torture_setting("TORTURE_KILLS", 40);
}

static void serve_lists(struct test_home *home, int gems, const char *sharing)
{
    site_serve(home, test_built("tests/torture/.libs/lists.so"), gems,
               SETTINGS("collect-interval=1s", "cache-size=64K", "stack-variables=no", sharing));
}

/* Invariant 6: whatever was done to them, the servers come back by themselves. */
static void await_commits(struct injector *injector, long count)
{
    for (int i = 0; i < ISOLATIONS; i++) {
        long wanted = clients_progress(clients[i]) + count / ISOLATIONS;
        for (long long started = 0; injector_tend(injector), clients_progress(clients[i]) < wanted;) {
            if (!test_keep_waiting(&started))
                ck_abort_msg("nothing commits any more:\n%s", GEMPOOL(site.home, "status").out);
        }
    }
}

static void expect_no_other_deaths(const struct test_home *home)
{
    char *rest = test_read_file(test_format("%s/log/supervisor.log", home->path));

    for (const char *line; (line = strsep(&rest, "\n")) != NULL;) {
        if (strstr(line, " died: ") != NULL && strstr(line, "signal 9") == NULL)
            ck_abort_msg("a process died unprovoked: %.1000s", line);
    }
}

/* A backup is one more reader: it must be fresh as of its start, and show a state that really was. */
static void read_backup(struct backup backup)
{
    struct test_home *copy = test_home_new();

    ck_assert_msg(backup.path != NULL, "no backup succeeded");
    GEMPOOL_OK(copy, "restore", backup.path);
    serve_lists(copy, 1, NULL);
    for (int i = 0; i < ISOLATIONS; i++)
        clients_read_copy(clients[i], copy->http_port, backup.began, backup.ended);
}

static char *check_history(gem_isolation isolation, int port)
{
    struct findings findings = clients_check(clients[isolation], port);

    torture_say("%s: %zu acknowledged, %zu failed, %zu unknown, of which %zu landed\n%s",
                isolation_name(isolation), findings.fates[FATE_OK], findings.fates[FATE_FAILED],
                findings.fates[FATE_UNKNOWN], findings.landed,
                findings.report[0] != '\0' ? findings.report : "    no anomaly");
    return findings.report;
}

START_TEST(histories_hold_through_kills_and_freezes)
{
    uint64_t chance = (uint64_t)torture_setting("TORTURE_SEED", 1) * 2 + (uint64_t)_i;
    const char *sharing = _i == 0 ? "shared-memory=yes" : "shared-memory=no";
    long kills = _i == 0 ? kills_wanted() - kills_wanted() / 4 : kills_wanted() / 4;
    struct test_home *home = test_home_new();

    ck_assert_int_eq(mkdir(home->path, 0700), 0);
    test_write_file(test_format("%s/stone.conf", home->path), stone_settings);
    serve_lists(home, GEMS, sharing);
    for (int i = 0; i < ISOLATIONS; i++)
        clients[i] = clients_start(
            (struct clients_options){.isolation = i,
                                     .ports = &home->http_port,
                                     .port_count = 1,
                                     .count = CLIENTS,
                                     .pause_ms = (int)torture_setting("TORTURE_PAUSE", 0),
                                     .seed = roll(&chance),
                                     .path = test_format("%s/%s.history", test_folder(), isolation_name(i))});

    struct injector *injector = injector_new(home, SITE_NAME, GEMS, roll(&chance));
    await_commits(injector, 10 * MOST_COMMITS_BETWEEN_STRIKES);
    while (injector_kills(injector) < kills) {
        injector_strike(injector);
        await_commits(injector, one_in(&chance, 5) ? 0 : (long)below(&chance, MOST_COMMITS_BETWEEN_STRIKES));
    }
    injector_heal(injector);
    await_commits(injector, MOST_COMMITS_BETWEEN_STRIKES);
    for (int i = 0; i < ISOLATIONS; i++)
        clients_stop(clients[i]);
    torture_say("with %s, %s", sharing, injector_summary(injector));

    /* The last word comes from the disk, through new processes. */
    GEMPOOL_OK(home, "stop");
    GEMPOOL_OK(home, "start");
    read_backup(injector_backup(injector));

    const char *serializable = check_history(GEM_SERIALIZABLE, home->http_port);
    const char *snapshot = check_history(GEM_SNAPSHOT, home->http_port);
    ck_assert_msg(serializable[0] == '\0' && snapshot[0] == '\0', "a history has anomalies");
    injector_confirm(injector);
    expect_no_other_deaths(home);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("kills");

    for (int i = 0; i < 2; i++) {
        TCase *tests = test_case(suite, i == 0 ? "shared" : "socket");
        tcase_set_timeout(tests, 120 + (double)kills_wanted() * SECONDS_A_KILL);
        tcase_add_loop_test(tests, histories_hold_through_kills_and_freezes, i, i + 1);
    }
    return suite;
}

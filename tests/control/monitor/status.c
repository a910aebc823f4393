/* The figures of `gempool status`, and `gempool conflicts`, against traffic whose every request is known. */
#include <stdlib.h>
#include <unistd.h>

#include "db/core/clock.h"
#include "tests/control/monitor/watch.h"

static const json_t *status(void)
{
    return parsed(GEMPOOL_OK(site.home, "status", "--json"));
}

static const json_t *gem_in(const json_t *report, int gem)
{
    return value_at(report, test_format("servers.0.gems.%d", gem));
}

START_TEST(each_gem_counts_its_own_replies_by_class)
{
    serve_probe(2, NULL);
    for (int i = 0; i < 5; i++)
        site_ask(0, "GET /show");
    site_ask(0, "GET /");
    site_ask(0, "GET /nowhere");
    site_ask(0, "POST /bump?then=refuse&message=no");
    site_ask(1, "POST /bump?then=raise&message=no");

    const json_t *report = status();
    ck_assert_int_eq(number_at(gem_in(report, 0), "requests"), 8);
    ck_assert_int_eq(number_at(gem_in(report, 0), "replies.2xx"), 5);
    ck_assert_int_eq(number_at(gem_in(report, 0), "replies.3xx"), 1);
    ck_assert_int_eq(number_at(gem_in(report, 0), "replies.4xx"), 2);
    ck_assert_int_eq(number_at(gem_in(report, 0), "errors"), 0);
    ck_assert_int_eq(number_at(gem_in(report, 0), "latency_us.count"), 8);
    ck_assert_int_eq(number_at(gem_in(report, 1), "requests"), 1);
    ck_assert_int_eq(number_at(gem_in(report, 1), "errors"), 1);
    ck_assert_int_gt(number_at(gem_in(report, 1), "memory_bytes"), 1 << 20);
    ASSERT_CONTAINS(GEMPOOL_OK(site.home, "status"), "requests 8, errors 0, latency ");
    ASSERT_CONTAINS(GEMPOOL_OK(site.home, "status"), "requests 1, errors 1, latency ");
}
END_TEST

START_TEST(a_gem_that_is_inside_a_handler_can_be_read_and_the_wait_is_its_latency)
{
    serve_probe(1, NULL);
    gate_close("gate");

    int64_t sent = clock_us();
    int client = site_send(0, test_format("GET /show?gate=%s", site_file("gate")));
    WAIT_UNTIL(site_lines("gate.ran") == 1);
    int64_t entered = clock_us();
    const json_t *gem = gem_in(status(), 0);
    ck_assert_int_eq(number_at(gem, "in_hand"), 1);
    ck_assert_int_eq(number_at(gem, "requests"), 0);

    int64_t shortest = clock_us() - entered;
    gate_open("gate");
    peer_read(client);
    int64_t longest = clock_us() - sent;
    gem = gem_in(status(), 0);
    long latency = number_at(gem, "latency_us.sum");
    ck_assert_int_eq(number_at(gem, "in_hand"), 0);
    ck_assert(latency >= shortest && latency <= longest);
    /* No bucket is more than two and a half times the one before. */
    ck_assert_int_gt(number_at(gem, "latency_us.p50"), latency * 2 / 5);
    ck_assert_int_gt(number_at(gem, "latency_us.p99"), number_at(gem, "latency_us.p50"));
    ck_assert_int_le(number_at(gem, "latency_us.p99"), latency * 5 / 2);
}
END_TEST

START_TEST(under_load_no_request_commit_or_rerun_goes_uncounted)
{
    serve_probe(2, SETTINGS("maintenance=no"));
    long sent = load_finish(load_start(site.home->http_port, 8, 2000, bump_a_cell));

    const json_t *report = status();
    ck_assert_int_eq(number_at(gem_in(report, 0), "requests") + number_at(gem_in(report, 1), "requests"),
                     sent);
    ck_assert_int_ge(number_at(report, "stone.commits"), sent);
    ck_assert_int_le(number_at(report, "stone.commits"), number_at(report, "stone.newest") + 1);
    ck_assert_int_gt(number_at(report, "stone.flush_us.sum"), 0);
    ck_assert_int_gt(number_at(report, "stone.data_bytes"), 1 << 20);
    ck_assert_int_gt(number_at(report, "stone.free_bytes"), 0);

    /* Once the gems have stopped, every tally is in the log. */
    long reruns = number_at(gem_in(report, 0), "reruns") + number_at(gem_in(report, 1), "reruns");
    GEMPOOL_OK(site.home, "stop");
    for (char *line = GEMPOOL_OK(site.home, "conflicts", "--json", "--top", "2"); *line != '\0';
         line = strchr(line, '\n') + 1)
        reruns -= number_at(parsed(line), "reruns");
    ck_assert_int_eq(reruns, 0);
}
END_TEST

START_TEST(backlog_is_the_commits_since_the_oldest_view)
{
    serve_probe(2, NULL);
    gate_close("gate");
    int client = site_send(0, test_format("GET /show?gate=%s", site_file("gate")));
    WAIT_UNTIL(site_lines("gate.ran") == 1);
    for (int i = 0; i < 30; i++)
        site_ask(1, "POST /bump");
    ck_assert_int_ge(number_at(status(), "stone.backlog"), 30);
    gate_open("gate");
    peer_read(client);
    WAIT_UNTIL(number_at(status(), "stone.backlog") < 30);
}
END_TEST

START_TEST(history_is_shown_in_bytes_beside_its_limit)
{
    struct test_home *home = site.home = test_home_new();
    const char *settings = _i == 0 ? "" : "retention = 1h\nretention-limit = 20M\n";
    const long limit = (_i == 0 ? 30L : 50L) << 20;

    GEMPOOL_OK(home, "register", "idle", "--app", test_built("tests/system/.libs/probe.so"), "--resources",
               "a");
    test_write_file(test_format("%s/stone.conf", home->path),
                    test_format("history-limit = 30M\nhistory-memory = 64K\n%s", settings));
    GEMPOOL_OK(home, "start");
    ck_assert_int_eq(number_at(status(), "stone.history_limit_bytes"), limit);

    /* The continuation keeps the first value, of 2 MB, after it has been replaced. */
    const char *script = "gem.root.large = ('x'):rep(2 << 20); assert(gem.commit())\n"
                         "gem.new_continuation('old'); assert(gem.commit())\n"
                         "gem.root.large = 'small'; assert(gem.commit())";
    GEMPOOL_OK(home, "shell", "-e", script);
    WAIT_UNTIL(number_at(status(), "stone.history_bytes") >= 2 << 20);
    ASSERT_CONTAINS(GEMPOOL_OK(home, "status"),
                    test_format("history 2.0 MB on disk, limit %ld.0 MB\n", limit >> 20));

    const char *metrics = GEMPOOL_OK(home, "metrics");
    ASSERT_CONTAINS(metrics, test_format("\ngempool_stone_history_limit_bytes %ld\n", limit));
    ASSERT_CONTAINS(metrics, "\ngempool_stone_history_bytes 2");
}
END_TEST

START_TEST(the_page_caches_size_use_and_misses_are_shown)
{
    struct test_home *home = site.home = test_home_new();

    GEMPOOL_OK(home, "register", "idle", "--app", test_built("tests/system/.libs/probe.so"), "--resources",
               "a");
    test_write_file(test_format("%s/stone.conf", home->path), "page-cache-size = 512\n");
    ASSERT_CONTAINS(GEMPOOL(home, "start").err, "page-cache-size: it must be from 8K");
    test_write_file(test_format("%s/stone.conf", home->path), "page-cache-size = 64K\n");
    GEMPOOL_OK(home, "start");
    const char *script = "for i = 1, 200 do gem.root[i] = ('x'):rep(1000) end; assert(gem.commit())\n"
                         "for i = 1, 200 do assert(#gem.root[i] == 1000) end";
    GEMPOOL_OK(home, "shell", "-e", script);

    ck_assert_int_gt(number_at(status(), "stone.cache_bytes"), 32 << 10);
    ck_assert_int_gt(number_at(status(), "stone.cache_misses"), 10);
    ck_assert_int_gt(number_at(status(), "stone.cache_evictions"), 10);
    ASSERT_CONTAINS(GEMPOOL_OK(home, "status"), "page cache 0.1 MB of 0.1 MB, misses ");
    ASSERT_CONTAINS(GEMPOOL_OK(home, "metrics"), "\ngempool_stone_cache_limit_bytes 65536\n");
}
END_TEST

START_TEST(a_new_gem_counts_from_nothing_and_a_stopped_one_has_no_figures)
{
    serve_probe(1, NULL);
    site_ask(0, "GET /show");
    GEMPOOL_OK(site.home, "restart");
    ck_assert_int_eq(number_at(gem_in(status(), 0), "requests"), 0);
    GEMPOOL_OK(site.home, "stop");

    const json_t *report = parsed(GEMPOOL(site.home, "status", "--json").out);
    ck_assert_str_eq(text_at(gem_in(report, 0), "state"), "stopped");
    ck_assert_ptr_null(value_at(gem_in(report, 0), "requests"));
    ck_assert_int_gt(number_at(report, "stone.data_bytes"), 0);
}
END_TEST

START_TEST(a_task_gem_counts_its_attempts)
{
    struct test_home *home = test_home_new();
    const char *module = test_built("examples/.libs/tasks.so");

    GEMPOOL_OK(home, "register", "a-worker", "--app", module, "--resources", "one");
    GEMPOOL_OK(home, "start");
    site_serve(home, module, 1, NULL);
    site_ask(0, "POST /tasks/fast");
    site_ask(0, "POST /tasks/error");
    WAIT_UNTIL(strstr(GEMPOOL_OK(home, "status", "a-worker"), "tasks done 1, failed 2, ") != NULL);
}
END_TEST

/* A tally is missed while its gem moves it to the log, so the whole count is waited for. */
static char *conflicts_of(long total, const char *top)
{
    char *lines;
    long sum;

    for (long long started = 0;; ck_assert_msg(test_keep_waiting(&started), "the total is %ld", sum)) {
        sum = 0;
        lines = GEMPOOL_OK(site.home, "conflicts", "--json", "--top", top);
        for (char *line = lines; *line != '\0'; line = strchr(line, '\n') + 1)
            sum += number_at(parsed(line), "reruns");
        ck_assert_int_le(sum, total);
        if (sum == total)
            return lines;
    }
}

START_TEST(conflicts_are_listed_by_route_and_object_with_the_worst_first)
{
    serve_probe(2, NULL);
    ck_assert_str_eq(GEMPOOL_OK(site.home, "conflicts"), "no reruns\n");
    lose_one_conflict("POST", 1);
    for (int i = 0; i < 3; i++)
        lose_one_conflict("POST", 2);
    lose_one_conflict("PUT", 2);
    lose_one_conflict("PUT", 2);
    ck_assert_int_eq(number_at(gem_in(status(), 0), "reruns"), 6);
    ck_assert_int_ge(number_at(status(), "stone.conflicts"), 6);

    /* Some are in the gem's tally at first, and all are in the log once it has gone. */
    for (int round = 0; round < 2; round++) {
        char *lines = conflicts_of(6, "20");
        const json_t *first = parsed(strsep(&lines, "\n"));
        const json_t *second = parsed(strsep(&lines, "\n"));
        const json_t *third = parsed(strsep(&lines, "\n"));
        ck_assert_str_eq(lines, "");
        ck_assert_int_eq(number_at(first, "reruns"), 3);
        ck_assert_str_eq(text_at(first, "route"), "POST /bump");
        ck_assert_str_eq(text_at(first, "class"), "Cell");
        ck_assert_int_eq(number_at(second, "reruns"), 2);
        ck_assert_str_eq(text_at(second, "route"), "PUT /bump");
        ck_assert_int_eq(number_at(second, "object"), number_at(first, "object"));
        ck_assert_int_ne(number_at(third, "object"), number_at(first, "object"));
        GEMPOOL_OK(site.home, "stop");
    }
    char *table = GEMPOOL_OK(site.home, "conflicts", SITE_NAME, "--top", "1");
    ASSERT_CONTAINS(table, "         3  50.0%  -            -                    (all others)\n");
    ASSERT_CONTAINS(table, "Cell                 POST /bump\n");
    ck_assert_str_eq(GEMPOOL_OK(site.home, "conflicts", "--since", "0"), "no reruns\n");
    GEMPOOL_OK(site.home, "register", "other", "--app", site.module, "--resources", "one");
    ck_assert_str_eq(GEMPOOL_OK(site.home, "conflicts", "other"), "no reruns\n");
}
END_TEST

START_TEST(conflicts_names_what_is_wrong_with_its_arguments)
{
    const struct test_home *home = test_home_new();

    ASSERT_CONTAINS(GEMPOOL(home, "conflicts").err, "there is no repository");
    ASSERT_CONTAINS(GEMPOOL(home, "conflicts", "absent").err, "no server named absent");
    ASSERT_CONTAINS(GEMPOOL(home, "conflicts", "--since", "lately").err, "--since must be");
    ck_assert_int_eq(GEMPOOL(home, "conflicts", "--top", "0").status, 2);
    ck_assert_int_ne(access(home->path, F_OK), 0);
}
END_TEST

START_TEST(tasks_that_no_gem_would_run_are_a_problem)
{
    const struct test_home *home = test_home_new();
    const char *module = test_built("examples/.libs/tasks.so");
    const char *complaint = "shop declares tasks, but no gem is registered to run them";

    GEMPOOL_OK(home, "register", "shop", "--app", module, "--ports", test_format("%d", test_free_ports(1)),
               "--set", "share-home=yes");
    GEMPOOL_OK(home, "register", "upkeep", "--app", module, "--resources", "maintenance");
    GEMPOOL_OK(home, "register", "bank", "--app", test_built("examples/.libs/bank.so"), "--resources", "a");
    GEMPOOL_OK(home, "start", "bank");
    GEMPOOL_OK(home, "start", "shop");
    struct test_outcome started = GEMPOOL(home, "start");
    ck_assert_int_eq(started.status, 0);
    ASSERT_CONTAINS(started.err, complaint);
    struct test_outcome health = GEMPOOL(home, "health");
    ck_assert_int_eq(health.status, 3);
    ASSERT_CONTAINS(health.out, complaint);
    ASSERT_CONTAINS(GEMPOOL_OK(home, "status"), complaint);
    ck_assert_str_eq(GEMPOOL_OK(home, "health", "bank"), "ok\n");

    GEMPOOL_OK(home, "register", "shop-tasks", "--app", module, "--resources", "a");
    ck_assert_str_eq(GEMPOOL(home, "start").err, "");
    ck_assert_str_eq(GEMPOOL_OK(home, "health"), "ok\n");
}
END_TEST

START_TEST(a_home_in_a_cluster_may_leave_tasks_to_another)
{
    const struct test_home *home = test_home_new();
    int port = test_free_ports(3);

    GEMPOOL_OK(home, "cluster", "init", "--listen", test_format("127.0.0.1:%d", port), "--replication",
               test_format("127.0.0.1:%d", port + 1));
    GEMPOOL_OK(home, "register", "shop", "--app", test_built("examples/.libs/tasks.so"), "--ports",
               test_format("%d", port + 2));
    ck_assert_str_eq(GEMPOOL(home, "start").err, "");
    ck_assert_str_eq(GEMPOOL_OK(home, "health"), "ok\n");
}
END_TEST

START_TEST(a_restart_names_the_servers_that_it_leaves_on_old_code)
{
    const struct test_home *home = test_home_new();

    test_write_file(site_file("app.lua"), "-- old");
    GEMPOOL_OK(home, "register", "one", "--app", site_file("app.lua"), "--resources", "a");
    GEMPOOL_OK(home, "register", "two", "--app", site_file("app.lua"), "--resources", "a");
    GEMPOOL_OK(home, "start");
    ck_assert_str_eq(GEMPOOL(home, "restart", "one").err, "");

    test_write_file(site_file("app.lua"), "-- new");
    ASSERT_CONTAINS(GEMPOOL(home, "restart", "one").err, "warning: two started before");
    ck_assert_str_eq(GEMPOOL(home, "restart", "two").err, "");
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("status");
    TCase *tests = test_case(suite, "status");

    tcase_add_test(tests, each_gem_counts_its_own_replies_by_class);
    tcase_add_test(tests, a_gem_that_is_inside_a_handler_can_be_read_and_the_wait_is_its_latency);
    tcase_add_test(tests, under_load_no_request_commit_or_rerun_goes_uncounted);
    tcase_add_test(tests, backlog_is_the_commits_since_the_oldest_view);
    tcase_add_loop_test(tests, history_is_shown_in_bytes_beside_its_limit, 0, 2);
    tcase_add_test(tests, the_page_caches_size_use_and_misses_are_shown);
    tcase_add_test(tests, a_new_gem_counts_from_nothing_and_a_stopped_one_has_no_figures);
    tcase_add_test(tests, a_task_gem_counts_its_attempts);
    tcase_add_test(tests, tasks_that_no_gem_would_run_are_a_problem);
    tcase_add_test(tests, a_home_in_a_cluster_may_leave_tasks_to_another);
    tcase_add_test(tests, a_restart_names_the_servers_that_it_leaves_on_old_code);
    tcase_add_test(tests, conflicts_are_listed_by_route_and_object_with_the_worst_first);
    tcase_add_test(tests, conflicts_names_what_is_wrong_with_its_arguments);
    return suite;
}

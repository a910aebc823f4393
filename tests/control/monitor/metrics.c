/* `gempool metrics` and `gempool health`, as commands and over HTTP, while things go wrong. */

#include <regex.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include "tests/control/monitor/watch.h"

static struct test_process exporter;
static int port;

static void start_exporter(const struct test_home *home)
{
    exporter = GEMPOOL_SPAWN(home, "metrics", "--listen", "0");
    port = (int)strtol(await_address(exporter), NULL, 10);
}

static struct http_reply ask(const char *line)
{
    return http_ask(http_client_new(port), "%s", line);
}

static double sample(const char *page, const char *series)
{
    const char *line = strstr(page, test_format("\n%s ", series));

    ck_assert_msg(line != NULL, "there is no %s", series);
    return strtod(line + strlen(series) + 2, NULL);
}

static const char *of_gem(const char *name, int gem, const char *more)
{
    return test_format("gempool_gem_%s{server=\"site\",gem=\"%d\"%s}", name, site.home->first_port + gem,
                       more);
}

/* Each sample is well formed, stands once, and follows its own TYPE. A histogram's buckets never fall. */
static void check_format(const char *page)
{
    const char *family = "?";
    double last_bucket = 0;
    regex_t grammar;

    ck_assert_int_eq(
        regcomp(&grammar,
                "^gempool_[a-z_]+(\\{[a-z]+=\"[^\"\\]+\"(,[a-z]+=\"[^\"\\]+\")*\\})? [0-9][0-9.e+-]*$",
                REG_EXTENDED),
        0);
    for (char *rest = test_format("%s", page); *rest != '\0';) {
        const char *line = strsep(&rest, "\n");
        ck_assert_ptr_nonnull(rest);
        if (strncmp(line, "# TYPE ", 7) == 0)
            family = test_format("%.*s", (int)strcspn(line + 7, " "), line + 7);
        if (line[0] == '#')
            continue;
        ck_assert_msg(regexec(&grammar, line, 0, NULL, 0) == 0, "malformed: %s", line);
        ck_assert_msg(strncmp(line, family, strlen(family)) == 0, "%s is under %s", line, family);
        ck_assert_ptr_null(strstr(rest, test_format("\n%.*s ", (int)strcspn(line, " "), line)));

        double value = strtod(strchr(line, ' '), NULL);
        bool is_bucket = strstr(line, "_bucket{") != NULL;
        ck_assert(!is_bucket || value >= last_bucket);
        last_bucket = is_bucket ? value : 0;
    }
    regfree(&grammar);
}

START_TEST(metrics_are_the_figures_of_status_in_seconds_and_bytes)
{
    serve_probe(2, NULL);
    site_ask(0, "GET /nowhere");
    site_ask(0, "POST /bump?then=raise&message=no");
    lose_one_conflict("POST", 0);

    const char *page = GEMPOOL_OK(site.home, "metrics");
    const json_t *report = parsed(GEMPOOL_OK(site.home, "status", "--json"));
    check_format(page);
    ck_assert_double_eq(sample(page, "gempool_healthy"), 1);
    ck_assert_double_eq(sample(page, "gempool_stone_up"), 1);
    ck_assert_double_eq(sample(page, "gempool_stone_full"), 0);
    ck_assert_double_ge(sample(page, "gempool_stone_commits_total"), 2);
    ck_assert_double_eq(sample(page, of_gem("up", 0, "")), 1);
    ck_assert_double_eq(sample(page, of_gem("requests_total", 0, ",status=\"4xx\"")), 1);
    ck_assert_double_eq(sample(page, of_gem("requests_total", 0, ",status=\"5xx\"")), 1);
    ck_assert_double_eq(sample(page, of_gem("requests_total", 1, ",status=\"5xx\"")), 0);
    ck_assert_double_eq(sample(page, of_gem("reruns_total", 0, "")), 1);
    ck_assert_double_eq(sample(page, of_gem("request_duration_seconds_bucket", 0, ",le=\"+Inf\"")), 3);
    ck_assert_double_eq(sample(page, of_gem("request_duration_seconds_bucket", 0, ",le=\"50\"")), 3);
    ck_assert_double_eq(sample(page, of_gem("request_duration_seconds_count", 0, "")), 3);
    ck_assert_double_eq_tol(sample(page, of_gem("request_duration_seconds_sum", 0, "")) * 1e6,
                            (double)number_at(report, "servers.0.gems.0.latency_us.sum"), 0.5);

    /* The manual lists every one. */
    const char *manual = test_read_file(test_source("docs/monitoring.md"));
    for (const char *at = page; (at = strstr(at, "# TYPE ")) != NULL; at++)
        ASSERT_CONTAINS(manual, test_format("`%.*s`", (int)strcspn(at + 7, " "), at + 7));
}
END_TEST

START_TEST(the_exporter_outlives_what_it_watches_and_starts_nothing)
{
    struct test_home *home = test_home_new();

    start_exporter(home);
    ck_assert_int_eq(ask("GET /health").status, 503);
    ck_assert_int_ne(access(home->path, F_OK), 0);
    site_serve(home, test_built("tests/system/.libs/probe.so"), 2, NULL);
    ck_assert_str_eq(http_ok(ask("GET /health")), "ok\n");
    ck_assert_str_eq(GEMPOOL_OK(home, "health"), "ok\n");
    ASSERT_CONTAINS(ask("GET /metrics?x=1").head, "Content-Type: text/plain; version=0.0.4");

    GEMPOOL_OK(home, "stop", SITE_NAME, test_format("%d", home->first_port));
    struct http_reply reply = ask("GET /health");
    ck_assert_int_eq(reply.status, 503);
    ck_assert_str_eq(reply.body, test_format("gem site-%d is stopped\n", home->first_port));
    ck_assert_int_eq(GEMPOOL(home, "health").status, 3);

    GEMPOOL_OK(home, "stop");
    const char *page = http_ok(ask("GET /metrics"));
    check_format(page);
    ck_assert_double_eq(sample(page, "gempool_healthy"), 0);
    ck_assert_double_eq(sample(page, "gempool_stone_up"), 0);
    ck_assert_double_eq(sample(page, of_gem("up", 1, "")), 0);
    kill(exporter.pid, SIGTERM);
    ck_assert_int_eq(test_finish(exporter).status, 0);
}
END_TEST

static const char *exchange(const char *request)
{
    char *reply = talloc_zero_size(test_context(), 1000);
    int fd = peer_connect(port);

    ck_assert(peer_send(fd, request, strlen(request)));
    ck_assert_int_gt(recv(fd, reply, 999, MSG_WAITALL), 0);
    close(fd);
    return reply;
}

START_TEST(invariant_8_idle_and_malformed_clients_do_not_keep_a_scraper_out)
{
    start_exporter(test_home_new());
    for (int i = 0; i < 200; i++)
        ck_assert(peer_send(peer_connect(port), "GET /met", i % 2 * 8));
    ck_assert_int_eq(ask("GET /metrics").status, 200);
    ck_assert_int_eq(ask("GET /metricsx").status, 404);
    ck_assert_int_eq(ask("POST /metrics").status, 405);
    ASSERT_CONTAINS(exchange("\n\n"), "HTTP/1.1 405 ");
    ASSERT_CONTAINS(exchange("GET /health\n\n"), "the stone is stopped");
    ASSERT_CONTAINS(exchange(test_format("GET /%20000d HTTP/1.1\r\n\r\n", 0)), "HTTP/1.1 431 ");
    ck_assert_str_eq(strstr(exchange("HEAD /health HTTP/1.0\r\n\r\n"), "\r\n\r\n"), "\r\n\r\n");
}
END_TEST

START_TEST(an_address_that_cannot_be_used_is_named)
{
    const struct test_home *home = test_home_new();

    start_exporter(home);
    ASSERT_CONTAINS(GEMPOOL(home, "metrics", "--listen", test_format("%d", port)).err, "already in use");
    ck_assert_int_eq(GEMPOOL(home, "metrics", "--listen", "1.2.3:x").status, 2);
    ASSERT_CONTAINS(GEMPOOL(home, "health", "absent").err, "no server named absent");
}
END_TEST

static const char *problems(void)
{
    return GEMPOOL(site.home, "health").out;
}

START_TEST(a_frozen_gem_is_stuck_and_one_in_a_long_handler_is_not)
{
    serve_probe(2, SETTINGS("request-timeout=60"));
    gate_close("gate");
    int client = site_send(0, test_format("GET /show?gate=%s", site_file("gate")));
    WAIT_UNTIL(site_lines("gate.ran") == 1);
    kill(site_gem_pid(1), SIGSTOP);

    /* By then the first gem's loop has stood still for longer than the limit, too. */
    WAIT_UNTIL(number_at(parsed(GEMPOOL(site.home, "status", "--json").out), "servers.0.gems.1.overdue_ms") >
               6500);
    const char *found = problems();
    kill(site_gem_pid(1), SIGCONT);
    ASSERT_CONTAINS(found, test_format("gem site-%d has been stuck for ", site.home->first_port + 1));
    ck_assert_str_eq(strchr(found, '\n'), "\n");
    gate_open("gate");
    peer_read(client);
    WAIT_UNTIL(strcmp(problems(), "ok\n") == 0);
}
END_TEST

START_TEST(gems_are_still_read_while_the_stone_and_the_supervisor_are_frozen)
{
    serve_probe(1, NULL);
    site_ask(0, "GET /show");

    const pid_t frozen[] = {test_home_pid(site.home, "stone"), test_home_pid(site.home, "supervisor")};
    for (int i = 0; i < 2; i++)
        kill(frozen[i], SIGSTOP);
    const json_t *report = parsed(GEMPOOL(site.home, "status", "--json").out);
    for (int i = 0; i < 2; i++)
        kill(frozen[i], SIGCONT);
    ASSERT_CONTAINS(text_at(report, "problems.0"), "the supervisor does not answer");
    ck_assert_str_eq(text_at(report, "problems.1"), "the stone does not answer");
    ck_assert_int_eq(number_at(report, "servers.0.gems.0.requests"), 1);
    WAIT_UNTIL(strcmp(problems(), "ok\n") == 0);
}
END_TEST

START_TEST(a_disk_that_does_not_flush_is_a_problem)
{
    const char *options = getenv("ASAN_OPTIONS");

    setenv("ASAN_OPTIONS", test_format("%s:verify_asan_link_order=0", options != NULL ? options : ""), 1);
    setenv("LD_PRELOAD", test_built("tests/system/flush_gate.so"), 1);
    setenv("FLUSH_GATE", site_file("disk"), 1);
    serve_probe(1, NULL);
    unsetenv("LD_PRELOAD");
    gate_close("disk");

    int client = site_send(0, "POST /bump");
    WAIT_UNTIL(strstr(problems(), " s for a flush") != NULL);
    gate_open("disk");
    peer_read(client);
    ck_assert_int_gt(number_at(parsed(GEMPOOL_OK(site.home, "status", "--json")), "stone.flush_us.sum"),
                     5000000);
    WAIT_UNTIL(strcmp(problems(), "ok\n") == 0);
}
END_TEST

START_TEST(a_repository_that_takes_no_writes_is_a_problem)
{
    static const char *const causes[][4] = {
        {"stone.conf", "disk-reserve = 1024G\n", "the disk is full", "gempool_stone_full"},
        {"data/damaged", "", "is damaged", "gempool_stone_damaged"}};
    const char *const *cause = causes[_i];

    serve_probe(1, NULL);
    GEMPOOL_OK(site.home, "stop");
    if (_i == 0 &&
        number_at(parsed(GEMPOOL(site.home, "status", "--json").out), "stone.free_bytes") > 1024L << 30) {
        puts("skipped: this disk has more room than disk-reserve can claim");
        return;
    }
    test_write_file(test_format("%s/%s", site.home->path, cause[0]), cause[1]);
    GEMPOOL_OK(site.home, "start");
    ASSERT_CONTAINS(problems(), cause[2]);
    ASSERT_CONTAINS(GEMPOOL(site.home, "status").out, cause[2]);
    ck_assert_double_eq(sample(GEMPOOL_OK(site.home, "metrics"), cause[3]), 1);
}
END_TEST

static double archive_failing(void)
{
    return sample(GEMPOOL_OK(site.home, "metrics"), "gempool_stone_archive_failing");
}

START_TEST(a_log_archive_that_cannot_be_written_shows_until_it_catches_up)
{
    serve_probe(1, NULL);
    GEMPOOL_OK(site.home, "stop");
    test_write_file(test_format("%s/stone.conf", site.home->path), "log-archive = archive\n");
    GEMPOOL_OK(site.home, "start");
    WAIT_UNTIL(archive_failing() > 0);
    ASSERT_CONTAINS(GEMPOOL_OK(site.home, "status"), "the log archive cannot be written");
    ck_assert_str_eq(problems(), "ok\n");

    ck_assert_int_eq(mkdir(test_format("%s/archive", site.home->path), 0700), 0);
    WAIT_UNTIL(archive_failing() < 1);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("metrics");
    TCase *tests = test_case(suite, "metrics");

    tcase_add_test(tests, metrics_are_the_figures_of_status_in_seconds_and_bytes);
    tcase_add_test(tests, the_exporter_outlives_what_it_watches_and_starts_nothing);
    tcase_add_test(tests, invariant_8_idle_and_malformed_clients_do_not_keep_a_scraper_out);
    tcase_add_test(tests, an_address_that_cannot_be_used_is_named);
    tcase_add_test(tests, a_frozen_gem_is_stuck_and_one_in_a_long_handler_is_not);
    tcase_add_test(tests, gems_are_still_read_while_the_stone_and_the_supervisor_are_frozen);
    tcase_add_test(tests, a_disk_that_does_not_flush_is_a_problem);
    tcase_add_loop_test(tests, a_repository_that_takes_no_writes_is_a_problem, 0, 2);
    tcase_add_test(tests, a_log_archive_that_cannot_be_written_shows_until_it_catches_up);
    return suite;
}

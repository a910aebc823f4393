/* A long writer, as a request and as a task, beside short ones in real gems (invariants 6 and 8). */
#include <limits.h>
#include <signal.h>
#include <unistd.h>

#include "tests/system/site.h"

/* A first run of this length earns a lease that outlasts any test. A brief one is only just long. */
#define AMPLE "ms=1000"
#define BRIEF "ms=120"

static void serve(const char *setting)
{
    site_serve(test_home_new(), test_source("tests/concurrency/long_work.lua"), 2,
               SETTINGS(test_format("app.folder=%s", test_folder()), setting));
}

static int runs_of(const char *name)
{
    return site_lines(test_format("%s.ran", name));
}

static char *reply_on(int connection)
{
    char *response = peer_read(connection).text;

    close(connection);
    return response;
}

static char *ok(char *response)
{
    ck_assert_msg(response != NULL && strncmp(response, "Status: 200", 11) == 0, "%.500s", response);
    return response;
}

/* Returns once the report's first run has scanned the rows. Its first two runs are held. */
static int begin_report(int gem, const char *line, const char *name)
{
    gate_close(test_format("%s.1", name));
    gate_close(test_format("%s.2", name));

    int connection = site_send(gem, test_format("%s&name=%s", line, name));
    WAIT_UNTIL(runs_of(name) == 1);
    return connection;
}

static void go_to_second_run(const char *name)
{
    gate_open(test_format("%s.1", name));
    WAIT_UNTIL(runs_of(name) == 2);
}

/* Returns once the stone has refused its commit, since that gem's next commit has been accepted. */
static int begin_writer(int gem, const char *line, const char *name)
{
    int connection = site_send(gem, test_format("%s&name=%s", line, name));

    WAIT_UNTIL(runs_of(name) == 1);
    ok(site_ask(gem, "POST /other"));
    return connection;
}

/* A report on gem 0 that has lost once, and is held in its second run. */
static int begin_protected_report(const char *line)
{
    int report = begin_report(0, line, "report");

    ok(site_ask(1, "POST /update?row=1"));
    go_to_second_run("report");
    return report;
}

static void add_to_hot(struct load *load, struct http_client *client, unsigned *seed)
{
    struct http_reply reply = http_ask(client, "POST /hot");

    (void)seed;
    if (reply.status != 200)
        load_fail(load, reply);
}

static bool stone_ended_a_lease(void)
{
    return strstr(test_read_file(test_format("%s/log/stone.log", site.home->path)), "past their lease") !=
           NULL;
}

/* Of an old row, of a row and its part that came during the first run, and of the scanned range. */
static const char *const protected_writes[] = {"POST /update?row=1", "POST /update?row=2",
                                               "POST /update?row=101", "POST /detail?row=101",
                                               "POST /insert?row=102"};
enum {
    WRITERS = sizeof protected_writes / sizeof protected_writes[0]
};

/* The report is held in its first run. It ends up having committed the sum 2. */
static void contend_with_report(void (*meanwhile)(void))
{
    int writers[WRITERS];

    ok(site_ask(0, "POST /update?row=1"));
    ok(site_ask(1, "POST /insert?row=101"));
    go_to_second_run("report");
    for (int i = 0; i < WRITERS; i++)
        writers[i] = begin_writer(i % 2, protected_writes[i], test_format("writer-%d", i));
    meanwhile();
    /* Requests that conflict with each other need retry locks, which must not wait behind the report. */
    load_finish(load_start(site.home->http_port, 8, 100, add_to_hot));
    for (int i = 0; i < WRITERS; i++) {
        ck_assert_msg(!peer_has_input(writers[i]), "%s did not wait", protected_writes[i]);
        ck_assert_int_eq(runs_of(test_format("writer-%d", i)), 1);
    }
    gate_open("report.2");
    for (int i = 0; i < WRITERS; i++)
        ok(reply_on(writers[i]));
    ck_assert_int_eq(number_in_text(site_ask(0, "GET /row?row=1"), "n"), 2);
}

static void read_on_both_gems(void)
{
    for (int gem = 0; gem < 2; gem++) {
        ok(site_ask(gem, "GET /ping"));
        ck_assert_int_eq(number_in_text(site_ask(gem, "GET /row?row=1"), "n"), 1);
    }
}

START_TEST(invariant_6_a_long_request_commits_in_its_second_run_and_only_writers_of_what_it_read_wait)
{
    serve(_i == 0 ? NULL : "shared-memory=no");

    int report = begin_report(0, "POST /report?" AMPLE, "report");
    contend_with_report(read_on_both_gems);
    ck_assert_int_eq(number_in_text(ok(reply_on(report)), "sum"), 2);
    ck_assert_int_eq(runs_of("report"), 2);
}

static bool is_done(const char *kind)
{
    return strstr(site_ask(0, test_format("GET /task?kind=%s", kind)), "\"done\"") != NULL;
}

static void run_another_kind_of_task(void)
{
    ok(site_ask(0, "POST /task?kind=mail&ms=0"));
    WAIT_UNTIL(is_done("mail"));
}

START_TEST(invariant_6_a_long_task_commits_in_its_second_run_while_other_kinds_go_on)
{
    serve(NULL);
    GEMPOOL_OK(site.home, "register", "work", "--app", site.module, "--resources", "a", "--set",
               "maintenance=no", "--set", test_format("app.folder=%s", test_folder()));
    GEMPOOL_OK(site.home, "start", "work");
    ok(reply_on(begin_report(0, "POST /task?kind=report&" AMPLE, "report")));
    contend_with_report(run_another_kind_of_task);
    WAIT_UNTIL(is_done("report"));
    ck_assert_int_eq(number_in_text(site_ask(0, "GET /task?kind=report"), "sum"), 2);
    ck_assert_int_eq(runs_of("report"), 2);
}

/* Each writes a row that the other reads, so they take turns, and the writer that came between goes between.
 */
START_TEST(invariant_6_long_writers_and_short_ones_are_served_in_order_of_arrival)
{
    serve(NULL);

    int first = begin_report(0, "POST /report?writes=5&" AMPLE, "first");
    int second = begin_report(1, "POST /report?writes=6&" BRIEF, "second");
    ok(site_ask(0, "POST /update?row=1"));
    go_to_second_run("first");

    int writer = begin_writer(0, "POST /update?row=2", "between");
    gate_open("second.1");
    gate_open("second.2");
    ok(site_ask(1, "POST /other"));
    ck_assert_int_eq(runs_of("second"), 1);
    gate_open("first.2");
    ck_assert_int_eq(number_in_text(ok(reply_on(first)), "sum"), 1);
    ck_assert_int_eq(number_in_text(ok(reply_on(second)), "sum"), 3);
    ok(reply_on(writer));
    ck_assert_int_eq(runs_of("first") + runs_of("second"), 4);
}

START_TEST(a_writer_that_waits_for_a_report_holds_no_lock_that_would_stop_the_report)
{
    serve(NULL);

    int report = begin_protected_report("POST /report?writes=5&" AMPLE);
    int writer = begin_writer(1, "POST /locked-update?row=5", "locker");
    ok(site_ask(1, "POST /other"));
    gate_open("report.2");
    ck_assert_int_eq(number_in_text(ok(reply_on(report)), "sum"), 1);
    ok(reply_on(writer));
    ck_assert_int_eq(runs_of("report"), 2);
}

/* The stone is stopped, so that the report begins on top of a commit that a lock is about to refuse. */
START_TEST(a_long_request_that_built_on_a_refused_commit_is_protected_in_its_second_run)
{
    serve(NULL);
    gate_close("holder");
    ok(site_ask(0, "POST /update?row=1"));
    ok(site_ask(0, "POST /report?ms=0&name=warming"));

    int holder = site_send(1, "POST /hold-lock?row=1");
    WAIT_UNTIL(runs_of("locked") == 1);
    pid_t stone = test_home_pid(site.home, "stone");
    kill(stone, SIGSTOP);
    int refused = site_send(0, "POST /update?row=1&name=refused");
    WAIT_UNTIL(runs_of("refused") == 1);
    int report = begin_report(0, "POST /report?" AMPLE, "report");
    kill(stone, SIGCONT);
    ok(site_ask(0, "POST /other"));
    gate_open("holder");
    ok(reply_on(holder));
    ok(reply_on(refused));

    go_to_second_run("report");
    int writer = begin_writer(1, "POST /update?row=2", "waiting");
    gate_open("report.2");
    ck_assert_int_eq(number_in_text(ok(reply_on(report)), "sum"), 2);
    ok(reply_on(writer));
    ck_assert_int_eq(runs_of("report"), 2);
}

/* It is too short to be protected, and gives way to its rivals in the middle of every run. */
START_TEST(invariant_6_a_request_that_gives_way_wins_against_steady_writers_in_its_own_gem)
{
    serve(NULL);

    struct load *load = load_start(site.home->http_port, 8, LONG_MAX, add_to_hot);
    load_await(load, 20);
    for (int i = 0; i < 3; i++)
        ok(site_ask(0, "POST /slow-hot"));
    load_stop(load);
}

START_TEST(invariant_8_a_protection_ends_with_its_gem)
{
    serve(NULL);
    begin_protected_report("POST /report?" AMPLE);
    /* A writer whose own deadline comes first is told truly that it did not commit. */
    ASSERT_CONTAINS(site_ask(1, "POST /hasty-update?row=2"), "Status: 50");

    int writer = begin_writer(1, "POST /update?row=2", "waiting");
    kill(site_gem_pid(0), SIGKILL);
    ok(reply_on(writer));
    ck_assert(!stone_ended_a_lease());
    ck_assert_int_eq(number_in_text(site_ask(1, "GET /row?row=2"), "n"), 1);
}

/* The lease would be six seconds, so it is the report's deadline that lets the writer in. */
START_TEST(invariant_8_a_frozen_gem_loses_its_protection_and_then_commits_nothing)
{
    serve(NULL);

    int report = begin_protected_report("POST /hasty-report?writes=5&" AMPLE);
    pid_t frozen = site_gem_pid(0);
    kill(frozen, SIGSTOP);
    ok(site_ask(1, "POST /update?row=2"));
    ck_assert(stone_ended_a_lease());
    gate_open("report.2");
    kill(frozen, SIGCONT);
    ASSERT_CONTAINS(reply_on(report), "Status: 504");
    ck_assert_int_eq(number_in_text(site_ask(1, "GET /row?row=5"), "n"), 0);
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("concurrency/long_work");
    TCase *requests = test_case(suite, "requests");
    TCase *tasks = test_case(suite, "tasks");

    tcase_add_loop_test(
        requests, invariant_6_a_long_request_commits_in_its_second_run_and_only_writers_of_what_it_read_wait,
        0, 2);
    tcase_add_test(requests, invariant_6_long_writers_and_short_ones_are_served_in_order_of_arrival);
    tcase_add_test(requests, a_writer_that_waits_for_a_report_holds_no_lock_that_would_stop_the_report);
    tcase_add_test(requests, a_long_request_that_built_on_a_refused_commit_is_protected_in_its_second_run);
    tcase_add_test(requests, invariant_6_a_request_that_gives_way_wins_against_steady_writers_in_its_own_gem);
    tcase_add_test(requests, invariant_8_a_protection_ends_with_its_gem);
    tcase_add_test(requests, invariant_8_a_frozen_gem_loses_its_protection_and_then_commits_nothing);
    tcase_add_test(tasks, invariant_6_a_long_task_commits_in_its_second_run_while_other_kinds_go_on);
    return suite;
}

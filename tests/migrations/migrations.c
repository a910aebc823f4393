/* Old code and a migration never run together: requests through nginx, gems without a port, other hosts. */
#include <signal.h>
#include <stdlib.h>

#include "tests/cluster/group.h"
#include "tests/system/site.h"

#define ROWS test_source("tests/migrations/rows.lua")
#define FOLDER test_format("app.folder=%s", test_folder())

enum {
    LARGE_BODY = 200000
};

static void serve_rows(int gems, const char *setting)
{
    site_serve(test_home_new(), ROWS, gems, SETTINGS(FOLDER, setting));
}

static struct test_process deploy(struct test_home *home, const char *name, const char *migration)
{
    GEMPOOL_OK(home, "register", name, "--set", "app.version=2", "--set",
               test_format("app.migration=%s", migration));
    return GEMPOOL_SPAWN(home, "restart", name);
}

static void deploy_site(const char *migration)
{
    test_succeeded(test_finish(deploy(site.home, SITE_NAME, migration)), "restart");
}

static void await_gate(const char *name)
{
    WAIT_UNTIL(test_read_file(site_file(test_format("at-%s", name))) != NULL);
}

/* Returns once the first step has committed. The second waits for the gate "step". */
static struct test_process deploy_halfway(const char *migration)
{
    gate_close("step");

    struct test_process restart = deploy(site.home, SITE_NAME, migration);
    await_gate("step");
    return restart;
}

static long census(const char *what)
{
    return number_in_text(http_ok(http_ask(site.client, "GET /census")), what);
}

static long version_that_served(struct http_client *client)
{
    return number_in_text(http_ok(http_receive(client)), "version");
}

/* Returns once a gem has the request. */
static struct http_client *post_row(struct test_home *home)
{
    struct http_client *client = http_client_new(home->http_port);

    http_send(client, "POST /rows", "", "");
    WAIT_UNTIL(strstr(GEMPOOL(home, "status", "--json").out, "\"in_hand\":1") != NULL);
    return client;
}

static char large_body[LARGE_BODY + 1];

static void write_row(struct load *load, struct http_client *client, unsigned *seed)
{
    const char *body = rand_r(seed) % 8 == 0 ? large_body : "a=b";

    http_send(client, rand_r(seed) % 4 == 0 ? "PUT /rows" : "POST /rows", "", body);

    struct http_reply reply = http_receive(client);
    if (reply.status != 200 || number_in_text(reply.body, "size") != (long)strlen(body))
        load_fail(load, reply);
}

START_TEST(under_load_no_row_keeps_its_old_shape_and_each_request_commits_once)
{
    memset(large_body, 'a', LARGE_BODY);
    serve_rows(2, _i == 0 ? "isolation=snapshot" : "isolation=serializable");

    struct load *load = load_start(site.home->http_port, 24, 20000, write_row);
    load_await(load, 100);
    deploy_site(_i == 0 ? "whole" : "steps");

    long requests = load_stop(load);
    ck_assert_int_eq(census("old"), 0);
    ck_assert_int_eq(census("request"), requests);
}
END_TEST

START_TEST(a_request_that_a_migration_overtakes_runs_again_on_the_new_code)
{
    serve_rows(1, "isolation=snapshot");
    gate_close("handler");
    http_send(site.client, "POST /rows", "", "");
    await_gate("handler");

    struct test_process restart = deploy(site.home, SITE_NAME, "whole");
    WAIT_UNTIL(strstr(site_gem_log(0), "ran migration \"titles\"") != NULL);
    gate_open("handler");
    ck_assert_int_eq(version_that_served(site.client), 2);
    test_succeeded(test_finish(restart), "restart");
    ck_assert_int_eq(census("old"), 0);
    ck_assert_int_eq(census("request"), 1);
}
END_TEST

START_TEST(requests_wait_and_run_on_the_old_code_if_the_migration_fails)
{
    serve_rows(1, NULL);

    struct test_process restart = deploy_halfway("broken");
    struct http_client *waiting = post_row(site.home);
    gate_open("step");

    const char *complaint = test_finish(restart).err;
    ASSERT_CONTAINS(complaint, "this step is broken");
    ASSERT_CONTAINS(complaint, "earlier steps stay done");
    ck_assert_int_eq(version_that_served(waiting), 1);
}
END_TEST

START_TEST(migrations_that_are_deployed_together_commit_together)
{
    serve_rows(1, NULL);

    const char *complaint = test_finish(deploy(site.home, SITE_NAME, "whole+broken")).err;
    ASSERT_CONTAINS(complaint, "migration \"later\" failed");
    ASSERT_CONTAINS(complaint, "are still serving");
    http_ok(http_ask(site.client, "POST /rows"));
    ck_assert_int_eq(census("old"), 101);
    deploy_site("whole");
    ck_assert_int_eq(census("old"), 0);
}
END_TEST

START_TEST(the_old_code_stays_stopped_after_a_migration_that_cannot_be_taken_back)
{
    serve_rows(1, NULL);
    for (int i = 0; i < 2; i++)
        ASSERT_CONTAINS(test_finish(deploy(site.home, SITE_NAME, "whole+steps")).err, "run nothing");

    struct http_client *waiting = post_row(site.home);
    deploy_site("whole");
    ck_assert_int_eq(version_that_served(waiting), 2);
    ck_assert_int_eq(census("old"), 0);
}
END_TEST

/* Returns once the forked step has had its effect, and is waiting for the gate "charge". */
static void begin_charge(const char *setting)
{
    serve_rows(1, setting);
    GEMPOOL_OK(site.home, "register", "chores", "--app", ROWS, "--resources", "tasks", "--set", FOLDER);
    GEMPOOL_OK(site.home, "start");
    gate_close("charge");
    http_ok(http_ask(site.client, "POST /charge"));
    await_gate("charge");
}

START_TEST(a_migration_lets_forked_steps_finish_while_requests_go_on_and_new_tasks_wait)
{
    begin_charge(NULL);

    struct test_process restart = deploy(site.home, SITE_NAME, "whole");
    WAIT_UNTIL(strstr(site_gem_log(0), "waiting for tasks") != NULL || !test_process_alive(restart.pid));
    http_ok(http_ask(site.client, "POST /charge"));
    gate_open("charge");
    test_succeeded(test_finish(restart), "restart");
    test_succeeded(test_finish(deploy(site.home, "chores", "whole")), "restart");
    WAIT_UNTIL(census("task") == 2);
    ck_assert_str_eq(test_read_file(site_file("charges")), "12");
    ck_assert_int_eq(census("old"), 0);
}
END_TEST

START_TEST(a_migration_waits_only_so_long_for_a_forked_step)
{
    begin_charge("stop-timeout=300ms");
    deploy_site("whole");
    ASSERT_CONTAINS(site_gem_log(0), "did not finish within stop-timeout");
    gate_open("charge");
}
END_TEST

/* It has one lock for the pause of the tasks, and one for the fence. */
static pid_t migrating_gem(void)
{
    const char *holder = strstr(GEMPOOL_OK(site.home, "sessions", "--json"), "\"locks\":2");

    ck_assert_ptr_nonnull(holder);
    while (*holder != '{')
        holder--;
    return (pid_t)number_in_text(holder, "pid");
}

START_TEST(the_old_code_goes_on_if_the_migrating_gem_is_killed)
{
    serve_rows(1, NULL);

    struct test_process restart = deploy_halfway("steps");
    struct http_client *waiting = post_row(site.home);
    kill(migrating_gem(), SIGKILL);
    ck_assert_int_eq(test_finish(restart).status, 1);
    ck_assert_int_eq(version_that_served(waiting), 1);

    gate_open("at-step");
    restart = deploy_halfway("steps");
    waiting = post_row(site.home);
    gate_open("step");
    ck_assert_int_eq(version_that_served(waiting), 2);
    test_succeeded(test_finish(restart), "restart");
    ck_assert_int_eq(census("old"), 0);
}
END_TEST

START_TEST(the_fence_stays_closed_through_a_new_stone)
{
    serve_rows(1, NULL);

    struct test_process restart = deploy_halfway("steps");
    struct http_client *waiting = post_row(site.home);
    kill(test_home_pid(site.home, "stone"), SIGKILL);
    WAIT_UNTIL(strstr(site_gem_log(0), "logged in to the stone again") != NULL);
    gate_open("step");
    ck_assert_int_eq(version_that_served(waiting), 2);
    test_succeeded(test_finish(restart), "restart");
}
END_TEST

START_TEST(a_killed_supervisor_leaves_a_migration_that_the_next_start_finishes)
{
    serve_rows(1, NULL);

    struct test_process restart = deploy_halfway("steps");
    struct http_client *waiting = post_row(site.home);
    kill(test_home_pid(site.home, "supervisor"), SIGKILL);
    ck_assert_int_eq(http_receive(waiting).status, 503);
    gate_open("step");
    test_finish(restart);
    GEMPOOL_OK(site.home, "start");
    ck_assert_int_eq(census("old"), 0);
    ck_assert_int_eq(census("request"), 0);
}
END_TEST

START_TEST(a_compatible_migration_runs_beside_the_old_code)
{
    serve_rows(1, NULL);

    struct test_process restart = deploy_halfway("compatible");
    http_send(site.client, "POST /rows", "", "");
    ck_assert_int_eq(version_that_served(site.client), 1);
    gate_open("step");
    test_succeeded(test_finish(restart), "restart");
}
END_TEST

START_TEST(old_tasks_jobs_and_services_write_nothing_until_they_are_restarted)
{
    serve_rows(1, NULL);
    GEMPOOL_OK(site.home, "register", "chores", "--app", ROWS, "--resources", "tasks,adder", "--set", FOLDER,
               "--set", "app.chores=yes");
    GEMPOOL_OK(site.home, "start");
    gate_close("task");
    http_ok(http_ask(site.client, "POST /task"));
    await_gate("task");
    WAIT_UNTIL(census("job") > 0 && census("service") > 0);

    deploy_site("steps");
    http_ok(http_ask(site.client, "POST /task"));
    gate_open("task");
    for (const char *const *gem = SETTINGS("tasks", "adder", "maintenance"); *gem != NULL; gem++)
        WAIT_UNTIL(strstr(GEMPOOL(site.home, "health").out, test_format("chores-%s is outdated", *gem)));

    long jobs = census("job");
    long turns = census("service");
    test_succeeded(test_finish(deploy(site.home, "chores", "steps")), "restart");
    WAIT_UNTIL(census("task") == 2 && census("job") > jobs && census("service") > turns);
    ck_assert_int_eq(census("old"), 0);
    ASSERT_CONTAINS(GEMPOOL_OK(site.home, "restart"), "gems\nchores: restarted");
}
END_TEST

START_TEST(old_code_comes_back_only_if_it_declares_the_last_migration)
{
    serve_rows(1, NULL);
    GEMPOOL_OK(site.home, "register", "other", "--app", ROWS, "--resources", "a", "--set", FOLDER);
    GEMPOOL_OK(site.home, "start");
    deploy_site("whole");
    kill(test_home_pid(site.home, "other-a"), SIGKILL);
    WAIT_UNTIL(strstr(GEMPOOL(site.home, "health").out, "this code is older than the data") != NULL);

    ASSERT_CONTAINS(GEMPOOL(site.home, "restart", "other").err, "gem.migration(\"titles\", function() end)");

    GEMPOOL_OK(site.home, "register", SITE_NAME, "--set", "app.version=1", "--set", "app.migration=rollback");
    GEMPOOL_OK(site.home, "restart", SITE_NAME);
    http_send(site.client, "POST /rows", "", "");
    ck_assert_int_eq(version_that_served(site.client), 1);
}
END_TEST

static struct test_outcome restart_with(struct test_home *home, const char *names)
{
    test_write_file(site_file("app.lua"), test_format("local gem = require 'gempool'\n"
                                                      "for name in ('%s'):gmatch '.' do\n"
                                                      "  gem.migration(name, function() end)\n"
                                                      "end",
                                                      names));
    GEMPOOL_OK(home, "register", "app", "--app", site_file("app.lua"), "--resources", "a", "--set",
               "maintenance=no");
    return GEMPOOL(home, "restart");
}

START_TEST(a_renamed_migration_is_refused_and_old_ones_may_be_dropped)
{
    struct test_home *home = test_home_new();

    test_succeeded(restart_with(home, "ab"), "ab");
    ASSERT_CONTAINS(restart_with(home, "xb").err, "\"x\" stands where \"a\" did");
    ASSERT_CONTAINS(restart_with(home, "ax").err, "\"x\" stands where \"b\" did");
    test_succeeded(restart_with(home, "bc"), "bc");
}
END_TEST

START_TEST(another_host_waits_for_the_new_code)
{
    struct host *first = host_new();
    struct host *second = host_new();

    host_found(first);
    host_join_for_gems(second, first);
    host_serve(first, ROWS, FOLDER);
    host_serve(second, ROWS, FOLDER);
    test_succeeded(test_finish(deploy(first->home, SERVER, "steps")), "restart");

    struct http_client *waiting = post_row(second->home);
    ASSERT_CONTAINS(ON(second, "restart").err, "older than the data, which has had the migration \"titles\"");
    test_succeeded(test_finish(deploy(second->home, SERVER, "steps")), "restart");
    ck_assert_int_eq(version_that_served(waiting), 2);
    ck_assert_int_eq(number_in_text(http_ok(http_ask(waiting, "GET /census")), "old"), 0);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("migrations");
    TCase *load = test_case(suite, "load");
    TCase *requests = test_case(suite, "requests");
    TCase *others = test_case(suite, "others");

    tcase_add_loop_test(load, under_load_no_row_keeps_its_old_shape_and_each_request_commits_once, 0, 2);
    tcase_add_test(requests, a_request_that_a_migration_overtakes_runs_again_on_the_new_code);
    tcase_add_test(requests, requests_wait_and_run_on_the_old_code_if_the_migration_fails);
    tcase_add_test(requests, the_old_code_goes_on_if_the_migrating_gem_is_killed);
    tcase_add_test(requests, the_fence_stays_closed_through_a_new_stone);
    tcase_add_test(requests, a_killed_supervisor_leaves_a_migration_that_the_next_start_finishes);
    tcase_add_test(requests, a_compatible_migration_runs_beside_the_old_code);
    tcase_add_test(requests, old_code_comes_back_only_if_it_declares_the_last_migration);
    tcase_add_test(requests, migrations_that_are_deployed_together_commit_together);
    tcase_add_test(requests, the_old_code_stays_stopped_after_a_migration_that_cannot_be_taken_back);
    tcase_add_test(others, a_migration_lets_forked_steps_finish_while_requests_go_on_and_new_tasks_wait);
    tcase_add_test(others, a_migration_waits_only_so_long_for_a_forked_step);
    tcase_add_test(requests, another_host_waits_for_the_new_code);
    tcase_add_test(others, a_renamed_migration_is_refused_and_old_ones_may_be_dropped);
    tcase_add_test(others, old_tasks_jobs_and_services_write_nothing_until_they_are_restarted);
    return suite;
}

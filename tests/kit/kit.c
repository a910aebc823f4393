/* The test kit itself, on tests/kit/diary.c. */
#include <signal.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include "tests/kit/checks.h"
#include "tests/support/home.h"

#define DIARY test_built("tests/kit/.libs/diary.so")

static gem_test *test;
static gem_test_visitor *ann;

static void start(const char *const *settings)
{
    test = gem_test_start(DIARY, settings);
    ann = gem_test_new_visitor(test);
}

static int64_t stored(const char *name)
{
    gem_test_look(test);
    return gem_get_int_or(gem_root(), name, 0);
}

START_TEST(the_clock_stands_still_and_each_test_has_its_own)
{
    gem_test *other = gem_test_start(DIARY, NULL);
    int64_t began = gem_test_now_ms(other);

    ck_assert_int_lt(llabs(began / 1000 - time(NULL)), 60);
    start(GEM_LIST("app.greeting=hello"));
    gem_test_set_clock(test, 1000);
    gem_test_advance_clock(test, 234);
    ASSERT_REPLY(gem_test_get(ann, "/time"), 200, "{\"now\":1234,\"greeting\":\"hello\"}");
    ck_assert_int_eq(gem_now_ms(), 1234);
    ASSERT_REPLY(gem_test_get(gem_test_new_visitor(other), "/time"), 200,
                 test_format("{\"now\":%lld,\"greeting\":null}", (long long)began));
    gem_test_stop(other);
    gem_test_stop(test);
    ck_assert_int_ge(gem_now_ms(), began);
}
END_TEST

START_TEST(bodies_and_headers_pass_whole)
{
    enum {
        SIZE = 700000
    };
    char *bytes = talloc_zero_size(test_context(), (size_t)8 * SIZE);
    const char *const *headers = GEM_LIST("x-note", "caf\xc3\xa9", "Content-Type", "image/png");

    for (int i = 0; i < SIZE; i++)
        bytes[i] = (char)(i % 251);
    start(NULL);

    gem_test_reply *reply = gem_test_send(ann, "PUT", "/echo", headers, gem_bytes(bytes, SIZE));
    ck_assert_uint_eq(gem_test_size(reply), SIZE);
    ck_assert(memcmp(gem_test_text(reply), bytes, SIZE + 1) == 0);
    ck_assert_str_eq(gem_test_header(reply, "X-NOTE"), "caf\xc3\xa9");
    ck_assert_ptr_null(gem_test_header(reply, "Status"));
    gem_test_free_reply(reply);
    ASSERT_STATUS(gem_test_send(ann, "PUT", "/echo", headers, gem_bytes(bytes, (size_t)8 * SIZE)), 413);
    ASSERT_REPLY(gem_test_send(ann, "HEAD", "/time", NULL, gem_nil()), 200, "");
    ASSERT_STATUS(gem_test_get(ann, "/nothing"), 404);
    gem_test_stop(test);
}
END_TEST

static const char *visit(const char *path, const char *cookie)
{
    return gem_test_text(
        gem_test_post(ann, path, cookie != NULL ? test_format("{\"set\":\"%s\"}", cookie) : NULL));
}

START_TEST(cookies_keep_to_their_paths_and_the_clock)
{
    start(NULL);
    gem_test_set_clock(test, 0);
    visit("/cookies/a", "all=1; Path=/");
    visit("/cookies/a/b", "near=2");
    visit("/cookies/a", "brief=3; path=/; max-age=60; Expires=Thu, 01 Jan 1970 00:00:00 GMT");
    visit("/cookies/a", "dated=4; Path=/; Expires=Thu, 01 Jan 1970 01:00:00 GMT");
    ck_assert_str_eq(visit("/cookies/a?x=1", NULL), "near=2; all=1; brief=3; dated=4");
    ck_assert_str_eq(visit("/cookies/ab", "all=5; Path=/"), "all=1; brief=3; dated=4");
    ck_assert_str_eq(gem_test_cookie(ann, "all"), "5");
    ASSERT_REPLY(gem_test_send(ann, "POST", "/cookies/a", GEM_LIST("Cookie", "own=1"), gem_nil()), 200,
                 "own=1");
    ASSERT_REPLY(gem_test_post(gem_test_new_visitor(test), "/cookies/a", NULL), 200, "");

    gem_test_advance_clock(test, MINUTE_MS);
    ck_assert_str_eq(visit("/cookies/b", "all=; Path=/; Max-Age=0"), "all=5; dated=4");
    gem_test_advance_clock(test, HOUR_MS);
    ck_assert_str_eq(visit("/cookies/b", NULL), "");
    ck_assert_ptr_null(gem_test_cookie(ann, "all"));
    gem_test_stop(test);
}
END_TEST

START_TEST(tasks_wait_to_be_run_and_follow_the_clock)
{
    start(NULL);
    ck_assert_int_eq(gem_test_run_tasks(test), 0);
    ASSERT_STATUS(gem_test_post(ann, "/tasks/chain", "more=2"), 204);
    ASSERT_STATUS(gem_test_post(ann, "/tasks/chain", "delay=3600000"), 204);
    ck_assert_int_eq(gem_test_run_jobs(test), 0);
    ck_assert_int_eq(stored("links"), 0);
    ck_assert_int_eq(gem_test_run_tasks(test), 3);
    gem_test_advance_clock(test, HOUR_MS - 1);
    ck_assert_int_eq(gem_test_run_tasks(test), 0);
    gem_test_advance_clock(test, 1);
    ck_assert_int_eq(stored("links"), 3);
    ck_assert_int_eq(gem_test_run_tasks(test), 1);
    ck_assert_int_eq(stored("links"), 4);

    gem_object *task = gem_submit("fail", 0, .application = "diary");
    ck_assert_int_eq(gem_test_run_tasks(test), 0);
    ck_assert(gem_commit());
    ck_assert_int_eq(gem_test_run_tasks(test), 1);
    ck_assert_int_eq(gem_test_run_tasks(test), 0);
    gem_test_advance_clock(test, 1250);
    ck_assert_int_eq(gem_test_run_tasks(test), 1);
    gem_test_look(test);
    ck_assert_int_eq(gem_task_state_of(task), GEM_TASK_FAILED);
    ck_assert_str_eq(gem_task_error_message(task), "caf\xc3\xa9 ?");
    gem_test_stop(test);
}
END_TEST

START_TEST(periodic_jobs_run_when_due_and_asked)
{
    start(NULL);
    gem_test_advance_clock(test, HOUR_MS - 1);
    ck_assert_int_eq(gem_test_run_jobs(test), 0);
    gem_test_advance_clock(test, 1);
    ck_assert_int_eq(gem_test_run_tasks(test), 0);
    ck_assert_int_eq(stored("ticks"), 0);
    ck_assert_int_eq(gem_test_run_jobs(test), 1);
    ck_assert_int_eq(stored("ticks"), 1);
    ck_assert_int_eq(gem_test_run_jobs(test), 0);
    gem_test_stop(test);
}
END_TEST

START_TEST(forced_reruns_run_again_and_commit_once)
{
    start(NULL);
    gem_test_force_reruns(test, 4);
    ASSERT_REPLY(gem_test_post(ann, "/runs", NULL), 200, "{\"runs\":5,\"commits\":1}");
    gem_test_post(ann, "/tasks/chain", NULL);
    ck_assert_int_eq(gem_test_run_tasks(test), 1);
    ck_assert_int_eq(stored("task runs"), 5);
    ck_assert_int_eq(stored("links"), 1);
    gem_test_advance_clock(test, HOUR_MS);
    ck_assert_int_eq(gem_test_run_jobs(test), 1);
    ck_assert_int_eq(stored("job runs"), 5);
    ck_assert_int_eq(stored("ticks"), 1);
    gem_test_force_reruns(test, 0);
    ASSERT_REPLY(gem_test_post(ann, "/runs", NULL), 200, "{\"runs\":6,\"commits\":2}");
    gem_test_stop(test);
}
END_TEST

START_TEST(a_restart_keeps_the_repository_and_migrates)
{
    start(GEM_LIST("app.a=1", "app.b=1", "app.c=1", "app.d=1", "app.e=1", "app.f=1", "prefix=/diary"));
    gem_test_look(test);
    gem_set(gem_root(), "requests", 41);
    ck_assert(gem_commit());
    ASSERT_REPLY(gem_test_post(ann, "/diary/runs", NULL), 200, "{\"runs\":1,\"commits\":42}");
    gem_test_restart(test, NULL, GEM_LIST("app.greeting=hello"));
    ASSERT_REPLY(gem_test_post(ann, "/diary/runs", NULL), 200, "{\"runs\":1,\"commits\":43}");
    gem_test_look(test);
    ck_assert_str_eq(gem_get_string(gem_root(), "greeting"), "hello");
    gem_test_stop(test);
}
END_TEST

static void start_with(void *setting)
{
    start(GEM_LIST(setting));
}

static void start_app(void *path)
{
    gem_test_start(path, NULL);
}

static void get(void *target)
{
    gem_test_get(ann, target);
}

START_TEST(mistakes_raise_with_their_cause_and_leave_nothing)
{
    unsetenv("GEMPOOL_TEST_KEEP");
    setenv("TMPDIR", test_folder(), 1);
    ASSERT_CONTAINS(failure_of(start_with, "app.broken=1"), "it was set to be broken");
    ASSERT_CONTAINS(failure_of(start_with, "body-limit=lots"), "body-limit");
    ASSERT_CONTAINS(failure_of(start_app, "missing.so"), "missing.so");
    start(NULL);
    ASSERT_CONTAINS(gem_test_home(test), test_folder());
    ASSERT_CONTAINS(failure_of(get, "/a b"), "UsageError: a request's target");
    gem_test_stop(test);
    ck_assert_int_eq(rmdir(test_folder()), 0);
}
END_TEST

START_TEST(a_program_that_is_killed_is_cleaned_up_after)
{
    const char *note = test_format("%s/home", test_folder());
    int status;

    unsetenv("GEMPOOL_TEST_KEEP");

    pid_t child = fork();
    if (child == 0) {
        setpgid(0, 0);
        start(NULL);
        test_write_file(note, gem_test_home(test));
        raise(SIGSTOP);
    }
    ck_assert(waitpid(child, &status, WUNTRACED) == child && WIFSTOPPED(status));

    const struct test_home home = {.path = test_read_file(note)};
    pid_t supervisor = test_home_pid(&home, "supervisor");
    ck_assert(test_process_alive(supervisor));
    kill(-child, SIGKILL);
    waitpid(child, NULL, 0);
    WAIT_UNTIL(access(home.path, F_OK) != 0 && !test_process_alive(supervisor));
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("kit/kit");
    TCase *tests = test_case(suite, "kit");

    tcase_add_test(tests, the_clock_stands_still_and_each_test_has_its_own);
    tcase_add_test(tests, bodies_and_headers_pass_whole);
    tcase_add_test(tests, cookies_keep_to_their_paths_and_the_clock);
    tcase_add_test(tests, tasks_wait_to_be_run_and_follow_the_clock);
    tcase_add_test(tests, periodic_jobs_run_when_due_and_asked);
    tcase_add_test(tests, forced_reruns_run_again_and_commit_once);
    tcase_add_test(tests, a_restart_keeps_the_repository_and_migrates);
    tcase_add_test(tests, mistakes_raise_with_their_cause_and_leave_nothing);
    tcase_add_test(tests, a_program_that_is_killed_is_cleaned_up_after);
    return suite;
}

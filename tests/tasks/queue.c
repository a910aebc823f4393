/* Submitting tasks, and what becomes of them while their gems live. */
#include <stdlib.h>

#include "db/core/clock.h"
#include "tests/support/http_client.h"
#include "tests/tasks/yard.h"

START_TEST(tasks_run_in_order_and_each_commits_with_its_result)
{
    gem_object *tasks[20];

    yard_start("a", NULL);
    for (int i = 0; i < 20; i++)
        tasks[i] = SUBMIT("count", i);
    ck_assert_int_eq(gem_task_state_of(tasks[0]), GEM_TASK_QUEUED);
    /* An idle gem that was not notified would sleep for longer than this. */
    ck_assert_int_eq(gem_wait_for_tasks(tasks, 20, 25000), GEM_WAIT_SUCCESS);
    for (int i = 0; i < 20; i++) {
        ck_assert_int_eq(gem_as_int(gem_task_argument(tasks[i])), i);
        ck_assert_int_eq(gem_as_int(gem_task_result(tasks[i])), i + 1);
        ck_assert_ptr_null(gem_task_error(tasks[i]));
    }
    ck_assert_int_eq(yard_listed("count", GEM_TASK_DONE), 20);
    ck_assert_int_eq(yard_listed("count", GEM_TASK_QUEUED) + yard_listed("count", GEM_TASK_RUNNING), 0);
}
END_TEST

START_TEST(several_gems_share_a_queue_and_run_each_task_once)
{
    gem_object *tasks[120];

    yard_start("a,b,c", NULL);
    for (int i = 0; i < 120; i++)
        tasks[i] = SUBMIT(i % 2 == 0 ? "forked" : "count", "open");
    ck_assert_int_eq(gem_wait_for_tasks(tasks, 120, 40000), GEM_WAIT_SUCCESS);
    ck_assert_int_eq(yard_number("count"), 120);
    /* Conflicts over the count rerun the handler, and never the forked step. */
    ck_assert_int_eq(site_lines("open.ran"), 60);
    for (int i = 0; i < 120; i++)
        ck_assert_int_eq(gem_task_attempts(tasks[i]), 1);
}
END_TEST

START_TEST(a_hundred_tasks_that_each_wait_a_second_overlap_in_one_gem)
{
    gem_object *tasks[MEETING_SIZE];

    yard_start("a", NULL);
    for (int i = 0; i < MEETING_SIZE; i++)
        tasks[i] = SUBMIT("meet", i);
    ck_assert_int_eq(gem_wait_for_tasks(tasks, MEETING_SIZE, 40000), GEM_WAIT_SUCCESS);
    /* Each changed the same two keys. Without the mutex, gem_transact would have raised a conflict. */
    ck_assert_int_eq(yard_number("transactions"), MEETING_SIZE);
    ck_assert_int_eq(yard_number("count"), MEETING_SIZE);
    for (int i = 0; i < MEETING_SIZE; i++)
        ck_assert_int_eq(gem_task_attempts(tasks[i]), 1);
}
END_TEST

START_TEST(task_threads_and_at_once_limit_what_is_claimed)
{
    yard_start("a", SETTINGS("task-threads=5"));
    gate_close("gate");
    for (int i = 0; i < 6; i++)
        SUBMIT("pair", "gate");
    test_commit();
    WAIT_UNTIL(site_lines("gate.ran") >= 2);
    ck_assert_int_eq(yard_listed("pair", GEM_TASK_RUNNING), 2);
    for (int i = 0; i < 6; i++)
        SUBMIT("forked", "gate");
    test_commit();
    WAIT_UNTIL(site_lines("gate.ran") >= 5);
    ck_assert_int_eq(yard_listed("forked", GEM_TASK_RUNNING), 3);
    gate_open("gate");
    WAIT_UNTIL(yard_number("count") == 12);
}
END_TEST

START_TEST(a_task_waits_for_its_time_and_holds_up_no_other)
{
    yard_start("a", NULL);

    int64_t now = clock_wall_ms();
    gem_object *distant = SUBMIT("time", 0, .run_at_ms = now + 3600000);
    gem_object *soon[] = {SUBMIT("time", 0, .run_at_ms = now + 400), SUBMIT("time", 0, .delay_ms = 200)};
    ck_assert_int_eq(gem_wait_for_tasks(soon, 2, 30000), GEM_WAIT_SUCCESS);
    ck_assert_int_ge(gem_as_int(gem_task_result(soon[0])), now + 400);
    ck_assert_int_ge(gem_as_int(gem_task_result(soon[1])), now + 200);
    ck_assert_int_eq(gem_wait_for_tasks(&distant, 1, 50), GEM_WAIT_TIMED_OUT);

    ck_assert(gem_cancel_task(distant) && !gem_cancel_task(distant) && !gem_cancel_task(soon[0]));
    ck_assert_int_eq(yard_wait(distant), GEM_WAIT_FAILED);
    ck_assert_str_eq(gem_task_error(distant), GEM_TASK_CANCELLED);
    ck_assert_int_eq(gem_task_attempts(distant), 0);
}
END_TEST

START_TEST(an_error_is_retried_with_backoff_under_the_same_id)
{
    int64_t times[3];

    yard_start("a", NULL);

    gem_object *task = SUBMIT("flaky", 2);
    ck_assert_int_eq(yard_wait(task), GEM_WAIT_SUCCESS);
    ck_assert_int_eq(gem_task_attempts(task), 3);
    ck_assert_ptr_null(gem_task_error(task));
    ck_assert_int_eq(yard_number("count"), 1);

    const char *id = gem_task_id(task);
    char *line = test_read_file(site_file("attempts"));
    for (int i = 0; i < 3; i++, line++) {
        ck_assert_mem_eq(line, id, strlen(id));
        times[i] = strtoll(line + strlen(id), &line, 10);
    }
    ck_assert_int_ge(times[1] - times[0], BACKOFF_MS);
    ck_assert_int_ge(times[2] - times[1], (int64_t)2 * BACKOFF_MS);
}
END_TEST

START_TEST(a_task_that_keeps_failing_is_set_aside_until_it_is_retried)
{
    yard_start("a", NULL);

    gem_object *task = SUBMIT("flaky", 4);
    ck_assert_int_eq(yard_wait(task), GEM_WAIT_FAILED);
    ck_assert_str_eq(gem_task_error(task), "Flaky");
    ck_assert_str_eq(gem_task_error_message(task), "attempt 3 failed ?");
    ck_assert_int_eq(yard_listed("flaky", GEM_TASK_FAILED), 1);
    ck_assert_int_eq(yard_number("count"), 0);
    WAIT_UNTIL(strstr(yard_log("work-a"), "is set aside") != NULL);

    ck_assert(gem_retry_task(task) && !gem_retry_task(task));
    ck_assert_int_eq(yard_wait(task), GEM_WAIT_SUCCESS);
    ck_assert_int_eq(gem_task_attempts(task), 5);
}
END_TEST

START_TEST(a_chosen_id_names_one_task_even_for_racing_submitters)
{
    yard_start("a", NULL);

    bool existed = true;
    gem_object *first = SUBMIT("count", 1, .id = "order 7", .existed = &existed);
    ck_assert(!existed);
    gem_session *one = gem_use(NULL);
    test_login(GEM_SERIALIZABLE);
    SUBMIT("count", 2, .id = "order 7");
    gem_session *other = gem_use(one);
    test_commit();
    gem_use(other);
    ck_assert(!gem_commit());
    gem_abort();
    ck_assert_ptr_eq(SUBMIT("count", 1, .id = "order 7", .existed = &existed), first);
    ck_assert(existed);
    ck_assert_int_eq(yard_wait(first), GEM_WAIT_SUCCESS);
    ck_assert_ptr_eq(gem_find_task(CHORES, "order 7"), first);
    ck_assert_ptr_null(gem_find_task(CHORES, "order 8"));
    ck_assert_int_eq(yard_listed("count", GEM_TASK_DONE), 1);
}
END_TEST

START_TEST(a_task_that_submits_its_own_id_is_told_so)
{
    yard_start("a", NULL);

    gem_object *task = SUBMIT("nightly", 0, .id = "nightly");
    ck_assert_int_eq(yard_wait(task), GEM_WAIT_FAILED);
    ASSERT_CONTAINS(gem_task_error_message(task), "belongs to the task that is running");
}
END_TEST

START_TEST(submitters_conflict_neither_with_each_other_nor_with_the_gem)
{
    yard_start("a", NULL);

    gem_object *late = SUBMIT("count", 1);
    gem_session *one = gem_use(NULL);
    test_login(GEM_SERIALIZABLE);
    ck_assert_int_eq(yard_wait(SUBMIT("count", 2)), GEM_WAIT_SUCCESS);
    gem_use(one);
    ck_assert_int_eq(yard_wait(late), GEM_WAIT_SUCCESS);
}
END_TEST

START_TEST(ended_tasks_are_forgotten_and_collected_unless_referred_to)
{
    yard_start("a", NULL);

    gem_object *kept = SUBMIT("brief", 0, .id = "kept");
    gem_object *dropped = SUBMIT("brief", 0);
    gem_object *failed = SUBMIT("brief failure", 1, .id = "failed");
    test_publish("kept", kept);
    WAIT_UNTIL(yard_number("count") == 2 && yard_listed("brief", GEM_TASK_DONE) == 0 &&
               gem_find_task(CHORES, "failed") == NULL);
    ck_assert_ptr_null(gem_find_task(CHORES, "kept"));
    ck_assert_int_eq(yard_listed("brief failure", GEM_TASK_FAILED), 0);
    WAIT_UNTIL(gem_collect(NULL, NULL).outcome == GEM_COLLECTED && gem_find(gem_id(kept)) != NULL &&
               gem_find((uint64_t)(uintptr_t)dropped) == NULL &&
               gem_find((uint64_t)(uintptr_t)failed) == NULL);
    ck_assert_int_eq(gem_as_int(gem_task_result(kept)), 1);
}
END_TEST

static void wait_for_a_slow_task_and_a_failure(int unused)
{
    (void)unused;
    test_login(GEM_SNAPSHOT);
    gem_set_mode(GEM_TRANSACTIONLESS);
    gem_begin();

    gem_object *tasks[] = {SUBMIT("forked", "gate"), SUBMIT("brief failure", 1)};
    gem_set(gem_root(), "failure", (int64_t)gem_id(tasks[1]));
    ck_assert_int_eq(gem_wait_for_tasks(tasks, 2, 30000), GEM_WAIT_FAILED);
}

START_TEST(a_wait_reports_a_failed_task_that_was_collected_before_the_others_ended)
{
    yard_start("a", NULL);
    gate_close("gate");

    pid_t waiter = test_fork(wait_for_a_slow_task_and_a_failure, 0);
    WAIT_UNTIL(yard_number("failure") != 0);
    WAIT_UNTIL(gem_collect(NULL, NULL).outcome == GEM_COLLECTED &&
               gem_find((uint64_t)yard_number("failure")) == NULL);
    gate_open("gate");
    test_join(waiter);
}
END_TEST

MISUSE(submit_special, SUBMIT("special", 0))

START_TEST(a_kind_can_belong_to_one_gem_and_its_queue_is_bounded)
{
    gem_object *tasks[3];

    yard_start("a", NULL);
    for (int i = 0; i < 3; i++)
        tasks[i] = SUBMIT("special", i);
    ck_assert_int_eq(yard_wait(SUBMIT("count", 0)), GEM_WAIT_SUCCESS);
    ck_assert_int_eq(yard_listed("special", GEM_TASK_QUEUED), 3);
    test_raises(submit_special, NULL, GEM_LIMIT_ERROR, "is full, with 3 tasks");

    yard_register("other", "special", NULL);
    GEMPOOL_OK(test_repository(), "start", "other");
    ck_assert_int_eq(gem_wait_for_tasks(tasks, 3, 30000), GEM_WAIT_SUCCESS);
    ck_assert_int_eq(gem_as_int(gem_task_result(tasks[0])), yard_pid("other-special"));
}
END_TEST

START_TEST(tasks_of_a_kind_that_no_code_declares_are_named_until_they_are_cancelled)
{
    const char *complaint = "chores has 2 tasks of the kind \"old\"";

    yard_start("a", SETTINGS("app.old-kind=yes", "stop-timeout=100ms"));
    gate_close("gate");

    gem_object *tasks[] = {SUBMIT("old", "gate"), SUBMIT("old", "gate")};
    SUBMIT("count", 0, .delay_ms = 3600000);
    test_commit();
    WAIT_UNTIL(site_lines("gate.ran") == 1);
    ck_assert_str_eq(GEMPOOL_OK(test_repository(), "health"), "ok\n");

    /* The old gem is killed with its task still running. */
    yard_register("work", "a", SETTINGS("app.old-kind=no"));
    ASSERT_CONTAINS(GEMPOOL(test_repository(), "restart").err, complaint);

    struct test_outcome health = GEMPOOL(test_repository(), "health", "work");
    ck_assert_int_eq(health.status, 3);
    ASSERT_CONTAINS(health.out, complaint);

    WAIT_UNTIL(yard_listed("old", GEM_TASK_QUEUED) == 2);
    ck_assert(gem_cancel_task(tasks[0]) && gem_cancel_task(tasks[1]));
    test_commit();
    ck_assert_str_eq(GEMPOOL_OK(test_repository(), "health"), "ok\n");

    GEMPOOL_OK(test_repository(), "stop", "work");
    GEMPOOL_OK(test_repository(), "unregister", "work");
    ASSERT_CONTAINS(GEMPOOL(test_repository(), "health").out, "chores has 1 task of the kind \"count\"");
}
END_TEST

START_TEST(large_arguments_are_claimed_a_few_at_a_time)
{
    gem_object *tasks[6];
    char *large = talloc_zero_size(test_context(), GEM_TASK_VALUE_LIMIT);

    yard_start("a", NULL);
    for (int i = 0; i < 6; i++)
        tasks[i] = SUBMIT("brief", gem_bytes(large, GEM_TASK_VALUE_LIMIT));
    ck_assert_int_eq(gem_wait_for_tasks(tasks, 6, 30000), GEM_WAIT_SUCCESS);
    WAIT_UNTIL(yard_listed("brief", GEM_TASK_DONE) == 0);
}
END_TEST

START_TEST(a_slow_task_wins_against_steady_writers)
{
    yard_start("a", NULL);

    gem_object *hot = test_publish("hot", test_box(0));
    gem_object *task = SUBMIT("contended", hot);
    int64_t own = 0;
    test_commit();
    while (yard_state(task) < GEM_TASK_DONE) {
        gem_set(hot, "value", gem_get_int(hot, "value") + 1);
        own += gem_commit();
    }
    ck_assert_int_eq(gem_task_state_of(task), GEM_TASK_DONE);
    ck_assert_int_eq(gem_get_int(hot, "value"), own + 1);
    WAIT_UNTIL(gem_any_lock(hot) == GEM_NO_LOCK);
}
END_TEST

/* Locking what it lost is no help: the next writer changes another box, and its place in the index. */
START_TEST(a_slow_scan_wins_against_writers_that_keep_moving)
{
    bool by_index = _i == 1;
    int64_t count = 500;

    yard_start("a", NULL);

    gem_object *boxes = gem_new_dict();
    for (int i = 0; i < count; i++)
        gem_set(boxes, i, test_box(0));
    test_publish("boxes", boxes);

    gem_object *task = SUBMIT("add up", by_index ? gem_new_index(boxes, "by value", "value") : boxes);
    test_commit();
    for (int64_t turn = 1; yard_state(task) < GEM_TASK_DONE; turn++) {
        gem_set(gem_get_object(boxes, turn % count), "value", turn);
        gem_commit();
    }
    ck_assert_msg(gem_task_state_of(task) == GEM_TASK_DONE, "%s", gem_task_error_message(task));
}
END_TEST

START_TEST(the_applications_commit_hooks_apply_to_tasks)
{
    yard_start("a", SETTINGS("app.veto=yes"));

    gem_object *task = SUBMIT("flaky", 0);
    ck_assert_int_eq(yard_wait(task), GEM_WAIT_FAILED);
    ASSERT_CONTAINS(gem_task_error_message(task), "vetoed");
    ck_assert_int_eq(yard_number("count"), 0);
}
END_TEST

MISUSE(unknown_kind, SUBMIT("cuont", 0))
MISUSE(no_kind, SUBMIT(NULL, 0))
MISUSE(no_application, gem_submit("count", 0))
MISUSE(negative_delay, SUBMIT("count", 0, .delay_ms = -1))
MISUSE(empty_id, SUBMIT("count", 0, .id = ""))
MISUSE(id_of_another_kind, SUBMIT("count", 0, .id = "x"); SUBMIT("time", 0, .id = "x"))
MISUSE(id_of_other_work, SUBMIT("count", 0, .id = "y"); SUBMIT("count", 1, .id = "y"))
MISUSE(huge_argument,
       SUBMIT("count", gem_bytes(gem_alloc(GEM_TASK_VALUE_LIMIT + 1), GEM_TASK_VALUE_LIMIT + 1)))
MISUSE(not_a_task, gem_task_result(gem_root()))
MISUSE(no_such_state, gem_list_tasks(CHORES, "count", (gem_task_state)9))
MISUSE(wait_for_nil, gem_wait_for_tasks((gem_object *[]){NULL}, 1, 0))

START_TEST(mistakes_are_named)
{
    static const struct test_misuse misuses[] = {{unknown_kind, GEM_USAGE_ERROR, "no kind of task \"cuont\""},
                                                 {no_kind, GEM_USAGE_ERROR, "NULL"},
                                                 {no_application, GEM_USAGE_ERROR, "name the application"},
                                                 {negative_delay, GEM_RANGE_ERROR, "delay_ms"},
                                                 {empty_id, GEM_LIMIT_ERROR, "from 1 to 255"},
                                                 {id_of_another_kind, GEM_USAGE_ERROR, "kind \"count\""},
                                                 {id_of_other_work, GEM_USAGE_ERROR, "another argument"},
                                                 {huge_argument, GEM_LIMIT_ERROR, "argument"},
                                                 {not_a_task, GEM_TYPE_ERROR, "expected a task"},
                                                 {no_such_state, GEM_RANGE_ERROR, "no state 9"},
                                                 {wait_for_nil, GEM_TYPE_ERROR, "not nil"}};
    static const char *const declarations[][2] = {{"twice", "two kinds of task named \"count\""},
                                                  {"negative", "option attempts"},
                                                  {"empty", "gem_task_kind was given NULL"},
                                                  {"interval", "from 1 ms"},
                                                  {"reserved", "only runs periodic jobs"}};

    yard_start("a", NULL);
    for (size_t i = 0; i < sizeof misuses / sizeof misuses[0]; i++)
        test_raises(misuses[i].body, NULL, misuses[i].class_name, misuses[i].text);
    for (size_t i = 0; i < sizeof declarations / sizeof declarations[0]; i++) {
        yard_register("wrong", "a", SETTINGS(test_format("app.mistake=%s", declarations[i][0])));
        ASSERT_CONTAINS(GEMPOOL(test_repository(), "start", "wrong").err, declarations[i][1]);
    }
}
END_TEST

static void submit_by_request(struct load *load, struct http_client *client, unsigned *seed)
{
    struct http_reply reply = http_ask(client, "POST /submit/count");

    (void)seed;
    if (reply.status != 202)
        load_fail(load, reply);
}

START_TEST(a_request_submits_only_if_it_commits_and_once_however_often_it_is_rerun)
{
    yard_start("a", NULL);

    struct http_client *client = yard_serve();
    ck_assert_int_eq(http_ask(client, "POST /submit/count?then=raise").status, 500);
    ck_assert_int_eq(http_ask(client, "POST /submit/count?then=refuse").status, 409);
    ck_assert_int_eq(http_ask(client, "POST /fork").status, 500);
    long sent = load_finish(load_start(test_repository()->http_port, 8, 100, submit_by_request));
    WAIT_UNTIL(yard_listed("count", GEM_TASK_QUEUED) == 0 && yard_listed("count", GEM_TASK_RUNNING) == 0 &&
               yard_listed("count", GEM_TASK_DONE) >= sent);
    ck_assert_int_eq(yard_number("count"), sent);
    ck_assert_int_eq(yard_number("submitted"), sent);
}
END_TEST

START_TEST(requests_park_until_their_tasks_end_while_their_gems_serve_others)
{
    struct http_client *parked[6];

    yard_start("a", NULL);

    struct http_client *client = yard_serve();
    gate_close("gate");
    for (int i = 0; i < 6; i++) {
        parked[i] = http_client_new(test_repository()->http_port);
        http_send(parked[i], "POST /submit/forked?gate=gate&wait=25000", "", "");
    }
    WAIT_UNTIL(site_lines("gate.ran") == 6);
    ck_assert_int_eq(number_in_text(http_ok(http_ask(client, "POST /submit/count?wait=25000")), "result"), 1);
    ck_assert_int_eq(http_ask(client, "POST /submit/forked?gate=gate&wait=50").status, 202);
    ASSERT_CONTAINS(http_ok(http_ask(client, "POST /submit/restart?wait=25000")), "\"error\":\"TypeError\"");

    /* The wait outlasts the stone. */
    test_kill_stone();
    gate_open("gate");
    for (int i = 0; i < 6; i++)
        ck_assert_int_gt(number_in_text(http_ok(http_receive(parked[i])), "result"), 1);
    WAIT_UNTIL(yard_number("count") == 8);
    ck_assert_int_eq(yard_number("sequels"), 8);
}
END_TEST

START_TEST(a_request_whose_sequel_fails_gets_the_reply_that_it_committed)
{
    yard_start("a", NULL);

    struct http_client *client = yard_serve();
    ck_assert_int_eq(http_ask(client, "POST /submit/count?wait=25000&sequel-raises=1").status, 202);

    gate_close("sequel");
    http_send(client, "POST /submit/count?wait=25000&sequel-gate=sequel", "", "");
    WAIT_UNTIL(site_lines("sequel.ran") == 1);
    test_write_file(test_format("%s/data/damaged", test_repository()->path), "by a test\n");
    test_kill_stone();
    gate_open("sequel");
    ck_assert_int_eq(http_receive(client).status, 202);
    ck_assert_int_eq(yard_number("count"), 2);
    ck_assert_int_eq(yard_number("sequels"), 0);
}
END_TEST

START_TEST(invariant_4_a_request_whose_sequel_crashes_is_not_told_that_nothing_was_committed)
{
    yard_start("a", NULL);
    ck_assert_int_eq(http_ask(yard_serve(), "POST /submit/count?wait=25000&sequel-crashes=1").status, 502);
    ck_assert_int_eq(yard_number("count"), 1);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("tasks/queue");
    TCase *tests = test_case(suite, "queue");

    tcase_add_test(tests, tasks_run_in_order_and_each_commits_with_its_result);
    tcase_add_test(tests, several_gems_share_a_queue_and_run_each_task_once);
    tcase_add_test(tests, a_hundred_tasks_that_each_wait_a_second_overlap_in_one_gem);
    tcase_add_test(tests, task_threads_and_at_once_limit_what_is_claimed);
    tcase_add_test(tests, a_task_waits_for_its_time_and_holds_up_no_other);
    tcase_add_test(tests, an_error_is_retried_with_backoff_under_the_same_id);
    tcase_add_test(tests, a_task_that_keeps_failing_is_set_aside_until_it_is_retried);
    tcase_add_test(tests, a_chosen_id_names_one_task_even_for_racing_submitters);
    tcase_add_test(tests, a_task_that_submits_its_own_id_is_told_so);
    tcase_add_test(tests, submitters_conflict_neither_with_each_other_nor_with_the_gem);
    tcase_add_test(tests, ended_tasks_are_forgotten_and_collected_unless_referred_to);
    tcase_add_test(tests, a_wait_reports_a_failed_task_that_was_collected_before_the_others_ended);
    tcase_add_test(tests, a_kind_can_belong_to_one_gem_and_its_queue_is_bounded);
    tcase_add_test(tests, tasks_of_a_kind_that_no_code_declares_are_named_until_they_are_cancelled);
    tcase_add_test(tests, large_arguments_are_claimed_a_few_at_a_time);
    tcase_add_test(tests, a_slow_task_wins_against_steady_writers);
    tcase_add_loop_test(tests, a_slow_scan_wins_against_writers_that_keep_moving, 0, 2);
    tcase_add_test(tests, the_applications_commit_hooks_apply_to_tasks);
    tcase_add_test(tests, mistakes_are_named);
    tcase_add_test(tests, a_request_submits_only_if_it_commits_and_once_however_often_it_is_rerun);
    tcase_add_test(tests, requests_park_until_their_tasks_end_while_their_gems_serve_others);
    tcase_add_test(tests, a_request_whose_sequel_fails_gets_the_reply_that_it_committed);
    tcase_add_test(tests, invariant_4_a_request_whose_sequel_crashes_is_not_told_that_nothing_was_committed);
    return suite;
}

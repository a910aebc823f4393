/* What gems and the supervisor put in the object log, through nginx. The application is app.c. */
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "tests/log/listing.h"
#include "tests/support/objects.h"
#include "tests/system/site.h"

#define STRIPE "sk_live_0123456789abcdef"
#define FORM "Content-Type: application/x-www-form-urlencoded\r\n"
#define CREDENTIALS "Authorization: Bearer tok-9f8e7d6c\r\nCookie: visit=crumbs-5a4b3c\r\n"
#define NO_GDB "stack-variables=no"

static void serve_app(const char *setting)
{
    site_serve(test_repository(), test_built("tests/log/.libs/app.so"), 1,
               SETTINGS("app.stripe=" STRIPE, "maintenance=no", setting));
}

static int post(const char *line, const char *headers, const char *body)
{
    http_send(site.client, line, headers, body);
    return http_receive(site.client).status;
}

static json_t *last_tagged(const char *tag)
{
    WAIT_UNTIL(COUNT(site.home, "--tag", tag) > 0);
    return json_array_get(LISTED(site.home, "--tag", tag, "--last", "1"), 0);
}

static char *shown(const json_t *entry)
{
    return GEMPOOL_OK(site.home, "log", "show", test_format("%" PRId64, json_number(entry, "id")));
}

/* Fails unless the function is on the stack at the line of app.c that has this comment. */
static void assert_frame(const json_t *entry, const char *function, const char *comment)
{
    const char *source = test_read_file(test_source("tests/log/app.c"));
    const char *marked = strstr(source, test_format("/* %s */", comment));
    long long line = 1;
    size_t index;
    const json_t *frame;

    ck_assert_ptr_nonnull(marked);
    for (; source < marked; source++)
        line += *source == '\n';
    json_array_foreach (json_object_get(entry, "stack"), index, frame) {
        if (strcmp(json_text_or_empty(frame, "function"), function) == 0 &&
            json_number(frame, "line") == line &&
            strstr(json_text_or_empty(frame, "file"), "tests/log/app.c") != NULL)
            return;
    }
    ck_abort_msg("no %s at line %lld in: %.1500s", function, line, shown(entry));
}

static void assert_no_secrets(const char *text)
{
    static const char *const secrets[] = {"fish", "\"sword", "sk_live", "tok-9f", "crumbs", "= 4711"};

    for (size_t i = 0; i < sizeof secrets / sizeof *secrets; i++)
        ck_assert_msg(strstr(text, secrets[i]) == NULL, "found %.200s", strstr(text, secrets[i]));
}

static char *gem_file(const char *name)
{
    return test_read_file(test_format("/proc/%d/%s", (int)site_gem_pid(0), name));
}

START_TEST(an_exception_saves_its_stack_and_its_request_without_secrets)
{
    serve_app(NO_GDB);
    ck_assert_ptr_null(strstr(gem_file("maps"), "libdw"));
    ck_assert_int_eq(post("POST /fail?amount=11&api_key=tok-9f00", FORM CREDENTIALS,
                          "password=sword%20fish&echo=sword+fish,crumbs-5a4b3c,tok-9f8e7d6c," STRIPE),
                     500);
    ASSERT_CONTAINS(gem_file("maps"), "libdw");

    const json_t *entry = last_tagged("exception");
    ck_assert_str_eq(json_text_or_empty(entry, "label"),
                     "POST /fail: TooMuch: cannot take 11 for [masked],[masked],[masked],[masked]");
    ck_assert_str_eq(json_text_or_empty(entry, "priority"), "error");
    ck_assert_int_eq(json_number(entry, "pid"), site_gem_pid(0));
    ck_assert_str_eq(json_text_or_empty(json_array_get(json_object_get(entry, "stack"), 0), "function"),
                     "check_amount");
    assert_frame(entry, "check_amount", "raises");
    assert_frame(entry, "withdraw", "checks");
    assert_frame(entry, "fail", "calls");
    ASSERT_CONTAINS(shown(entry), "amount: \"11\"");
    ASSERT_CONTAINS(shown(entry), "check_amount(amount, echo); /* checks */");
    assert_no_secrets(shown(entry));
    ASSERT_CONTAINS(site_gem_log(0), "stack:   withdraw at ");
    assert_no_secrets(site_gem_log(0));
    ck_assert_ptr_null(test_read_file(test_format("%s/log/spool/snapshots", site.home->path)));

    ck_assert_int_eq(post("POST /fail", "Content-Type: application/json\r\n",
                          "{\"amount\":12,\"password\":\"x\",\"echo\":\"swordfish\",\"user\":[{\"secret\":"
                          "\"swordfish\"}]}"),
                     500);
    ASSERT_CONTAINS(shown(last_tagged("exception")), "amount: 12");
    assert_no_secrets(shown(last_tagged("exception")));
}
END_TEST

START_TEST(secrets_are_masked_as_the_handler_has_them_and_after_it_has_returned)
{
    static const char *const cases[][3] = {
        {"tell", "now", "POST /tell/:token: Error: told [masked], [masked], [masked] and [masked]."},
        {"tell", "after",
         "after-commit action of POST /tell/:token: Error: told [masked], [masked], [masked] and [masked]."},
        {"hurry", "late", "POST /hurry/:token: Timeout: "}};

    serve_app(NO_GDB);
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        post(test_format("POST /%s/tok-9f0123456789abcdef0123456789abcdef?when=%s", cases[i][0], cases[i][1]),
             "Content-Type: application/json\r\nCookie: visit=crumbs%3B5a; quoted=\"crumbs-7c\"\r\n",
             "{\"pin\":47114711}");
        WAIT_UNTIL(COUNT(site.home, "--tag", "exception") > i);

        const char *text = shown(last_tagged("exception"));
        ASSERT_CONTAINS(text, cases[i][2]);
        ASSERT_CONTAINS(text, test_format("when: \"%s\"", cases[i][1]));
        assert_no_secrets(text);
    }
    assert_no_secrets(site_gem_log(0));
}
END_TEST

START_TEST(gdb_adds_variables_with_secrets_masked)
{
    serve_app(NULL);
    ck_assert_int_eq(post("POST /fail", FORM CREDENTIALS, "amount=21&password=sword%C3%A4fish&echo=hello"),
                     500);

    ck_assert_str_ne(gem_file(test_format("task/%d/children", (int)site_gem_pid(0))), "");

    const json_t *entry = last_tagged("exception");
    WAIT_UNTIL(strstr(shown(entry), "local doubled = 42\n") != NULL);
    const char *text = shown(entry);
    ASSERT_CONTAINS(text, "argument request = 0x");
    ASSERT_CONTAINS(text, "local cut = \"[masked]\"");
    ASSERT_CONTAINS(text, "local pin_code = [masked]");
    ASSERT_CONTAINS(text, "local biscuit = 0x");
    ASSERT_CONTAINS(text, "local setting = 0x");
    ASSERT_CONTAINS(text, "local turned = 0x... \"[masked]\"");
    ASSERT_CONTAINS(text, "local letters = {[masked], [masked]}");
    ASSERT_CONTAINS(text, "local first = [masked]");
    ASSERT_CONTAINS(text, "local packed = [masked]");
    assert_no_secrets(text);
    ck_assert_ptr_null(strstr(GEMPOOL_OK(site.home, "export"), "doubled"));
}
END_TEST

START_TEST(without_a_credential_gdb_masks_only_arrays_of_characters)
{
    serve_app(NULL);
    ck_assert_int_eq(post("POST /look", FORM "Cookie: visit=crumbs\r\n", "name=Zebedee"), 500);

    const json_t *entry = last_tagged("exception");
    WAIT_UNTIL(strstr(shown(entry), "local large = 7654321\n") != NULL);
    ASSERT_CONTAINS(shown(entry), " \"Zebedee\"\n      local unfilled = \"[masked]\"");
}
END_TEST

START_TEST(a_home_that_has_used_its_allowance_takes_no_snapshot)
{
    serve_app(NULL);
    int64_t used_until = time(NULL) + 80;
    FILE *allowance = fopen(test_format("%s/log/spool/snapshots", site.home->path), "w");
    ck_assert_uint_eq(fwrite(&used_until, sizeof used_until, 1, allowance), 1);
    fclose(allowance);
    ck_assert_int_eq(post("POST /fail", FORM, "amount=21&password=p&echo=e"), 500);
    ck_assert_str_eq(gem_file(test_format("task/%d/children", (int)site_gem_pid(0))), "");
}
END_TEST

static long resident_kb(void)
{
    return strtol(strstr(gem_file("status"), "RssAnon:") + strlen("RssAnon:"), NULL, 10);
}

static void fail_once(struct load *load, struct http_client *client, unsigned *seed)
{
    struct http_reply reply =
        http_ask(client, "POST /fail?amount=%d&password=p&echo=e", 11 + rand_r(seed) % 9);

    if (reply.status != 500)
        load_fail(load, reply);
}

START_TEST(a_flood_of_errors_leaves_a_bounded_log_and_one_stack_in_the_text_log)
{
    int stacks = 0;

    test_stone_settings("log-limit = 100\n");
    serve_app(NO_GDB);
    load_finish(load_start(site.home->http_port, 4, 500, fail_once));
    long before = resident_kb();
    load_finish(load_start(site.home->http_port, 4, 3000, fail_once));
#ifndef __SANITIZE_ADDRESS__
    ck_assert_int_lt(resident_kb() - before, 512);
#endif
    ck_assert_int_gt(before, 0);
    ck_assert_uint_eq(COUNT(site.home, "--since", "1h"), 100);
    ck_assert_int_eq(json_number(last_tagged("exception"), "id"), 3501);
    for (const char *at = site_gem_log(0); (at = strstr(at, "stack:   withdraw")) != NULL; at++)
        stacks++;
    ck_assert(stacks == 1 || stacks == 2);
}
END_TEST

START_TEST(a_refused_request_keeps_its_entry_which_a_request_can_read)
{
    serve_app(NO_GDB);
    ck_assert_int_eq(post("POST /note", FORM, "text=one%0A2026+forged%1B"), 422);
    ASSERT_CONTAINS(site_gem_log(0), "debug: noted one\\x0a2026 forged\\x1b\n");
    WAIT_UNTIL(strncmp(http_ok(http_ask(site.client, "GET /newest")), "noted one\n", 10) == 0);
    ASSERT_CONTAINS(shown(last_tagged("mine")), "class: \"Draft\"");
}
END_TEST

START_TEST(a_gem_logs_without_waiting_for_the_stone)
{
    serve_app(NO_GDB);
    post("POST /fail?amount=11&password=p&echo=warm", "", "");
    pid_t stone = test_stone_pid();
    kill(stone, SIGSTOP);
    http_send(site.client, "POST /fail?amount=11&password=p&echo=frozen", "", "");
    WAIT_UNTIL(strstr(site_gem_log(0), "frozen") != NULL);
    WAIT_UNTIL(TEST_RUN("grep", "-rq", "frozen", test_format("%s/log/spool", site.home->path)).status == 0);
    kill(stone, SIGCONT);
    ASSERT_CONTAINS(json_text_or_empty(last_tagged("exception"), "label"), "frozen");
}
END_TEST

static const char *const ends[][5] = {
#ifdef __x86_64__
    {"POST /jump?at=0", "crash", "call_nothing", "jumps", "signal 11"},
#endif
    {"POST /abort", "crash", "give_up", "aborts", "signal 6"},
    {"POST /hang", "stack", "hang", "hangs", ""}};

START_TEST(a_gem_that_crashes_or_hangs_leaves_its_stack)
{
    serve_app(NO_GDB);
    pid_t pid = site_gem_pid(0);
    ck_assert_int_ge(post(ends[_i][0], CREDENTIALS, ""), 500);

    const json_t *entry = last_tagged(ends[_i][1]);
    ck_assert_str_eq(json_text_or_empty(entry, "priority"), "fatal");
    ck_assert_int_eq(json_number(entry, "pid"), pid);
    assert_frame(entry, ends[_i][2], ends[_i][3]);
    ASSERT_CONTAINS(shown(entry), "cookie: \"[masked]\"");
    ck_assert_int_eq(json_number(last_tagged("death"), "pid"), pid);
    ASSERT_CONTAINS(json_text_or_empty(last_tagged("death"), "label"), ends[_i][4]);
}
END_TEST

START_TEST(a_crash_while_loading_keeps_its_lines_though_the_code_is_removed)
{
    site.home = test_repository();
    GEMPOOL_OK(site.home, "register", "bad", "--app", test_built("tests/log/.libs/app.so"), "--ports",
               test_format("%d", test_free_ports(1)), "--set", "app.crash=yes", "--set", NO_GDB);
    ck_assert_int_eq(GEMPOOL(site.home, "start", "bad").status, 1);
    assert_frame(last_tagged("crash"), "gem_app_init", "starts badly");
    ASSERT_CONTAINS(json_text_or_empty(last_tagged("control"), "label"), "start bad failed: ");
}
END_TEST

START_TEST(the_supervisor_records_control_events_and_a_sigkill)
{
    serve_app(NO_GDB);
    pid_t pid = site_gem_pid(0);
    kill(pid, SIGKILL);
    const json_t *death = last_tagged("death");
    ck_assert_int_eq(json_number(death, "pid"), pid);
    ck_assert_int_eq(json_number(json_object_get(death, "death"), "signal"), SIGKILL);
    GEMPOOL_OK(site.home, "restart", SITE_NAME);
    GEMPOOL_OK(site.home, "stop", SITE_NAME);

    const json_t *events = LISTED(site.home, "--tag", "control", "--server", SITE_NAME);
    ck_assert_uint_eq(json_array_size(events), 3);
    ck_assert_str_eq(json_text_or_empty(json_array_get(events, 0), "label"), "start site: 1 gem");
    ck_assert_str_eq(json_text_or_empty(json_array_get(events, 1), "label"), "restart site: 1 gem");
    ck_assert_str_eq(json_text_or_empty(json_array_get(events, 2), "label"), "stop site: 1 gem");
    ck_assert_uint_eq(COUNT(site.home, "--tag", "death"), 1);
}
END_TEST

START_TEST(reruns_are_counted_by_route_and_object_in_a_few_entries)
{
    long long reruns = 0;
    size_t index;
    const json_t *entry;

    serve_app(NO_GDB);
    test_login(GEM_SNAPSHOT);
    gem_object *hot = test_publish("hot", test_box(0));
    for (int i = 0; i < 100; i++)
        http_ok(http_ask(site.client, "POST /lose/%d?home=%s", i, site.home->path));
    last_tagged("conflict");
    GEMPOOL_OK(site.home, "restart", SITE_NAME);

    const json_t *entries = LISTED(site.home, "--tag", "conflict");
    ck_assert_uint_le(json_array_size(entries), 8);
    json_array_foreach (entries, index, entry) {
        const json_t *conflict = json_object_get(entry, "conflict");
        ck_assert_str_eq(json_text_or_empty(conflict, "route"), "POST /lose/:id");
        ck_assert_str_eq(json_text_or_empty(conflict, "class"), gem_class_of(hot));
        ck_assert_int_eq(json_number(conflict, "object"), (long long)gem_id(hot));
        reruns += json_number(conflict, "reruns");
    }
    ck_assert_int_eq(reruns, 100);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("log/stacks");
    TCase *tests = test_case(suite, "stacks");

    tcase_add_test(tests, an_exception_saves_its_stack_and_its_request_without_secrets);
    tcase_add_test(tests, secrets_are_masked_as_the_handler_has_them_and_after_it_has_returned);
    tcase_add_test(tests, gdb_adds_variables_with_secrets_masked);
    tcase_add_test(tests, without_a_credential_gdb_masks_only_arrays_of_characters);
    tcase_add_test(tests, a_home_that_has_used_its_allowance_takes_no_snapshot);
    tcase_add_test(tests, a_flood_of_errors_leaves_a_bounded_log_and_one_stack_in_the_text_log);
    tcase_add_test(tests, a_refused_request_keeps_its_entry_which_a_request_can_read);
    tcase_add_test(tests, a_gem_logs_without_waiting_for_the_stone);
    tcase_add_loop_test(tests, a_gem_that_crashes_or_hangs_leaves_its_stack, 0, sizeof ends / sizeof *ends);
    tcase_add_test(tests, a_crash_while_loading_keeps_its_lines_though_the_code_is_removed);
    tcase_add_test(tests, the_supervisor_records_control_events_and_a_sigkill);
    tcase_add_test(tests, reruns_are_counted_by_route_and_object_in_a_few_entries);
    return suite;
}

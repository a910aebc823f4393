/* Each kind of fault in examples/faults.c, through nginx. */
#include <stdio.h>
#include <stdlib.h>

#include "tests/faults/serve.h"

static const struct {
    const char *kind;
    int status;
    bool replaced;
    const char *logged;
    const char *function; /* in the saved stack */
} rows[] = {
    {"none", 200, false, NULL, NULL},
    {"warning", 200, false, "Warning: this is only a warning", "warn"},
    {"halt", 200, false, "Halt: saving the stack", "halt"},
    {"breakpoint", 200, false, "Breakpoint: passing a breakpoint", "breakpoint"},
    {"error", 500, false, "Error: this request was asked to fail", "fail"},
    {"handler-error", 500, false, "Error: the handler of Fumbled failed too", "fumble"},
    {"stack", 500, false, "AlmostOutOfStack: ", "measure"},
    {"memory", 500, false, "AlmostOutOfMemory: ", "fill_memory"},
    {"segv", 500, true, "crashed with signal 11", "crash"},
    {"hang", 504, true, "Timeout: hung", "hang"},
};

START_TEST(a_fault_costs_one_request)
{
    serve_faulty(EXAMPLE, 1, SETTINGS(strcmp(rows[_i].kind, "hang") == 0 ? "request-timeout=1" : NULL));
    http_ok(http_ask(site.client, "POST /fault/none"));

    pid_t gem = site_gem_pid(0);
    struct http_reply reply = http_ask(site.client, "POST /fault/%s", rows[_i].kind);
    ck_assert_int_eq(reply.status, rows[_i].status);
    ASSERT_CONTAINS(reply.body, reply.status == 200 ? "{\"value\":2}" : "{\"error\":\"the request ");
    if (rows[_i].replaced)
        await_replacement(gem);

    long kept = rows[_i].status == 200 ? 2 : 1;
    ck_assert_int_eq(stored_count(), kept);
    ck_assert_int_eq(number_in_text(http_ok(http_ask(site.client, "POST /fault/none")), "value"), kept + 1);
    ck_assert_int_eq(site_gem_pid(0) != gem, rows[_i].replaced);
    if (rows[_i].logged == NULL) {
        ck_assert_str_eq(entries("POST /fault"), "");
        return;
    }

    const char *label = test_format("POST /fault/%s: %s", rows[_i].kind, rows[_i].logged);
    ASSERT_CONTAINS(site_gem_log(0), label);
    ASSERT_CONTAINS(entries(label), FRAME(rows[_i].function));
}
END_TEST

START_TEST(an_error_in_a_handler_is_logged_with_the_first)
{
    serve_faulty(EXAMPLE, 1, NULL);
    ck_assert_int_eq(http_ask(site.client, "POST /fault/handler-error").status, 500);
    ck_assert(is_logged("Fumbled: this error has a handler of its own"));
    ck_assert(is_logged("in an exception handler of POST /fault/handler-error: Error: "));
}
END_TEST

START_TEST(the_stack_and_the_space_warn_again_in_the_next_request)
{
    serve_faulty(EXAMPLE, 1, NULL);

    pid_t gem = site_gem_pid(0);
    for (int i = 0; i < 6; i++)
        ck_assert_int_eq(http_ask(site.client, "POST /fault/%s", i < 3 ? "stack" : "memory").status, 500);
    ck_assert_int_eq(stored_count(), 0);
    ck_assert_int_eq(site_gem_pid(0), gem);
    ck_assert(!is_logged("fatal"));
}
END_TEST

static void fail_once(struct load *load, struct http_client *client, unsigned *seed)
{
    struct http_reply reply = http_ask(client, "POST /fault/error?n=%d", rand_r(seed));

    if (reply.status != 500)
        load_fail(load, reply);
}

static long resident_kb(pid_t pid)
{
    FILE *status = fopen(test_format("/proc/%d/status", (int)pid), "re");
    char line[256];
    long kb = -1;

    ck_assert_ptr_nonnull(status);
    while (fgets(line, sizeof line, status) != NULL) {
        if (strncmp(line, "RssAnon:", strlen("RssAnon:")) == 0)
            kb = strtol(line + strlen("RssAnon:"), NULL, 10);
    }
    fclose(status);
    ck_assert_int_gt(kb, 0);
    return kb;
}

START_TEST(ten_thousand_errors_leave_memory_flat_and_the_log_bounded)
{
    /* AddressSanitizer would otherwise hold on to what is freed. */
    const char *options = getenv("ASAN_OPTIONS");
    setenv("ASAN_OPTIONS", test_format("%s:quarantine_size_mb=0", options != NULL ? options : ""), 1);
    serve_faulty(EXAMPLE, 1, NULL);
    GEMPOOL_OK(site.home, "stop");
    test_write_file(test_format("%s/stone.conf", site.home->path), "log-limit = 200\n");
    GEMPOOL_OK(site.home, "start");

    pid_t gem = site_gem_pid(0);
    ck_assert_int_eq(load_finish(load_start(site.home->http_port, 4, 2000, fail_once)), 2000);
    long before = resident_kb(gem);
    ck_assert_int_eq(load_finish(load_start(site.home->http_port, 4, 10000, fail_once)), 10000);
    ck_assert_int_lt(resident_kb(gem) - before, 1024);

    int kept = 0;
    for (const char *at = entries("asked to fail"); *at != '\0'; at++)
        kept += *at == '\n';
    ck_assert_msg(kept > 0 && kept <= 200, "the object log has %d of the errors", kept);
    ck_assert_int_eq(site_gem_pid(0), gem);
    ck_assert_int_eq(stored_count(), 0);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("faults/example");
    TCase *tests = test_case(suite, "example");

    tcase_add_loop_test(tests, a_fault_costs_one_request, 0, sizeof rows / sizeof rows[0]);
    tcase_add_test(tests, an_error_in_a_handler_is_logged_with_the_first);
    tcase_add_test(tests, the_stack_and_the_space_warn_again_in_the_next_request);
    tcase_add_test(tests, ten_thousand_errors_leave_memory_flat_and_the_log_bounded);
    return suite;
}

/* Exceptions, text checks and the log. */
#include <fcntl.h>
#include <unistd.h>

#include "db/core/exception.h"
#include "db/core/log.h"
#include "db/core/value.h"
#include "tests/support/objects.h"

static char trace[64];

static void note(void *letter)
{
    strncat(trace, letter, sizeof trace - strlen(trace) - 1);
}

static void decline(void *data)
{
    (void)data;
    gem_raise_hint("PaymentError", "try another card", "declined: %d", 51);
}

static void fail_with_cleanup(void *data)
{
    (void)data;
    gem_ensure(decline, note, "c");
    note("!");
}

static gem_handling note_and_unwind(const gem_exception *exception, void *data)
{
    (void)exception, (void)data;
    note("h");
    return GEM_UNWIND;
}

START_TEST(a_handler_runs_before_the_stack_unwinds)
{
    const gem_exception *exception = gem_guard(fail_with_cleanup, note_and_unwind, NULL);

    ck_assert_str_eq(trace, "hc");
    ck_assert_str_eq(gem_exception_message(exception), "declined: 51");
    ck_assert_str_eq(gem_exception_hint(exception), "try another card");
    ck_assert(gem_exception_is(exception, "PaymentError"));
    ck_assert(gem_exception_is(exception, GEM_ERROR));
    ck_assert(!gem_exception_is(exception, GEM_NOTIFICATION));
}

static void warn_then_note(void *data)
{
    (void)data;
    gem_signal(GEM_WARNING, "careful");
    note("r");
}

static gem_handling resume(const gem_exception *exception, void *data)
{
    (void)exception, (void)data;
    note("h");
    return GEM_RESUME;
}

START_TEST(a_signal_resumes_and_an_error_cannot)
{
    ck_assert_ptr_null(gem_guard(warn_then_note, resume, NULL));
    ck_assert_ptr_null(gem_guard(warn_then_note, NULL, NULL));
    ck_assert_ptr_nonnull(gem_guard(fail_with_cleanup, resume, NULL));
    ck_assert_str_eq(trace, "hrrhc");
}

static gem_handling fail_again(const gem_exception *exception, void *data)
{
    (void)exception, (void)data;
    note("h");
    gem_raise(GEM_RANGE_ERROR, "in the handler");
}

static void guard_with_failing_handler(void *data)
{
    gem_guard(decline, fail_again, data);
    note("!");
}

START_TEST(an_error_in_a_handler_goes_to_the_next_guard_out)
{
    test_raises(guard_with_failing_handler, NULL, GEM_RANGE_ERROR, "in the handler");
    ck_assert_str_eq(trace, "h");
}

static void escape_now(void *data)
{
    (void)data;
    escape(trace);
}

static void escape_with_cleanup(void *data)
{
    (void)data;
    gem_ensure(escape_now, note, "c");
}

static void catch_everything(void *data)
{
    gem_guard(escape_with_cleanup, note_and_unwind, data);
    note("!");
}

START_TEST(an_escape_passes_every_guard_and_runs_cleanups)
{
    ck_assert(!escapable(trace, catch_everything, NULL));
    ck_assert_str_eq(trace, "c");
}

START_TEST(only_well_formed_utf8_passes)
{
    static const char *const good[] = {
        "", "plain", "\xc3\xa9", "\xe2\x82\xac", "\xed\x9f\xbf", "\xf4\x8f\xbf\xbf"};
    static const char *const bad[] = {
        "\x80", "\xc0\xaf", "\xe0\x9f\xbf", "\xed\xa0\x80", "\xf4\x90\x80\x80", "\xe2\x82", "\xff", "\xc3("};
    char cut[] = "a\xe2\x82\xac\xe2\x82";

    for (size_t i = 0; i < sizeof good / sizeof *good; i++)
        ck_assert_msg(utf8_valid(good[i], strlen(good[i])), "good %zu", i);
    for (size_t i = 0; i < sizeof bad / sizeof *bad; i++)
        ck_assert_msg(!utf8_valid(bad[i], strlen(bad[i])), "bad %zu", i);
    utf8_repair(cut);
    ck_assert_str_eq(cut, "a\xe2\x82\xac??");
}

START_TEST(text_cannot_forge_a_log_line)
{
    const char *path = test_format("%s/log", test_folder());

    ck_assert_int_eq(dup2(open(path, O_WRONLY | O_CREAT, 0600), STDERR_FILENO), STDERR_FILENO);
    log_info("%s", "one\ntwo\x1b[0m");
    ASSERT_CONTAINS(test_read_file(path), "info: one\\x0atwo\\x1b[0m\n");
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("db/core");
    TCase *tests = test_case(suite, "core");

    tcase_add_test(tests, a_handler_runs_before_the_stack_unwinds);
    tcase_add_test(tests, a_signal_resumes_and_an_error_cannot);
    tcase_add_test(tests, an_error_in_a_handler_goes_to_the_next_guard_out);
    tcase_add_test(tests, an_escape_passes_every_guard_and_runs_cleanups);
    tcase_add_test(tests, only_well_formed_utf8_passes);
    tcase_add_test(tests, text_cannot_forge_a_log_line);
    return suite;
}

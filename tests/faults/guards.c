/* Guards, transaction helpers and temporary object space, in a plain program. */
#include <fcntl.h>
#include <unistd.h>

#include "tests/support/objects.h"

static char trail[256];
static gem_object *box;
static gem_session *own;
static gem_session *rival;

static void note(const char *word)
{
    size_t size = strlen(trail);

    snprintf(trail + size, sizeof trail - size, "%s%s", size > 0 ? " " : "", word);
}

/* Two sessions and a box. The loop's index is the mode of the current one. */
static void set_up(gem_mode mode)
{
    int log = open(test_format("%s/log", test_folder()), O_WRONLY | O_CREAT | O_CLOEXEC, 0600);

    ck_assert_int_eq(dup2(log, STDERR_FILENO), STDERR_FILENO);
    close(log);
    rival = test_login(GEM_SNAPSHOT);
    box = test_publish("box", test_box(0));
    own = test_login(GEM_SNAPSHOT);
    gem_set_mode(mode);
}

static char *logged(void)
{
    return test_read_file(test_format("%s/log", test_folder()));
}

static int64_t stored(void)
{
    gem_use(rival);
    gem_abort();

    int64_t value = gem_get_int(box, "value");
    gem_use(own);
    return value;
}

static void before_unwind(const gem_exception *exception, void *data)
{
    (void)data;
    note(gem_exception_class(exception));
}

static void fail_before_unwind(const gem_exception *exception, void *data)
{
    before_unwind(exception, data);
    gem_raise("Second", "in the callback");
}

static gem_handling fail_in_handler(const gem_exception *exception, void *data)
{
    fail_before_unwind(exception, data);
    return GEM_PASS;
}

MISUSE(ensured, note("ensure"))
MISUSE(cleaned, note("cleanup"))
MISUSE(signal_it, gem_signal(data, "signalled"), note("resumed"))
MISUSE(signal_with_cleanup, gem_ensure(signal_it, cleaned, data))
MISUSE(signal_to_bad_handler, gem_guard(signal_it, fail_in_handler, data))
MISUSE(protect_some, gem_protect(signal_it, data, .exceptions = GEM_LIST(GEM_REPOSITORY_ERROR, GEM_HALT),
                                 .before_unwind = before_unwind, .ensure = ensured))
MISUSE(bump, gem_set(box, "value", gem_get_int(box, "value") + 1))
MISUSE(bump_and_fail, bump(NULL), gem_begin_nested(), gem_raise(GEM_ERROR, "failed"))
MISUSE(set_ten, gem_set(box, "value", 10))
MISUSE(bump_and_lose, bump(NULL), gem_use(rival), gem_abort(), set_ten(NULL), test_commit(), gem_use(own))
MISUSE(note_conflict, note(gem_conflict_name(gem_conflict_kind_at(0))))
MISUSE(transact_and_lose, gem_transact(bump_and_lose, NULL))
MISUSE(transact_and_fail, gem_transact_or(bump_and_fail, NULL, NULL))
MISUSE(protect_bump, gem_protect_transaction(bump, NULL))
MISUSE(bump_and_reenter, bump(NULL), protect_bump(NULL))
MISUSE(protect_with_conflict, gem_protect(bump, NULL, .on_conflict = bump))
MISUSE(protect_from_the_future,
       gem_protect_with(bump, &(gem_protect_options){0}, sizeof(gem_protect_options) + 8))

START_TEST(each_class_unwinds_or_resumes_by_default_and_is_logged)
{
    static const char *const classes[] = {
        GEM_ERROR,   "Mine",   GEM_ALMOST_OUT_OF_MEMORY, GEM_ALMOST_OUT_OF_STACK,
        GEM_WARNING, GEM_HALT, GEM_BREAKPOINT,           GEM_BREAK};

    set_up(GEM_AUTOMATIC);
    for (size_t i = 0; i < sizeof classes / sizeof classes[0]; i++) {
        trail[0] = '\0';
        const gem_exception *exception = gem_protect(signal_with_cleanup, (void *)classes[i],
                                                     .before_unwind = before_unwind, .ensure = ensured);
        ck_assert_pstr_eq(exception != NULL ? gem_exception_class(exception) : NULL,
                          i < 4 ? classes[i] : NULL);
        ck_assert_str_eq(trail, test_format("%s cleanup ensure", i < 4 ? classes[i] : "resumed"));
        ASSERT_CONTAINS(logged(), test_format("%s: signalled", classes[i]));
    }
}
END_TEST

START_TEST(an_exception_outside_the_set_is_left_to_the_next_guard)
{
    set_up(GEM_AUTOMATIC);
    ck_assert_ptr_null(gem_guard(protect_some, NULL, GEM_VIEW_LOST));
    test_raises(protect_some, GEM_TYPE_ERROR, GEM_TYPE_ERROR, "signalled");
    ck_assert_str_eq(trail, "RepositoryViewLost ensure ensure");
    ck_assert_ptr_null(strstr(logged(), GEM_TYPE_ERROR));
}
END_TEST

START_TEST(an_error_in_a_handler_is_logged_with_the_first_and_unwinds)
{
    set_up(GEM_AUTOMATIC);
    ck_assert_ptr_nonnull(
        _i == 0 ? gem_protect(signal_it, "First", .before_unwind = fail_before_unwind, .ensure = ensured)
                : gem_protect(signal_to_bad_handler, "First", .ensure = ensured));
    ck_assert_str_eq(trail, "First ensure");
    ASSERT_CONTAINS(logged(), "First: signalled");
    ASSERT_CONTAINS(logged(), "in an exception handler of ");
    ASSERT_CONTAINS(logged(), "Second: in the callback");
}
END_TEST

START_TEST(options_from_an_older_program_are_read_only_as_far_as_they_go)
{
    const gem_protect_options options = {
        .data = GEM_ERROR, .before_unwind = before_unwind, .ensure = ensured};

    set_up(GEM_AUTOMATIC);
    gem_protect_with(signal_it, &options, offsetof(gem_protect_options, ensure));
    ck_assert_str_eq(trail, "Error");
    test_raises(protect_from_the_future, NULL, GEM_USAGE_ERROR, "newer gempool");
    test_raises(protect_with_conflict, NULL, GEM_USAGE_ERROR, "on_conflict");
}
END_TEST

START_TEST(the_helpers_commit_or_abort_in_every_mode)
{
    set_up((gem_mode)_i);

    int level = gem_transaction_level();
    ck_assert(gem_transact_or(bump, NULL, NULL));
    ck_assert(gem_transact_or(bump, note_conflict, NULL));
    gem_transact(bump, NULL);
    test_raises(transact_and_fail, NULL, GEM_ERROR, "failed");
    ck_assert_int_eq(gem_transaction_level(), level);
    ck_assert_int_eq(gem_get_int(box, "value"), 3);
    ck_assert_int_eq(stored(), 3);

    ck_assert(!gem_transact_or(bump_and_lose, NULL, NULL));
    ck_assert(!gem_transact_or(bump_and_lose, note_conflict, NULL));
    ck_assert_str_eq(trail, "Write-Write");
    test_raises(transact_and_lose, NULL, GEM_COMMIT_CONFLICT, "1 conflict: Write-Write on ");
    ck_assert_int_eq(gem_transaction_level(), level);
    gem_transact(bump, NULL);
    ck_assert_int_eq(stored(), 11);
}
END_TEST

START_TEST(a_protected_transaction_commits_aborts_and_is_not_reentrant)
{
    set_up((gem_mode)_i);
    ck_assert_ptr_null(
        gem_protect_transaction(bump, NULL, .before_unwind = before_unwind, .ensure = ensured));
    ck_assert_ptr_nonnull(
        gem_protect_transaction(bump_and_fail, NULL, .before_unwind = before_unwind, .ensure = ensured));
    ck_assert_ptr_nonnull(gem_protect_transaction(bump_and_reenter, NULL, .before_unwind = before_unwind));
    ck_assert_int_eq(stored(), 1);
    ck_assert_ptr_null(
        gem_protect_transaction(bump_and_lose, NULL, .on_conflict = note_conflict, .ensure = ensured));
    ck_assert_ptr_nonnull(gem_protect_transaction(bump_and_lose, NULL, .before_unwind = before_unwind));
    ck_assert_str_eq(trail, "ensure Error ensure UsageError Write-Write ensure CommitConflict");
    ASSERT_CONTAINS(logged(), "Write-Write on ");

    if (_i != GEM_AUTOMATIC) {
        gem_begin();
        test_raises(protect_bump, NULL, GEM_USAGE_ERROR, "inside a transaction");
    }
    ck_assert_int_eq(stored(), 10);
}
END_TEST

enum {
    SPACE = 256 << 10,
    PARTS = 20000 /* of 200 bytes and more */
};

static gem_handling commit_and_go_on(const gem_exception *exception, void *commits)
{
    if (!gem_exception_is(exception, GEM_ALMOST_OUT_OF_MEMORY))
        return GEM_PASS;
    test_commit();
    if (gem_transaction_level() < 1)
        gem_begin();
    ++*(int *)commits;
    return GEM_RESUME;
}

static void make_parts(void *data)
{
    gem_object *parts = gem_new_dict();

    (void)data;
    gem_set(gem_root(), "parts", parts);
    for (int i = 0; i < PARTS; i++) {
        gem_object *part = gem_new_object("Part");
        gem_set(part, "number", i);
        gem_set(part, "text", gem_format("%0200d", i));
        gem_set(parts, i, part);
    }
}

MISUSE(make_parts_in_pieces, ck_assert_ptr_null(gem_guard(make_parts, commit_and_go_on, data)))

START_TEST(a_job_far_larger_than_the_space_completes_by_committing)
{
    int commits = 0;

    set_up((gem_mode)_i);
    gem_set_option(GEM_OPTION_SPACE_SIZE, SPACE);
    ck_assert_str_eq(gem_exception_class(gem_protect_transaction(make_parts, NULL)),
                     GEM_ALMOST_OUT_OF_MEMORY);
    ck_assert_ptr_null(gem_protect_transaction(make_parts_in_pieces, &commits));
    ck_assert_int_gt(commits, 15);

    /* What is only read is not kept, so all of it can pass through one transaction. */
    gem_use(rival);
    gem_set_option(GEM_OPTION_SPACE_SIZE, SPACE);
    gem_abort();
    gem_object *parts = gem_get_object(gem_root(), "parts");
    int64_t sum = 0;
    for (int i = 0; i < PARTS; i++)
        sum += gem_get_int(gem_get_object(parts, i), "number");
    ck_assert_int_eq(sum, PARTS * (PARTS - 1) / 2);
    ck_assert_uint_lt(gem_space_used(), SPACE / 10);
}
END_TEST

MISUSE(churn, for (int i = 0; i < 10000; i++) talloc_free(gem_alloc(1000)))

static void hoard(void *data)
{
    (void)data;
    for (int i = 0; i < 10000 && gem_get_int(box, "value") == 0; i++)
        ck_assert_ptr_nonnull(talloc_size(gem_context(), 1000));
}

START_TEST(talloc_s_own_allocations_and_frees_are_counted)
{
    set_up(GEM_AUTOMATIC);
    gem_set_option(GEM_OPTION_SPACE_SIZE, 4 << 20);
    ck_assert_ptr_null(gem_protect(churn, NULL));
    ck_assert_uint_lt(gem_space_used(), 1000);
    ck_assert_str_eq(gem_exception_class(gem_protect(hoard, NULL)), GEM_ALMOST_OUT_OF_MEMORY);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("faults/guards");
    TCase *tests = test_case(suite, "guards");

    tcase_add_test(tests, each_class_unwinds_or_resumes_by_default_and_is_logged);
    tcase_add_test(tests, an_exception_outside_the_set_is_left_to_the_next_guard);
    tcase_add_loop_test(tests, an_error_in_a_handler_is_logged_with_the_first_and_unwinds, 0, 2);
    tcase_add_test(tests, options_from_an_older_program_are_read_only_as_far_as_they_go);
    tcase_add_loop_test(tests, the_helpers_commit_or_abort_in_every_mode, 0, 3);
    tcase_add_loop_test(tests, a_protected_transaction_commits_aborts_and_is_not_reentrant, 0, 3);
    tcase_add_loop_test(tests, a_job_far_larger_than_the_space_completes_by_committing, 0, 2);
    tcase_add_test(tests, talloc_s_own_allocations_and_frees_are_counted);
    return suite;
}

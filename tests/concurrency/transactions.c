/* Modes, nested levels, continuing, the conflict dictionary and before-commit hooks. */
#include "db/transaction/records.h"
#include "tests/concurrency/rivals.h"

static gem_object *box;
static gem_object *other;

static void set_up(void)
{
    rivals_login(GEM_SNAPSHOT);
    box = test_publish("box", test_box(1));
    other = test_publish("other", test_box(1));
    rivals_catch_up();
}

/* The second session commits a value, and the first is current again. */
static void change_elsewhere(gem_object *object, int64_t value)
{
    IN(second, gem_abort(), gem_set(object, "value", value), test_commit());
    gem_use(first);
}

MISUSE(commit, gem_commit())
MISUSE(nest, gem_begin_nested())
MISUSE(carry_on, gem_continue())
MISUSE(check, gem_check_conflicts())
MISUSE(read_value_slot, value_of(data))
MISUSE(write_value_slot, gem_set(data, "value", 0))

START_TEST(manual_mode_keeps_a_view_outside_and_commits_only_inside)
{
    set_up();
    ck_assert_int_eq(gem_get_mode(), GEM_AUTOMATIC);
    ck_assert_int_eq(gem_transaction_level(), 1);
    gem_set(box, "value", 5);
    gem_set_mode(GEM_MANUAL);
    ck_assert_int_eq(gem_transaction_level(), 0);
    change_elsewhere(box, 2);
    ck_assert_int_eq(value_of(box), 1);
    test_raises(commit, NULL, GEM_USAGE_ERROR, "outside a transaction");
    test_raises(nest, NULL, GEM_USAGE_ERROR, "outside a transaction");
    test_raises(carry_on, NULL, GEM_USAGE_ERROR, "outside a transaction");

    gem_begin();
    ck_assert_int_eq(gem_transaction_level(), 1);
    gem_set(box, "value", value_of(box) + 1);
    test_commit();
    ck_assert_int_eq(gem_transaction_level(), 0);
    IN(second, gem_abort());
    ck_assert_int_eq(value_of(box), 3);
}

START_TEST(transactionless_mode_sees_each_commit_at_once)
{
    set_up();
    gem_set_option(GEM_OPTION_SHARED_MEMORY, _i);
    gem_set_mode(GEM_TRANSACTIONLESS);
    ck_assert_int_eq(gem_transaction_level(), -1);
    change_elsewhere(box, 2);
    ck_assert_int_eq(value_of(box), 2);
    gem_begin();
    change_elsewhere(box, 3);
    ck_assert_int_eq(value_of(box), 2);
    gem_abort();
    ck_assert_int_eq(gem_transaction_level(), -1);
    change_elsewhere(box, 4);
    ck_assert_int_eq(value_of(box), 4);
}

START_TEST(begin_drops_writes_made_outside_and_keeps_new_objects)
{
    set_up();
    gem_set_mode((gem_mode)_i);
    gem_object *queue = gem_new_queue();
    gem_object *made = test_box(7);
    gem_add(queue, "kept");
    gem_set(made, "queue", queue);
    gem_set(box, "value", 9);
    gem_set(gem_root(), "early", made);
    ck_assert_int_eq(value_of(box), 9);

    gem_begin();
    ck_assert_int_eq(value_of(box), 1);
    ck_assert(!gem_has(gem_root(), "early"));
    test_publish("made", made);
    IN(second, gem_abort());
    ck_assert_int_eq(gem_size(gem_root()), 3);
    ck_assert_int_eq(value_of(made), 7);
    ck_assert_str_eq(values_of(gem_scan(gem_get_object(made, "queue"))), "kept");
}

START_TEST(sixteen_levels_commit_and_abort_one_by_one_or_all_at_once)
{
    set_up();
    for (int level = 2; level <= GEM_LEVEL_LIMIT; level++) {
        gem_begin_nested();
        gem_set(box, "value", level);
    }
    test_raises(nest, NULL, GEM_LIMIT_ERROR, "16 levels");
    ck_assert_int_eq(gem_transaction_level(), 16);
    gem_abort();
    ck_assert_int_eq(value_of(box), 15);
    test_commit();
    ck_assert_int_eq(gem_transaction_level(), 14);
    ck_assert_int_eq(value_of(box), 15);
    gem_abort();
    ck_assert_int_eq(value_of(box), 13);
    IN(second, gem_abort());
    ck_assert_int_eq(value_of(box), 1);

    IN(first, ck_assert(gem_commit_all()));
    ck_assert_int_eq(gem_transaction_level(), 1);
    gem_set(box, "value", 0);
    gem_begin_nested();
    gem_set(other, "value", 0);
    gem_abort_all();
    ck_assert_int_eq(gem_transaction_level(), 1);
    ck_assert_int_eq(value_of(box), 13);
    ck_assert_int_eq(value_of(other), 1);
}

START_TEST(an_aborted_level_takes_its_objects_and_its_conflicts_with_it)
{
    set_up();
    gem_set(other, "value", 2);
    gem_begin_nested();
    gem_object *made = test_box(0);
    gem_set(box, "value", made);
    change_elsewhere(box, 2);
    gem_abort();
    test_raises(read_value_slot, made, GEM_DEAD_OBJECT, "no object");
    ck_assert_int_eq(value_of(box), 1);
    test_commit();
}

START_TEST(continuing_moves_the_view_and_keeps_the_writes)
{
    set_up();
    gem_set_option(GEM_OPTION_SHARED_MEMORY, _i);
    gem_abort();
    gem_set(box, "value", 5);
    change_elsewhere(other, 2);
    ck_assert(gem_continue());
    ck_assert_int_eq(value_of(box), 5);
    gem_set(other, "value", value_of(other) + 1);
    test_commit();
    ck_assert_int_eq(value_of(other), 3);

    /* The new view must not hide a change that the writes were made without. */
    gem_set(box, "value", 6);
    change_elsewhere(box, 7);
    ck_assert(!gem_continue());
    ck_assert(!gem_continue());
    ck_assert_int_eq(value_of(box), 6);
    test_raises(write_value_slot, other, GEM_USAGE_ERROR, "refused");
    ASSERT_REFUSED("Write-Write Box");
    ck_assert_int_eq(value_of(box), 7);
}

START_TEST(continuing_may_succeed_later_once_a_lock_has_gone)
{
    set_up();
    IN(second, ck_assert_int_eq(gem_lock(box, GEM_WRITE_LOCK), GEM_GRANTED));
    IN(first, gem_set(box, "value", 5));
    ck_assert(!gem_continue());
    ck_assert_str_eq(conflicts_text(), "Write-WriteLock Box");
    IN(second, gem_unlock(box));
    IN(first, ck_assert(gem_continue()));
    test_commit();
}

START_TEST(the_dictionary_names_each_kind_of_conflict_before_and_after_the_commit)
{
    set_up();
    gem_object *read = test_publish("read", gem_new_object("Read"));
    gem_object *shared = test_publish("shared", gem_new_object("Shared"));
    gem_object *owned = test_publish("owned", gem_new_object("Owned"));
    gem_object *dict = test_publish("dict", gem_new_dict());
    gem_object *indexed = test_publish("indexed", gem_new_bag());
    rivals_catch_up();

    gem_set(box, "value", 1);
    gem_read_strongly(read);
    gem_touch(shared);
    gem_touch(owned);
    gem_set(dict, "key", 1);
    gem_set(dict, "mine", 1);
    gem_add(indexed, 1);
    ck_assert_uint_eq(gem_check_conflicts(), 0);
    IN(second, gem_set(box, "value", 1), gem_touch(read), gem_set(dict, "key", 1));
    gem_new_index(indexed, "by value", "value");
    test_commit();
    gem_lock(shared, GEM_READ_LOCK);
    gem_lock(owned, GEM_WRITE_LOCK);

    const char *expected = "Write-Write Box, Read-Write Read, Write-ReadLock Shared, Write-WriteLock Owned, "
                           "Rc-Write-Write Dict[key], Write-Dependency Bag";
    IN(first, ck_assert_uint_eq(gem_check_conflicts(), 6));
    ck_assert_str_eq(conflicts_text(), expected);
    ck_assert_ptr_eq(gem_conflict_object_at(0), box);
    gem_set(other, "value", 2);
    ck_assert(!gem_commit());
    ck_assert_int_eq(gem_commit_result(), GEM_RESULT_FAILURE);
    ASSERT_REFUSED(expected);
    ck_assert_uint_eq(gem_conflict_count(), 0);
}

START_TEST(the_result_tells_how_the_last_commit_went)
{
    set_up();
    gem_abort();
    ck_assert_int_eq(gem_commit_result(), GEM_RESULT_NONE);
    test_box(0);
    test_commit();
    ck_assert_int_eq(gem_commit_result(), GEM_RESULT_READ_ONLY);
    IN(second, gem_set(gem_root(), "key", 2));
    IN(third, gem_new_index(gem_root(), "by value", "value"));
    IN(first, gem_set(gem_root(), "key", 1), test_commit());
    ck_assert_int_eq(gem_commit_result(), GEM_RESULT_SUCCESS);
    IN(second, ck_assert(!gem_commit()));
    ck_assert_int_eq(gem_commit_result(), GEM_RESULT_RC_FAILURE);
    IN(third, ck_assert(!gem_commit()));
    ck_assert_int_eq(gem_commit_result(), GEM_RESULT_DEPENDENCY_FAILURE);
}

static bool stamp_and_forbid_debt(void *calls)
{
    gem_set(other, "value", ++*(int *)calls);
    return value_of(box) >= 0;
}

START_TEST(a_hook_may_write_and_its_veto_leaves_the_transaction_open)
{
    int calls = 0;

    set_up();
    gem_add_commit_hook(stamp_and_forbid_debt, &calls);
    test_commit();
    gem_begin_nested();
    gem_set(box, "value", -1);
    test_commit();
    ck_assert_int_eq(calls, 0);
    ck_assert(!gem_commit());
    ck_assert_int_eq(gem_commit_result(), GEM_RESULT_VETOED);
    gem_set(box, "value", 0);
    test_commit();

    gem_remove_commit_hook(stamp_and_forbid_debt, &calls);
    gem_set(box, "value", -2);
    test_commit();
    IN(second, gem_abort());
    ck_assert_int_eq(value_of(box), -2);
    ck_assert_int_eq(value_of(other), 2);
}

static bool run_misuse(void *misuse)
{
    ((const struct test_misuse *)misuse)->body(first);
    return true;
}

MISUSE(abort_it, gem_abort())
MISUSE(log_out, gem_logout(data))
MISUSE(add_hook, gem_add_commit_hook(run_misuse, NULL))
MISUSE(dispatch, gem_dispatch_events(0))

START_TEST(a_hook_cannot_end_what_it_is_part_of)
{
    static struct test_misuse misuses[] = {{commit, GEM_USAGE_ERROR, "in a before-commit hook"},
                                           {abort_it, GEM_USAGE_ERROR, "in a before-commit hook"},
                                           {log_out, GEM_USAGE_ERROR, "cannot be logged out"},
                                           {add_hook, GEM_USAGE_ERROR, "cannot add or remove"},
                                           {dispatch, GEM_USAGE_ERROR, "a hook"}};

    set_up();
    gem_set(box, "value", 2);
    for (size_t i = 0; i < sizeof misuses / sizeof misuses[0]; i++) {
        gem_add_commit_hook(run_misuse, &misuses[i]);
        test_raises(commit, NULL, misuses[i].class_name, misuses[i].text);
        gem_remove_commit_hook(run_misuse, &misuses[i]);
    }
    test_commit();
    ck_assert_int_eq(value_of(box), 2);
}

MISUSE(no_such_mode, gem_set_mode((gem_mode)3))
MISUSE(no_such_conflict, gem_conflict_object_at(0))
MISUSE(commit_and_unlock, gem_commit_and_unlock())
MISUSE(late_isolation, gem_set_option(GEM_OPTION_ISOLATION, GEM_SERIALIZABLE))
MISUSE(store_it, gem_set(gem_root(), "theirs", (gem_object *)data))
MISUSE(lock_it, gem_lock(data, GEM_READ_LOCK))
MISUSE(watch_it, gem_watch(data))
MISUSE(step, gem_next(data))

START_TEST(misuse_at_a_nested_level_or_of_anothers_handles_raises)
{
    static const struct test_misuse misuses[] = {{carry_on, GEM_USAGE_ERROR, "nested level"},
                                                 {check, GEM_USAGE_ERROR, "nested level"},
                                                 {commit_and_unlock, GEM_USAGE_ERROR, "nested level"},
                                                 {no_such_mode, GEM_RANGE_ERROR, "no mode 3"},
                                                 {no_such_conflict, GEM_RANGE_ERROR, "0 conflicts"},
                                                 {late_isolation, GEM_USAGE_ERROR, "has read"},
                                                 {read_value_slot, GEM_DEAD_OBJECT, "this session's view"},
                                                 {write_value_slot, GEM_DEAD_OBJECT, "this session's view"},
                                                 {store_it, GEM_DEAD_OBJECT, "this session's view"},
                                                 {lock_it, GEM_DEAD_OBJECT, "this session's view"},
                                                 {watch_it, GEM_DEAD_OBJECT, "this session's view"}};

    set_up();
    gem_use(second);
    gem_object *uncommitted = test_box(0);
    gem_cursor *cursor = gem_scan(gem_root());
    IN(first, gem_begin_nested(), gem_set(box, "value", 2));
    ASSERT_MISUSES(misuses, uncommitted);
    test_raises(step, cursor, GEM_USAGE_ERROR, "another session");
    ck_assert_int_eq(gem_transaction_level(), 2);
    ck_assert(gem_commit_all());
    ck_assert_int_eq(value_of(box), 2);
}

START_TEST(too_many_writes_for_one_commit_are_an_error_that_loses_nothing)
{
    uint8_t subkey[sizeof(uint64_t)];

    set_up();
    gem_set(box, "value", 2);
    /* Through the public functions, so many writes would take several times as long. */
    for (uint64_t i = 0; i < COMMIT_WRITE_LIMIT; i++) {
        store_u64(subkey, i);
        records_delete(transaction_of(first), (struct key){gem_id(other), subkey, sizeof subkey});
    }
    gem_set_option(GEM_OPTION_SPACE_SIZE, INT64_MAX);
    test_raises(commit, NULL, GEM_LIMIT_ERROR, "write 4000000 records");
    ck_assert_int_eq(value_of(box), 2);
    gem_abort();
    ck_assert_int_eq(value_of(box), 1);
    test_publish("after", test_box(0));
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("concurrency/transactions");
    TCase *tests = test_case(suite, "transactions");

    tcase_add_test(tests, manual_mode_keeps_a_view_outside_and_commits_only_inside);
    tcase_add_loop_test(tests, transactionless_mode_sees_each_commit_at_once, 0, 2);
    tcase_add_loop_test(tests, begin_drops_writes_made_outside_and_keeps_new_objects, GEM_MANUAL,
                        GEM_TRANSACTIONLESS + 1);
    tcase_add_test(tests, sixteen_levels_commit_and_abort_one_by_one_or_all_at_once);
    tcase_add_test(tests, an_aborted_level_takes_its_objects_and_its_conflicts_with_it);
    tcase_add_loop_test(tests, continuing_moves_the_view_and_keeps_the_writes, 0, 2);
    tcase_add_test(tests, continuing_may_succeed_later_once_a_lock_has_gone);
    tcase_add_test(tests, the_dictionary_names_each_kind_of_conflict_before_and_after_the_commit);
    tcase_add_test(tests, the_result_tells_how_the_last_commit_went);
    tcase_add_test(tests, a_hook_may_write_and_its_veto_leaves_the_transaction_open);
    tcase_add_test(tests, a_hook_cannot_end_what_it_is_part_of);
    tcase_add_test(tests, misuse_at_a_nested_level_or_of_anothers_handles_raises);

    /* Under sanitizers on a busy machine, this may need more than the usual minute. */
    TCase *large = test_case(suite, "large");
    tcase_set_timeout(large, 300);
    tcase_add_test(large, too_many_writes_for_one_commit_are_an_error_that_loses_nothing);
    return suite;
}

/*
 * The anomalies that the Hermitage suite names, on a dict of the rows 1: 10 and 2: 20. Each test runs under
 * both isolations.
 */
#include "tests/concurrency/rivals.h"

static gem_object *table;

static void set_up(int isolation)
{
    rivals_login((gem_isolation)isolation);
    table = gem_new_dict();
    gem_set(table, 1, test_box(10));
    gem_set(table, 2, test_box(20));
    gem_set(gem_root(), "table", table);
    rivals_catch_up();
}

static int64_t row(int key)
{
    return value_of(gem_get_object(table, key));
}

static void update(int key, int64_t value)
{
    gem_set(gem_get_object(table, key), "value", value);
}

static int multiples_of(int divisor)
{
    int count = 0;

    for (gem_cursor *each = gem_scan(table); gem_next(each);)
        count += value_of(gem_as_object(gem_cursor_value(each))) % divisor == 0;
    return count;
}

static void assert_rows(int64_t one, int64_t two)
{
    IN(third, gem_abort());
    ck_assert_int_eq(row(1), one);
    ck_assert_int_eq(row(2), two);
}

/* Commits, and checks that only snapshot isolation lets it. */
static void assert_commits_only_under_snapshot(const char *conflicts)
{
    if (gem_get_option(GEM_OPTION_ISOLATION) == GEM_SNAPSHOT)
        test_commit();
    else
        ASSERT_REFUSED(conflicts);
}

START_TEST(g0_writes_do_not_interleave)
{
    set_up(_i);
    IN(first, update(1, 11));
    IN(second, update(1, 12));
    IN(first, update(2, 21), test_commit());
    IN(second, update(2, 22));
    ASSERT_REFUSED("Write-Write Box, Write-Write Box");
    assert_rows(11, 21);
}

START_TEST(g1a_an_aborted_write_is_never_read)
{
    set_up(_i);
    IN(first, update(1, 101));
    assert_rows(10, 20);
    IN(first, gem_abort());
    assert_rows(10, 20);
}

START_TEST(g1b_an_intermediate_write_is_never_read)
{
    set_up(_i);
    IN(first, gem_begin_nested(), update(1, 101), test_commit());
    assert_rows(10, 20);
    IN(first, update(1, 11), test_commit());
    IN(second, ck_assert_int_eq(row(1), 10));
    assert_rows(11, 20);
}

START_TEST(g1c_information_does_not_flow_in_a_circle)
{
    set_up(_i);
    IN(first, update(1, 11));
    IN(second, update(2, 22));
    IN(first, ck_assert_int_eq(row(2), 20));
    IN(second, ck_assert_int_eq(row(1), 10));
    IN(first, test_commit());
    IN(second, assert_commits_only_under_snapshot("Read-Write Box"));
}

START_TEST(otv_a_transaction_that_was_seen_does_not_vanish)
{
    set_up(_i);
    IN(first, update(1, 11), update(2, 19), test_commit());
    IN(third, gem_abort());
    ck_assert_int_eq(row(1), 11);
    IN(second, gem_abort(), update(1, 12), update(2, 18), test_commit());
    IN(third, ck_assert_int_eq(row(2), 19));
    ck_assert_int_eq(row(1), 11);
    test_commit();
}

START_TEST(pmp_a_predicate_finds_the_same_rows_each_time)
{
    set_up(_i);
    IN(first, ck_assert_int_eq(multiples_of(30), 0));
    IN(second, gem_set(table, 3, test_box(30)), test_commit());
    IN(first, ck_assert_int_eq(multiples_of(3), 0));
    ck_assert_int_eq(gem_size(table), 2);
    test_commit();
}

START_TEST(pmp_a_write_by_predicate_does_not_hit_a_row_that_has_changed)
{
    set_up(_i);
    IN(first, update(1, row(1) + 10), update(2, row(2) + 10), test_commit());
    gem_use(second);
    for (gem_cursor *each = gem_scan(table); gem_next(each);) {
        gem_object *found = gem_as_object(gem_cursor_value(each));
        if (value_of(found) == 20)
            gem_remove(found, "value");
    }
    ASSERT_REFUSED(_i == GEM_SNAPSHOT ? "Write-Write Box" : "Read-Write Box, Write-Write Box");
    assert_rows(20, 30);
}

START_TEST(p4_an_update_is_not_lost)
{
    set_up(_i);
    IN(first, update(1, row(1) + 1));
    IN(second, update(1, row(1) + 1));
    IN(first, test_commit());
    IN(second, ASSERT_REFUSED("Write-Write Box"));
    update(1, row(1) + 1);
    test_commit();
    assert_rows(12, 20);
}

START_TEST(g_single_reads_are_not_skewed)
{
    set_up(_i);
    IN(first, ck_assert_int_eq(row(1), 10));
    IN(second, update(1, 12), update(2, 18), test_commit());
    IN(first, ck_assert_int_eq(row(2), 20));
    ck_assert_int_eq(multiples_of(3), 0);
    update(2, 0);
    ck_assert(!gem_commit());
    assert_rows(12, 18);
}

START_TEST(g2_item_write_skew_needs_serializable)
{
    set_up(_i);
    IN(first, update(1, row(1) + row(2)));
    IN(second, update(2, row(1) + row(2)));
    IN(first, test_commit());
    IN(second, assert_commits_only_under_snapshot("Read-Write Box"));
    assert_rows(30, _i == GEM_SNAPSHOT ? 30 : 20);
}

START_TEST(g2_skew_over_a_predicate_needs_serializable)
{
    set_up(_i);
    IN(first, ck_assert_int_eq(multiples_of(3), 0));
    IN(second, ck_assert_int_eq(multiples_of(3), 0));
    IN(first, gem_set(table, 3, test_box(30)), test_commit());
    IN(second, gem_set(table, 4, test_box(42)), assert_commits_only_under_snapshot("Read-Write Dict[3]"));
    ck_assert_int_eq(multiples_of(3), _i == GEM_SNAPSHOT ? 2 : 1);
}

START_TEST(g2_with_a_reader_between_needs_serializable)
{
    set_up(_i);
    IN(first, ck_assert_int_eq(row(1) + row(2), 30));
    IN(second, update(2, row(2) + 5), test_commit());
    assert_rows(10, 25);
    test_commit();
    IN(first, update(1, 0), assert_commits_only_under_snapshot("Read-Write Box"));
}

START_TEST(serializable_covers_sizes_missing_keys_empty_queues_and_only_the_range_read)
{
    set_up(_i);
    gem_object *queue = test_publish("queue", gem_new_queue());
    rivals_catch_up();

    IN(second, update(1, gem_size(table)));
    IN(third, update(2, gem_has(table, 5)));
    IN(first, gem_set(table, 5, test_box(0)), test_commit());
    IN(second, assert_commits_only_under_snapshot("Read-Write Dict"));
    IN(third, assert_commits_only_under_snapshot("Read-Write Dict[5]"));

    rivals_catch_up();
    IN(second, update(1, gem_queue_peek(queue).type == GEM_NIL));
    IN(third,
       gem_set(table, 0, keys_of(gem_scan_where(gem_scan_where(gem_scan(table), GEM_FROM, 2), GEM_TO, 5))));
    IN(first, gem_add(queue, 1), gem_set(table, 6, 0), test_commit());
    IN(second, assert_commits_only_under_snapshot("Read-Write Queue"));
    IN(third, test_commit());
}

START_TEST(a_strong_read_prevents_write_skew_under_either_isolation)
{
    set_up(_i);
    IN(second, gem_read_strongly(gem_get_object(table, 1)), update(2, 0));
    IN(third, gem_read_strongly(table));
    IN(first, update(1, 0), gem_set(table, 3, 0), test_commit());
    IN(second, ASSERT_REFUSED("Read-Write Box"));
    IN(third, ck_assert(!gem_commit()));
    ASSERT_CONTAINS(conflicts_text(), "Read-Write Dict");
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("concurrency/anomalies");
    TCase *tests = test_case(suite, "anomalies");
    const TTest *all[] = {g0_writes_do_not_interleave,
                          g1a_an_aborted_write_is_never_read,
                          g1b_an_intermediate_write_is_never_read,
                          g1c_information_does_not_flow_in_a_circle,
                          otv_a_transaction_that_was_seen_does_not_vanish,
                          pmp_a_predicate_finds_the_same_rows_each_time,
                          pmp_a_write_by_predicate_does_not_hit_a_row_that_has_changed,
                          p4_an_update_is_not_lost,
                          g_single_reads_are_not_skewed,
                          g2_item_write_skew_needs_serializable,
                          g2_skew_over_a_predicate_needs_serializable,
                          g2_with_a_reader_between_needs_serializable,
                          serializable_covers_sizes_missing_keys_empty_queues_and_only_the_range_read,
                          a_strong_read_prevents_write_skew_under_either_isolation};

    for (size_t i = 0; i < sizeof all / sizeof all[0]; i++)
        tcase_add_loop_test(tests, all[i], GEM_SNAPSHOT, GEM_SERIALIZABLE + 1);
    return suite;
}

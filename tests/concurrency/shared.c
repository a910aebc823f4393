/* Counters, queues, bags and dicts that many change at once, and cursors over collections that change. */
#include "tests/concurrency/rivals.h"

static gem_object *counter;
static gem_object *queue;
static gem_object *bag;
static gem_object *dict;

static void set_up(gem_isolation isolation)
{
    rivals_login(isolation);
    counter = test_publish("counter", gem_new_counter());
    queue = test_publish("queue", gem_new_queue());
    bag = test_publish("bag", gem_new_bag());
    dict = test_publish("dict", gem_new_dict());
    rivals_catch_up();
}

enum {
    PROCESSES = 8,
    ROUNDS = 60,
    TOTAL = PROCESSES * ROUNDS
};

/* Half of the producers are serializable. Each commit must succeed first time. */
static void produce(int number)
{
    test_login(number % 2 == 0 ? GEM_SNAPSHOT : GEM_SERIALIZABLE);
    for (int i = 0; i < ROUNDS; i++) {
        gem_counter_add(counter, 3);
        ck_assert(gem_counter_take(counter, 1, 0));
        gem_add(queue, number * ROUNDS + i);
        gem_add(bag, "all");
        gem_add(bag, "all");
        ck_assert(gem_remove(bag, "all"));
        gem_add(bag, number);
        gem_set(dict, number * ROUNDS + i, i);
        test_commit();
    }
}

/* Takes what has come, which must be in each producer's order. Returns how many have been taken in all. */
static int consume(int *taken)
{
    int total = 0;

    for (gem_value next; (next = gem_queue_take(queue)).type != GEM_NIL;)
        ck_assert_int_eq(next.integer % ROUNDS, taken[next.integer / ROUNDS]++);
    test_commit();
    for (int i = 0; i < PROCESSES; i++)
        total += taken[i];
    return total;
}

START_TEST(eight_processes_never_conflict_and_the_totals_are_exact)
{
    pid_t children[PROCESSES];
    int taken[PROCESSES] = {0};

    set_up(GEM_SNAPSHOT);
    for (int i = 0; i < PROCESSES; i++)
        children[i] = test_fork(produce, i);
    WAIT_UNTIL(consume(taken) == TOTAL);
    for (int i = 0; i < PROCESSES; i++)
        test_join(children[i]);

    IN(second, gem_abort());
    ck_assert_int_eq(gem_counter_value(counter), TOTAL + TOTAL);
    ck_assert_int_eq(gem_size(queue), 0);
    ck_assert_int_eq(gem_size(bag), TOTAL + TOTAL);
    ck_assert_int_eq(gem_bag_count(bag, "all"), TOTAL);
    ck_assert_int_eq(gem_size(dict), TOTAL);
    for (int i = 0; i < TOTAL; i++) {
        ck_assert_int_eq(gem_bag_count(bag, i / ROUNDS), ROUNDS);
        ck_assert_int_eq(gem_get_int(dict, i), i % ROUNDS);
    }
}

START_TEST(a_counters_floor_holds_at_commit)
{
    set_up((gem_isolation)_i);
    gem_counter_add(counter, 10);
    rivals_catch_up();
    ck_assert(!gem_counter_take(counter, 9, 2));
    IN(first, ck_assert(gem_counter_take(counter, 4, 0)));
    IN(second, ck_assert(gem_counter_take(counter, 6, 0)));
    IN(third, ck_assert(gem_counter_take(counter, 1, 0)));
    IN(first, test_commit());
    IN(second, test_commit());
    IN(third, ASSERT_REFUSED("Rc-Write-Write Counter"));
    ck_assert_int_eq(gem_counter_value(counter), 0);
}

START_TEST(adds_that_overflow_only_together_conflict)
{
    set_up(GEM_SNAPSHOT);
    IN(second, gem_counter_add(counter, 1));
    IN(first, gem_counter_add(counter, INT64_MAX), test_commit());
    IN(second, ASSERT_REFUSED("Rc-Write-Write Counter"));
    ck_assert_int_eq(gem_counter_value(counter), INT64_MAX);
}

START_TEST(a_queue_is_in_commit_order_and_two_cannot_take_one_element)
{
    set_up((gem_isolation)_i);
    IN(second, gem_add(queue, "c"));
    IN(first, gem_add(queue, "a"), gem_add(queue, "b"), test_commit());
    IN(second, test_commit());
    rivals_catch_up();
    ck_assert_str_eq(values_of(gem_scan(queue)), "a b c");
    gem_abort();

    IN(first, ck_assert_str_eq(gem_queue_take(queue).string, "a"));
    IN(second, ck_assert_str_eq(gem_queue_take(queue).string, "a"));
    IN(third, gem_add(queue, "d"), test_commit());
    IN(first, test_commit());
    IN(second, ASSERT_REFUSED("Rc-Write-Write Queue"));
    ck_assert_str_eq(values_of(gem_scan_reverse(gem_scan(queue))), "d c b");
    ck_assert_int_eq(gem_size(queue), 3);
}

START_TEST(a_bags_removals_cannot_exceed_its_occurrences)
{
    set_up((gem_isolation)_i);
    gem_add(bag, "x");
    gem_add(bag, "x");
    rivals_catch_up();
    IN(third, ck_assert(gem_remove(bag, "x")));
    IN(second, ck_assert(gem_remove(bag, "x")));
    IN(first, ck_assert(gem_remove(bag, "x")), test_commit());
    IN(second, test_commit());
    IN(third, ASSERT_REFUSED("Rc-Write-Write Bag[x]"));
    ck_assert_int_eq(gem_size(bag), 0);
}

START_TEST(an_element_removed_once_too_often_is_absent_after_continuing)
{
    set_up(GEM_SNAPSHOT);
    gem_add(bag, "x");
    rivals_catch_up();
    IN(second, gem_remove(bag, "x"));
    IN(first, gem_remove(bag, "x"), test_commit());
    IN(second, ck_assert(!gem_continue()));
    ck_assert(!gem_has(bag, "x"));
    ck_assert_int_eq(gem_bag_count(bag, "x"), 0);
    ck_assert_str_eq(values_of(gem_scan(bag)), "");
    ck_assert_int_eq(gem_size(bag), 0);

    IN(first, gem_add(bag, "x"), test_commit());
    IN(second, ck_assert(gem_continue()), test_commit());
    ck_assert(!gem_has(bag, "x"));
}

START_TEST(queues_and_bags_may_be_emptied_under_their_cursors)
{
    int steps = 0;

    set_up(GEM_SNAPSHOT);
    for (int i = 0; i < 30; i++) {
        gem_add(queue, i);
        gem_add(bag, i / 3);
        if (i == 15)
            test_commit();
    }
    for (gem_cursor *each = gem_scan(queue); gem_next(each); steps++)
        ck_assert(gem_equal(gem_queue_take(queue), gem_cursor_value(each)));
    for (gem_cursor *each = gem_scan(bag); gem_next(each); steps++)
        ck_assert(gem_remove(bag, gem_cursor_value(each)));
    test_commit();
    ck_assert_int_eq(steps, 60);
    ck_assert_int_eq(gem_size(queue) + gem_size(bag), 0);
}

START_TEST(a_cursor_holds_its_key_and_value_whatever_changes)
{
    set_up(GEM_SNAPSHOT);
    gem_object *object = gem_new_object("Pair");
    gem_set(gem_root(), "object", object);
    gem_object *both[] = {dict, object};

    for (int i = 0; i < 2; i++) {
        gem_set(both[i], "key one", "value one");
        gem_set(both[i], "key two", "value two");
        test_commit();

        gem_cursor *earlier = gem_scan(gem_root());
        gem_cursor *each = gem_scan(both[i]);
        ck_assert(gem_next(earlier) && gem_next(each));
        const char *key = gem_cursor_key(each).string;
        gem_set(both[i], key, "another value");
        gem_remove(both[i], key);
        gem_set(both[i], "key two", "changed");
        ck_assert(gem_next(earlier));
        gem_set(gem_root(), "filler", "overwritten?");
        ck_assert_str_eq(key, "key one");
        test_commit();
        ck_assert_str_eq(gem_cursor_key(each).string, "key one");
        ck_assert_str_eq(gem_cursor_value(each).string, "value one");
        ck_assert_str_eq(values_of(each), "changed");
    }
}

MISUSE(count_a_queue, gem_counter_add(queue, 1))
MISUSE(take_from_a_bag, gem_queue_take(bag))
MISUSE(occurrences_in_a_dict, gem_bag_count(dict, 1))
MISUSE(add_to_a_counter, gem_add(counter, 1))
MISUSE(scan_a_counter, gem_scan(counter))
MISUSE(size_of_a_counter, gem_size(counter))
MISUSE(set_in_a_bag, gem_set(bag, 1, 1))
MISUSE(get_from_a_queue, gem_get(queue, 0))
MISUSE(remove_from_a_queue, gem_remove(queue, 0))
MISUSE(bound_a_bag, gem_scan_where(gem_scan(bag), GEM_FROM, 1))
MISUSE(queue_nil, gem_add(queue, NULL))
MISUSE(bag_nan, gem_add(bag, __builtin_nan("")))
MISUSE(bag_too_much, gem_add(bag, test_format("%*s", GEM_KEY_LIMIT + 1, "")))
MISUSE(take_less_than_nothing, gem_counter_take(counter, -1, 0))
MISUSE(overflow, gem_counter_add(counter, INT64_MAX))

START_TEST(the_wrong_kind_or_value_raises_and_changes_nothing)
{
    static const struct test_misuse misuses[] = {
        {count_a_queue, GEM_TYPE_ERROR, "gem_counter_add does not apply to a queue"},
        {take_from_a_bag, GEM_TYPE_ERROR, "gem_queue_take does not apply to a bag"},
        {occurrences_in_a_dict, GEM_TYPE_ERROR, "a dict"},
        {add_to_a_counter, GEM_TYPE_ERROR, "a counter"},
        {scan_a_counter, GEM_TYPE_ERROR, "a counter"},
        {size_of_a_counter, GEM_TYPE_ERROR, "a counter"},
        {set_in_a_bag, GEM_TYPE_ERROR, "a bag"},
        {get_from_a_queue, GEM_TYPE_ERROR, "a queue"},
        {remove_from_a_queue, GEM_TYPE_ERROR, "a queue"},
        {bound_a_bag, GEM_TYPE_ERROR, "no keys"},
        {queue_nil, GEM_TYPE_ERROR, "nil"},
        {bag_nan, GEM_RANGE_ERROR, "NaN"},
        {bag_too_much, GEM_LIMIT_ERROR, "1024 bytes"},
        {take_less_than_nothing, GEM_RANGE_ERROR, "negative"},
        {overflow, GEM_RANGE_ERROR, "overflow"}};

    set_up(GEM_SNAPSHOT);
    gem_counter_add(counter, 1);
    test_commit();
    ASSERT_MISUSES(misuses, NULL);
    test_commit();
    ck_assert_int_eq(gem_commit_result(), GEM_RESULT_READ_ONLY);
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("concurrency/shared");
    TCase *tests = test_case(suite, "shared");

    tcase_add_test(tests, eight_processes_never_conflict_and_the_totals_are_exact);
    tcase_add_loop_test(tests, a_counters_floor_holds_at_commit, 0, 2);
    tcase_add_test(tests, adds_that_overflow_only_together_conflict);
    tcase_add_loop_test(tests, a_queue_is_in_commit_order_and_two_cannot_take_one_element, 0, 2);
    tcase_add_loop_test(tests, a_bags_removals_cannot_exceed_its_occurrences, 0, 2);
    tcase_add_test(tests, an_element_removed_once_too_often_is_absent_after_continuing);
    tcase_add_test(tests, queues_and_bags_may_be_emptied_under_their_cursors);
    tcase_add_test(tests, a_cursor_holds_its_key_and_value_whatever_changes);
    tcase_add_test(tests, the_wrong_kind_or_value_raises_and_changes_nothing);
    return suite;
}

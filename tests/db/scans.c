/* Long scans, which read ahead: what they see of changes made meanwhile, and what their commits assert. */
#include "tests/support/objects.h"
#include "tests/support/suite.h"

enum {
    COUNT = 1500,
    ABSENT = -1
};

/* The keys are even, so that there is room between them. */
static gem_object *publish_numbers(void)
{
    gem_object *dict = gem_new_dict();

    for (int i = 0; i < COUNT; i += 2)
        gem_set(dict, i, i);
    return test_publish("numbers", dict);
}

static gem_cursor *scan_in_direction(gem_object *dict, bool reverse)
{
    return reverse ? gem_scan_reverse(gem_scan(dict)) : gem_scan(dict);
}

static void change_near(gem_object *dict, int64_t *model, int near, uint64_t *seed)
{
    int key = near + (int)test_random(seed, 81) - 40;
    int64_t value = test_random(seed, 3) == 0 ? ABSENT : (int64_t)test_random(seed, 1000000);

    if (key < 0 || key >= COUNT)
        return;
    model[key] = value;
    if (value == ABSENT)
        gem_remove(dict, key);
    else
        gem_set(dict, key, value);
}

START_TEST(each_step_sees_what_was_written_undone_and_committed_since_the_last)
{
    gem_session *other = test_login(GEM_SNAPSHOT);
    gem_object *dict = publish_numbers();
    gem_session *scanner = test_login(GEM_SNAPSHOT);
    int step = _i % 2 == 0 ? 1 : -1;
    uint64_t seed = (uint64_t)_i;
    int64_t model[COUNT];
    int64_t undone[COUNT];

    for (int i = 0; i < COUNT; i++)
        model[i] = i % 2 == 0 ? i : ABSENT;

    gem_cursor *each = scan_in_direction(dict, step < 0);
    for (int at = step > 0 ? 0 : COUNT - 1; at >= 0 && at < COUNT; at += step) {
        if (model[at] == ABSENT)
            continue;
        ck_assert(gem_next(each));
        ck_assert_int_eq(gem_cursor_key(each).integer, at);
        ck_assert_int_eq(gem_cursor_value(each).integer, model[at]);

        uint32_t choice = test_random(&seed, 40);
        if (choice < 2) {
            change_near(dict, model, at, &seed);
        } else if (choice == 2) {
            gem_begin_nested();
            change_near(dict, undone, at, &seed);
            gem_abort();
        } else if (choice == 3) {
            test_commit();
            gem_use(other);
            gem_abort();
            change_near(dict, model, at, &seed);
            test_commit();
            gem_use(scanner);
            gem_cursor_key(each); /* a cursor lasts through a commit only if the transaction used it */
            test_commit();
        }
    }
    ck_assert(!gem_next(each));
}
END_TEST

/* Whether a transaction that took some steps and wrote elsewhere commits, after another has set that key. */
static bool commits_beside_a_write(gem_session *scanner, gem_session *writer, gem_object *dict, bool reverse,
                                   int key)
{
    gem_use(scanner);
    gem_abort();

    gem_cursor *each = scan_in_direction(dict, reverse);
    for (int steps = 0; steps < 10; steps++)
        ck_assert(gem_next(each));
    gem_set(gem_root(), "scanned", key);
    gem_use(writer);
    gem_abort();
    gem_set(dict, key, -key);
    test_commit();
    gem_use(scanner);
    return gem_commit();
}

START_TEST(a_scan_conflicts_with_what_it_passed_and_not_with_what_it_read_ahead)
{
    gem_session *writer = test_login(GEM_SNAPSHOT);
    gem_object *dict = publish_numbers();
    gem_session *scanner = test_login(GEM_SERIALIZABLE);
    bool reverse = _i == 1;
    int last = reverse ? COUNT - 20 : 18;
    int step = reverse ? -1 : 1;

    ck_assert(commits_beside_a_write(scanner, writer, dict, reverse, last + 2 * step));
    ck_assert(commits_beside_a_write(scanner, writer, dict, reverse, last + step));
    ck_assert(!commits_beside_a_write(scanner, writer, dict, reverse, last));
    ck_assert(!commits_beside_a_write(scanner, writer, dict, reverse, last - 5 * step));
}
END_TEST

START_TEST(a_commit_asserts_each_of_many_objects_that_it_read_and_none_between_them)
{
    static const int written[] = {0, 1, 44, 45, 600, 601, 8 * COUNT - 2, 8 * COUNT - 1};
    gem_session *writer = test_login(GEM_SNAPSHOT);
    gem_object *boxes[8 * COUNT];
    gem_object *all = gem_new_array();

    for (int i = 0; i < 8 * COUNT; i++)
        gem_add(all, boxes[i] = test_box(i));
    test_publish("boxes", all);

    gem_session *reader = test_login(GEM_SERIALIZABLE);
    for (size_t round = 0; round < sizeof written / sizeof written[0]; round++) {
        gem_abort();
        for (int i = 0; i < 8 * COUNT; i += 2)
            ck_assert(gem_has(boxes[i], "value"));
        gem_set(gem_root(), "read", round);
        gem_use(writer);
        gem_set(boxes[written[round]], "value", -1);
        test_commit();
        gem_use(reader);
        ck_assert_int_eq(gem_commit(), written[round] % 2 == 1);
    }
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("db/scans");
    TCase *tests = test_case(suite, "scans");

    tcase_add_loop_test(tests, each_step_sees_what_was_written_undone_and_committed_since_the_last, 0, 4);
    tcase_add_loop_test(tests, a_scan_conflicts_with_what_it_passed_and_not_with_what_it_read_ahead, 0, 2);
    tcase_add_test(tests, a_commit_asserts_each_of_many_objects_that_it_read_and_none_between_them);
    return suite;
}

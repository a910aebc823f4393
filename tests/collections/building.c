/* Indexes of plain collections: their kinds of path, and building them in steps. */
#include "db/objects/builds.h"
#include "db/objects/reorder.h"
#include "tests/collections/blog.h"

enum {
    ROWS = BUILD_AT_ONCE + 500
};

static gem_object *rows;

static void set_up(int count)
{
    rivals_login(GEM_SNAPSHOT);
    rows = gem_new_dict();
    for (int i = 0; i < count; i++)
        gem_set(rows, i, test_box(i));
    gem_set(gem_root(), "rows", rows);
    rivals_catch_up();
}

static gem_object *row(int key)
{
    return gem_get_object(rows, key);
}

static char *keys_where(gem_object *index, gem_bound bound, gem_value value)
{
    return keys_of(gem_scan_where(gem_scan(index), bound, value));
}

START_TEST(a_path_may_descend_and_be_blind_to_case)
{
    static const char *const names[] = {"bob", "Straße", "ann", "STRASSE", "Bo"};

    set_up(5);
    for (int i = 0; i < 5; i++)
        gem_set(row(i), "name", names[i]);

    gem_object *index = gem_new_index(rows, "by name", "name DESC nocase, value desc");
    ck_assert_str_eq(keys_of(gem_scan(index)), "3 1 0 4 2");
    ck_assert_str_eq(keys_where(index, GEM_EQUAL, gem_string("strasse")), "3 1");
    ck_assert_str_eq(keys_where(index, GEM_PREFIX, gem_string("BO")), "0 4");
    ck_assert_str_eq(keys_where(index, GEM_FROM, gem_string("BOB")), "3 1 0");
    ck_assert_str_eq(keys_where(index, GEM_BEFORE, gem_string("BOB")), "4 2");
    ck_assert_str_eq(
        keys_of(gem_scan_where(gem_scan_where(gem_scan(index), GEM_EQUAL, "strasse"), GEM_AFTER, 1)), "3");
    ck_assert_ptr_eq(gem_get_object(index, "ANN"), row(2));
}

MISUSE(no_list, gem_set(row(0), "tags", "a"))

START_TEST(a_path_may_go_into_a_list)
{
    set_up(3);
    gem_set(row(0), "tags", words("a b a"));
    gem_set(row(1), "tags", words("b"));

    gem_object *index = gem_new_index(rows, "by tag", "tags[], value desc");
    ck_assert_str_eq(keys_of(gem_scan(index)), "2 0 1 0");
    gem_pop(gem_get_object(row(0), "tags"));
    gem_add(gem_get_object(row(1), "tags"), "a");
    ck_assert_str_eq(keys_where(index, GEM_EQUAL, gem_string("a")), "1 0");
    test_raises(no_list, NULL, GEM_TYPE_ERROR, "needs a list in tags");
    rivals_catch_up();

    IN(first, gem_add(gem_get_object(row(1), "tags"), "z"));
    IN(second, gem_remove(rows, 1));
    IN(_i == 0 ? first : second, test_commit());
    IN(_i == 0 ? second : first, ck_assert(!gem_commit()));
    assert_verifies();
}

START_TEST(an_append_reads_only_the_end_of_its_list)
{
    set_up(1);
    gem_set(row(0), "parts", gem_new_array());

    gem_object *parts = gem_get_object(row(0), "parts");
    gem_object *index = gem_new_index(rows, "by part", "parts[].value", .unique = true);
    for (int i = 0; i < 5; i++)
        gem_add(parts, test_box(i % 3));
    rivals_catch_up();
    IN(second, gem_set(gem_get_object(parts, 0), "other", 1));
    IN(first, gem_add(parts, test_box(1)), gem_add(parts, test_box(9)));
    IN(second, test_commit());
    IN(first, test_commit());
    ck_assert_int_eq(gem_size(index), 4);
    array_move(parts, 0, 6);
    gem_set(gem_get_object(parts, 5), "value", 8);
    ck_assert(gem_has(index, 8) && !gem_has(index, 9));
    test_commit();
    assert_verifies();
}

START_TEST(a_path_may_end_at_a_counter)
{
    set_up(2);
    for (int i = 0; i < 2; i++)
        gem_set(row(i), "likes", gem_new_counter());

    gem_object *index = gem_new_index(rows, "by likes", "likes desc");
    gem_object *likes = gem_get_object(row(1), "likes");
    rivals_catch_up();
    IN(second, gem_counter_add(likes, 1));
    IN(first, gem_counter_add(likes, 5), test_commit());
    ck_assert_str_eq(keys_of(gem_scan(index)), "1 0");
    ck_assert(gem_counter_take(likes, 6, -1));
    ck_assert_str_eq(keys_where(index, GEM_TO, gem_int(0)), "0 1");
    test_commit();
    IN(second, ck_assert(!gem_commit()));
    assert_verifies();
}

static bool is_building(gem_object *index)
{
    return (find_object(transaction_current(), index, READ_UNCHECKED).traits & TRAIT_BUILDING) != 0;
}

/* Leaves it building, as a kill after its first commit would. */
static gem_object *begin_index(bool unique)
{
    gem_object *index = gem_new_index(rows, "by value", "value", .unique = unique);

    transaction_current()->after_commit = NULL;
    rivals_catch_up();
    ck_assert(is_building(index));
    return index;
}

START_TEST(a_large_index_is_built_by_the_commit_that_makes_it_or_by_its_first_use)
{
    set_up(ROWS);

    gem_object *index = gem_new_index(rows, "by value", "value");
    ck_assert(is_building(index));
    ck_assert_uint_lt(gem_space_used(), 100000);
    if (_i == 1)
        ck_assert_ptr_eq(gem_get_object(index, ROWS - 1), row(ROWS - 1));
    test_commit();
    ck_assert(!is_building(index) && gem_size(index) == ROWS);
    assert_verifies();
}

MISUSE(use_index, gem_size(data))

START_TEST(a_build_resumes_after_a_kill_and_is_not_used_until_it_ends)
{
    const char *failure = NULL;

    set_up(ROWS);

    gem_object *index = begin_index(true);
    ck_assert(builds_step(transaction_current(), 100, &failure));
    test_commit();
    assert_verifies();
    gem_set_option(GEM_OPTION_SPACE_SIZE, 200000);
    test_raises(use_index, index, GEM_ERROR, "is still being built");
    test_kill_stone();
    gem_apply_declarations();
    ck_assert(!is_building(index) && gem_size(index) == ROWS);
    assert_verifies();
}

/* Near where the build has come to, since that is where the races are. */
static void change_a_row(uint64_t *seed, int near)
{
    int key = near + (int)test_random(seed, 12) - 3;
    uint32_t choice = test_random(seed, 6);

    if (choice == 0)
        gem_remove(rows, key);
    else if (choice == 1)
        gem_set(rows, key, test_random(seed, 3));
    else if (choice == 2 || gem_get(rows, key).type != GEM_REFERENCE)
        gem_set(rows, key, test_box(test_random(seed, 3)));
    else
        gem_set(row(key), "value", test_random(seed, 3));
}

START_TEST(writers_and_the_build_keep_the_index_right_whatever_races)
{
    uint64_t seed = (uint64_t)_i + 1;
    const char *failure = NULL;
    int position = 0;

    set_up(ROWS);
    if (_i % 2 == 1)
        gem_new_index(rows, "links them all", "other");
    test_commit();
    begin_index(false);
    for (int turn = 0; turn < 1200; turn++) {
        gem_use((gem_session *[]){first, second, third}[test_random(&seed, 3)]);
        if (!commit_has_writes(transaction_current()) && session_current() == first) {
            builds_step(transaction_current(), 3, &failure);
        } else if (!commit_has_writes(transaction_current())) {
            change_a_row(&seed, position);
        } else {
            position += gem_commit() && session_current() == first ? 3 : 0;
            gem_abort();
        }
    }
    ck_assert_int_gt(position, 100);
    IN(first, gem_abort(), gem_apply_declarations());
    ASSERT_CONTAINS(GEMPOOL_OK(test_repository(), "verify"),
                    test_format("%d indexes, and found no damage", 1 + _i % 2));
}

MISUSE(make_unique, gem_new_index(rows, "by value", "value", .unique = true))
MISUSE(finish, gem_apply_declarations())

START_TEST(a_unique_index_names_the_duplicates_that_it_meets)
{
    set_up(ROWS);
    gem_set(row(2400), "value", 7);
    gem_set(rows, "x", test_box(7));
    gem_set(row(9), "value", 8);
    test_raises(make_unique, NULL, GEM_DUPLICATE_KEY, "7 and 2400 and \"x\"");
    test_raises(make_unique, NULL, GEM_DUPLICATE_KEY, "comes again 3 times");
    gem_abort();

    begin_index(true);
    gem_set(row(2400), "value", 7);
    test_commit();
    test_raises(finish, NULL, GEM_USAGE_ERROR, "already has an element with that value, under the key 7");
    ck_assert_ptr_null(gem_index(rows, "by value"));
    assert_verifies();
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("collections/building");
    TCase *tests = test_case(suite, "building");

    tcase_add_test(tests, a_path_may_descend_and_be_blind_to_case);
    tcase_add_loop_test(tests, a_path_may_go_into_a_list, 0, 2);
    tcase_add_test(tests, an_append_reads_only_the_end_of_its_list);
    tcase_add_test(tests, a_path_may_end_at_a_counter);
    tcase_add_loop_test(tests, a_large_index_is_built_by_the_commit_that_makes_it_or_by_its_first_use, 0, 2);
    tcase_add_test(tests, a_build_resumes_after_a_kill_and_is_not_used_until_it_ends);
    tcase_add_loop_test(tests, writers_and_the_build_keep_the_index_right_whatever_races, 0, 4);
    tcase_add_test(tests, a_unique_index_names_the_duplicates_that_it_meets);
    return suite;
}

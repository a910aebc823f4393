/* Indexes: their order, their upkeep, and the races that must be conflicts or must not. */
#include <math.h>

#include "db/transaction/records.h"
#include "tests/concurrency/rivals.h"

static gem_object *staff;
static gem_object *sales;
static gem_object *works;
static gem_object *by_pay;

static gem_object *named(const char *class_name, const char *name)
{
    gem_object *object = gem_new_object(class_name);

    gem_set(object, "name", name);
    return object;
}

static gem_object *employee(const char *name, gem_object *department, int salary)
{
    gem_object *made = named("Employee", name);

    gem_set(made, "department", department);
    gem_set(made, "salary", salary);
    return made;
}

static void hire(const char *name, gem_object *department, int salary)
{
    gem_set(staff, name, employee(name, department, salary));
}

static gem_object *who(const char *name)
{
    return gem_get_object(staff, name);
}

static void set_up(int isolation)
{
    rivals_login((gem_isolation)isolation);
    staff = gem_new_dict();
    sales = named("Department", "Sales");
    works = named("Department", "Works");
    hire("ann", sales, 30);
    hire("bob", sales, 10);
    hire("cy", works, 20);
    by_pay = gem_new_index(staff, "by pay", "department.name, salary");
    gem_set(gem_root(), "staff", staff);
    rivals_catch_up();
}

static gem_cursor *in(const char *department)
{
    return gem_scan_where(gem_scan(by_pay), GEM_EQUAL, department);
}

static gem_cursor *lacking(gem_object *index)
{
    return gem_scan_where(gem_scan(index), GEM_MISSING, NULL);
}

START_TEST(a_compound_key_is_queried_by_equality_and_range_either_way)
{
    set_up(GEM_SNAPSHOT);
    hire("di", sales, 20);
    hire("ed", NULL, 99);
    ck_assert_ptr_eq(gem_index(staff, "by pay"), by_pay);
    ck_assert_int_eq(gem_size(by_pay), 5);
    ck_assert_str_eq(keys_of(gem_scan(by_pay)), "ed bob di ann cy");
    ck_assert_str_eq(keys_of(gem_scan_where(lacking(by_pay), GEM_EQUAL, 99)), "ed");
    ck_assert_str_eq(keys_of(in(NULL)), "");
    ck_assert_str_eq(keys_of(gem_scan_where(gem_scan(by_pay), GEM_FROM, NULL)), "");
    ck_assert(gem_get_object(by_pay, NULL) == NULL && !gem_has(by_pay, NULL));
    ck_assert_str_eq(keys_of(gem_scan_reverse(in("Sales"))), "ann di bob");
    ck_assert_str_eq(keys_of(gem_scan_where(in("Sales"), GEM_EQUAL, 20.0)), "di");
    ck_assert_str_eq(keys_of(gem_scan_where(in("Sales"), GEM_AFTER, 20)), "ann");
    ck_assert_str_eq(keys_of(gem_scan_where(in("Sales"), GEM_TO, 20)), "bob di");
    ck_assert_str_eq(keys_of(gem_scan_where(gem_scan(by_pay), GEM_BEFORE, "Works")), "bob di ann");
    ck_assert_str_eq(keys_of(gem_scan_where(gem_scan(by_pay), GEM_PREFIX, "Wo")), "cy");
    ck_assert_str_eq(keys_of(in("Sale")), "");
    ck_assert_ptr_eq(gem_get_object(by_pay, "Sales"), who("bob"));

    gem_cursor *page = in("Sales");
    ck_assert(gem_next(page) && gem_next(page));
    const char *place = test_format("%s", gem_cursor_place(page));
    test_commit();
    IN(second, gem_abort());
    ck_assert_str_eq(keys_of(gem_scan_resume(in("Sales"), place)), "ann");
    ck_assert_str_eq(keys_of(gem_scan_reverse(gem_scan_resume(in("Sales"), place))), "bob");
}

START_TEST(values_of_every_type_sort_as_documented)
{
    set_up(GEM_SNAPSHOT);
    const gem_value in_order[] = {gem_nil(),
                                  gem_bool(false),
                                  gem_bool(true),
                                  gem_double(-INFINITY),
                                  gem_int(INT64_MIN),
                                  gem_int(INT64_MIN + 1),
                                  gem_double(-1.5),
                                  gem_int(-1),
                                  gem_double(-0.0),
                                  gem_double(0.5),
                                  gem_double(0x1p53),
                                  gem_int((1LL << 53) + 1),
                                  gem_int(INT64_MAX - 1),
                                  gem_int(INT64_MAX),
                                  gem_double(0x1p63),
                                  gem_double(INFINITY),
                                  gem_string(""),
                                  gem_string("a"),
                                  gem_string_sized("a\0", 2),
                                  gem_string("a\1"),
                                  gem_string("\xc3\xa9"),
                                  gem_bytes("", 0),
                                  gem_bytes("\xff", 1),
                                  gem_reference(sales),
                                  gem_reference(works),
                                  gem_double(NAN)};
    int64_t count = sizeof in_order / sizeof in_order[0];
    gem_object *boxes = gem_new_dict();
    gem_object *index = gem_new_index(boxes, "by value", "value", .unique = true);

    for (int64_t i = 0; i < count; i++) {
        gem_set(boxes, -i, test_box(7));
        gem_set(gem_get_object(boxes, -i), "value", in_order[i]);
    }
    gem_cursor *each = gem_scan(index);
    for (int64_t i = 0; i < count; i++) {
        ck_assert(gem_next(each));
        ck_assert_int_eq(gem_cursor_key(each).integer, -i);
        ck_assert_str_eq(
            keys_of(gem_scan_where(gem_scan(index), i > 0 ? GEM_EQUAL : GEM_MISSING, in_order[i])),
            test_format("%lld", (long long)-i));
    }
    ck_assert_str_eq(keys_of(gem_scan_where(gem_scan(index), GEM_EQUAL, 0)), "-8");
}

START_TEST(a_change_anywhere_on_the_path_is_followed)
{
    set_up(GEM_SNAPSHOT);
    gem_object *bob = who("bob");
    gem_set(sales, "name", "Zoo");
    ck_assert_str_eq(keys_of(gem_scan(by_pay)), "cy bob ann");
    gem_set(who("ann"), "department", works);
    gem_remove(staff, "bob");
    gem_set(staff, "cy", employee("cy", works, 40));
    gem_set(staff, "odd", 7);
    rivals_catch_up();

    IN(second, gem_set(bob, "salary", 0), gem_set(sales, "name", "Art"), gem_remove(works, "name"));
    ck_assert_str_eq(keys_of(lacking(by_pay)), "odd ann cy");
    ck_assert_int_eq(gem_size(by_pay), 3);
    gem_abort();
    ck_assert_str_eq(keys_of(in("Works")), "ann cy");
}

START_TEST(a_bags_element_is_indexed_once_while_any_occurrence_is_left)
{
    set_up(GEM_SNAPSHOT);
    gem_object *bag = test_publish("bag", gem_new_bag());
    gem_object *index = gem_new_index(bag, "by salary", "salary", .unique = true);
    gem_add(bag, who("ann"));
    gem_add(bag, who("ann"));
    rivals_catch_up();
    gem_set(who("ann"), "salary", 31);
    ck_assert_int_eq(gem_size(index), 1);
    ck_assert_ptr_eq(gem_get_object(index, 31), who("ann"));
    rivals_catch_up();

    /* Neither removes the last occurrence that it sees, but together they would. */
    IN(second, gem_remove(bag, who("ann")));
    IN(first, gem_remove(bag, who("ann")), test_commit());
    IN(second, ck_assert(!gem_commit()), gem_abort());
    ck_assert(gem_has(index, 31));
    gem_remove(bag, who("ann"));
    ck_assert(!gem_has(index, 31));
    ck_assert_int_eq(gem_size(index), 0);
}

START_TEST(changes_to_different_elements_do_not_conflict)
{
    set_up(_i);
    IN(first, gem_set(who("ann"), "salary", 5), hire("di", sales, 5));
    IN(second, gem_set(who("bob"), "salary", 5), hire("ed", sales, 5));
    IN(third, gem_set(who("cy"), "department", sales));
    IN(first, test_commit());
    IN(second, test_commit());
    IN(third, test_commit());
    ck_assert_str_eq(keys_of(in("Sales")), "ann bob di ed cy");
}

/* Two changes on one view. Whichever commits second is refused, and is right once it has been run again. */
static void race(int round, void (*one)(void), void (*another)(void))
{
    void (*loser)(void) = round < 2 ? another : one;

    IN(first, (round < 2 ? one : another)());
    IN(second, loser());
    IN(first, test_commit());
    IN(second, ck_assert(!gem_commit()));
    ASSERT_CONTAINS(conflicts_text(), "Write-Dependency");
    if (gem_get_option(GEM_OPTION_ISOLATION) == GEM_SNAPSHOT)
        ck_assert_int_eq(gem_commit_result(), GEM_RESULT_DEPENDENCY_FAILURE);
    gem_abort();
    loser();
    test_commit();
    IN(third, gem_abort());
}

static void move_ann(void)
{
    gem_set(who("ann"), "department", works);
}

static void rename_works(void)
{
    gem_set(works, "name", "Art");
}

START_TEST(moving_an_employee_races_with_renaming_the_department)
{
    set_up(_i % 2);
    race(_i, move_ann, rename_works);
    ck_assert_str_eq(keys_of(in("Art")), "cy ann");
    ck_assert_str_eq(keys_of(gem_scan(by_pay)), "cy ann bob");
}

static void name_works_sales(void)
{
    gem_set(works, "name", "Sales");
}

static void rename_sales(void)
{
    gem_set(sales, "name", "Zoo");
}

START_TEST(a_move_that_keeps_an_entry_in_place_races_with_renaming_the_old_department)
{
    set_up(_i % 2);
    name_works_sales();
    rivals_catch_up();
    race(_i, move_ann, rename_sales);
    ck_assert_str_eq(keys_of(in("Sales")), "cy ann");
    ck_assert_str_eq(keys_of(in("Zoo")), "bob");
}

static void change_the_boss_of_sales(void)
{
    gem_set(sales, "boss", named("Boss", "Al"));
}

START_TEST(two_changes_of_a_path_race_even_if_no_entry_moves)
{
    set_up(_i % 2);
    gem_object *boss = named("Boss", "Al");
    gem_set(sales, "boss", boss);
    gem_set(works, "boss", boss);
    gem_drop_index(staff, "by pay");
    gem_object *by_boss = gem_new_index(staff, "by boss", "department.boss.name");
    rivals_catch_up();
    race(_i, move_ann, change_the_boss_of_sales);
    gem_set(boss, "name", "Zoe");
    ck_assert_str_eq(keys_of(gem_scan(by_boss)), "bob ann cy");
}

static void index_salaries(void)
{
    gem_new_index(staff, "by salary", "salary");
}

static void index_names(void)
{
    gem_new_index(staff, "by name", "name");
}

static void raise_bob(void)
{
    gem_set(who("bob"), "salary", 50);
}

static void hire_al(void)
{
    hire("al", sales, 25);
}

START_TEST(creating_an_index_races_with_changing_and_adding_elements)
{
    set_up(_i % 2);
    gem_drop_index(staff, "by pay");
    rivals_catch_up();
    race(_i, index_salaries, raise_bob);
    rivals_catch_up();
    race(_i, index_names, hire_al);
    ck_assert_str_eq(keys_of(gem_scan(gem_index(staff, "by salary"))), "cy al ann bob");
    ck_assert_str_eq(keys_of(gem_scan(gem_index(staff, "by name"))), "al ann bob cy");
}

START_TEST(a_second_index_races_with_changing_an_element_that_is_linked_already)
{
    set_up(_i % 2);
    gem_drop_index(staff, "by pay");
    index_names();
    rivals_catch_up();
    race(_i, index_salaries, raise_bob);
    ck_assert_str_eq(keys_of(gem_scan(gem_index(staff, "by salary"))), "cy ann bob");
}

static size_t count_records(gem_object *object)
{
    struct range range = range_of_object(gem_id(object));
    struct held_key next;
    size_t count = 0;

    for (struct held_key at; records_seek(transaction_of(first), range, false, &at, READ_UNCHECKED) != NULL;
         count++)
        range.from = key_hold_next(&next, at.key);
    return count;
}

START_TEST(an_element_costs_an_entry_in_each_index_and_one_link_for_them_all)
{
    set_up(GEM_SNAPSHOT);
    index_names();
    hire("di", sales, 1);

    gem_object *di = who("di");
    ck_assert_uint_eq(count_records(di), 2);
    ck_assert_uint_eq(count_records(by_pay), 2 + 4); /* with its first record and its size */
    gem_remove(staff, "di");
    ck_assert_uint_eq(count_records(di), 1);
    ck_assert_uint_eq(count_records(sales), 1 + 2);

    gem_drop_index(staff, "by pay");
    gem_drop_index(staff, "by name");
    raise_bob();
    rename_sales();
    ck_assert_uint_eq(count_records(who("bob")) + count_records(sales), 2);
}

static void admit_applicant(void)
{
    gem_set(staff, "di", gem_get_object(gem_root(), "applicant"));
}

static void change_applicant(void)
{
    gem_set(gem_get_object(gem_root(), "applicant"), "salary", 20);
}

START_TEST(entering_an_indexed_collection_races_with_changing_the_element)
{
    set_up(_i % 2);
    gem_set(gem_root(), "applicant", employee("di", sales, 1));
    rivals_catch_up();
    race(_i, admit_applicant, change_applicant);
    ck_assert_str_eq(keys_of(in("Sales")), "bob di ann");
}

MISUSE(hire_a_namesake, gem_set(staff, "other", employee("ann", works, 1)))
MISUSE(rename_to_ann, gem_set(who("bob"), "name", "ann"))
MISUSE(index_departments, gem_new_index(staff, "by department", "department", .unique = true))
MISUSE(merge_departments, gem_set(works, "name", "Sales"))

START_TEST(a_unique_index_refuses_a_duplicate_which_then_has_no_effect)
{
    static const struct test_misuse misuses[] = {{hire_a_namesake, GEM_DUPLICATE_KEY, "by name"},
                                                 {rename_to_ann, GEM_DUPLICATE_KEY, "by name"},
                                                 {index_departments, GEM_DUPLICATE_KEY, "by department"},
                                                 {merge_departments, GEM_DUPLICATE_KEY, "by post"}};

    set_up(GEM_SNAPSHOT);
    gem_set(who("cy"), "salary", 10);
    gem_object *by_name = gem_new_index(staff, "by name", "name", .unique = true);
    gem_new_index(staff, "by post", "department.name, salary", .unique = true);
    test_commit();
    ASSERT_MISUSES(misuses, NULL);
    ck_assert_int_eq(gem_transaction_level(), 1);
    test_commit();
    ck_assert_int_eq(gem_commit_result(), GEM_RESULT_READ_ONLY);

    gem_remove(who("bob"), "name");
    gem_remove(who("ann"), "name");
    gem_set(who("cy"), "name", "ann");
    ck_assert_str_eq(keys_of(gem_scan(by_name)), "ann bob cy");
}

START_TEST(two_cannot_commit_the_same_unique_key)
{
    set_up(_i);
    gem_object *by_name = gem_new_index(staff, "by name", "name", .unique = true);
    rivals_catch_up();
    IN(second, gem_set(who("bob"), "name", "di"));
    IN(first, hire("di", works, 1), test_commit());
    IN(second, ASSERT_REFUSED("Write-Dependency Dict"));
    ck_assert_ptr_eq(gem_get_object(by_name, "di"), who("di"));
    ck_assert_int_eq(gem_size(by_name), 4);
}

START_TEST(a_serializable_query_conflicts_only_with_changes_to_its_range)
{
    set_up(GEM_SERIALIZABLE);
    IN(second, gem_set(gem_root(), "sales", keys_of(in("Sales"))));
    IN(third, gem_set(gem_root(), "works", keys_of(in("Works"))));
    IN(first, hire("di", works, 1), test_commit());
    IN(second, test_commit());
    IN(third, ASSERT_REFUSED("Read-Write Dict"));
}

START_TEST(an_index_that_was_dropped_or_never_kept_leaves_no_trace)
{
    set_up(GEM_SNAPSHOT);
    gem_object *passing = gem_new_dict();
    gem_set(passing, 1, who("ann"));
    gem_set(passing, 2, who("bob"));
    gem_new_index(passing, "by salary", "salary", .unique = true);
    gem_new_index(staff, "by salary", "salary", .unique = true);
    test_commit();
    ck_assert(gem_drop_index(staff, "by salary"));
    ck_assert(!gem_drop_index(staff, "by salary"));
    ck_assert_ptr_null(gem_index(staff, "by salary"));
    gem_set(who("ann"), "salary", 10);
    test_commit();
    ck_assert_str_eq(keys_of(gem_scan_where(in("Sales"), GEM_EQUAL, 10)), "ann bob");
}

MISUSE(index_an_object, gem_new_index(sales, "x", "name"))
MISUSE(reuse_a_name, gem_new_index(staff, "by pay", "name"))
MISUSE(empty_path, gem_new_index(staff, "x", "name,"))
MISUSE(no_paths, gem_new_index(staff, "x", NULL))
MISUSE(nine_paths, gem_new_index(staff, "x", "a,b,c,d,e,f,g,h,i"))
MISUSE(long_key, gem_set(sales, "name", test_format("%*s", GEM_INDEX_KEY_LIMIT, "")))
MISUSE(set_in_an_index, gem_set(by_pay, 1, 1))
MISUSE(bound_too_many, gem_scan_where(gem_scan_where(in("Sales"), GEM_EQUAL, 1), GEM_FROM, 1))
MISUSE(bad_place, gem_scan_resume(gem_scan(by_pay), "0g"))
MISUSE(scan_dropped, gem_scan(data))
MISUSE(index_outside, index_names())

START_TEST(misuse_raises_and_changes_nothing)
{
    static const struct test_misuse misuses[] = {
        {index_an_object, GEM_TYPE_ERROR, "an object"}, {reuse_a_name, GEM_USAGE_ERROR, "already has"},
        {empty_path, GEM_USAGE_ERROR, "missing"},       {no_paths, GEM_TYPE_ERROR, "must be a string"},
        {nine_paths, GEM_LIMIT_ERROR, "8 paths"},       {long_key, GEM_LIMIT_ERROR, "2048 bytes"},
        {set_in_an_index, GEM_TYPE_ERROR, "an index"},  {bound_too_many, GEM_USAGE_ERROR, "none left"},
        {bad_place, GEM_RANGE_ERROR, "not a place"},    {scan_dropped, GEM_USAGE_ERROR, "dropped"}};

    set_up(GEM_SNAPSHOT);
    gem_object *dropped = gem_new_index(staff, "dropped", "name");
    test_commit();
    gem_drop_index(staff, "dropped");
    test_commit();
    ASSERT_MISUSES(misuses, dropped);
    test_commit();
    ck_assert_int_eq(gem_commit_result(), GEM_RESULT_READ_ONLY);
    gem_set_mode(GEM_MANUAL);
    test_raises(index_outside, NULL, GEM_USAGE_ERROR, "outside a transaction");
}

MISUSE(step, gem_next(data))

START_TEST(a_scan_of_an_index_that_has_been_dropped_raises)
{
    set_up(GEM_SNAPSHOT);
    gem_cursor *each = gem_scan(by_pay);
    ck_assert(gem_next(each));
    gem_drop_index(staff, "by pay");
    gem_remove(staff, "ann");
    test_raises(step, each, GEM_USAGE_ERROR, "dropped");
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("concurrency/indexes");
    TCase *tests = test_case(suite, "indexes");

    tcase_add_test(tests, a_compound_key_is_queried_by_equality_and_range_either_way);
    tcase_add_test(tests, values_of_every_type_sort_as_documented);
    tcase_add_test(tests, a_change_anywhere_on_the_path_is_followed);
    tcase_add_test(tests, a_bags_element_is_indexed_once_while_any_occurrence_is_left);
    tcase_add_loop_test(tests, changes_to_different_elements_do_not_conflict, 0, 2);
    tcase_add_loop_test(tests, moving_an_employee_races_with_renaming_the_department, 0, 4);
    tcase_add_loop_test(tests, creating_an_index_races_with_changing_and_adding_elements, 0, 4);
    tcase_add_loop_test(tests, a_move_that_keeps_an_entry_in_place_races_with_renaming_the_old_department, 0,
                        4);
    tcase_add_loop_test(tests, two_changes_of_a_path_race_even_if_no_entry_moves, 0, 4);
    tcase_add_loop_test(tests, a_second_index_races_with_changing_an_element_that_is_linked_already, 0, 4);
    tcase_add_test(tests, an_element_costs_an_entry_in_each_index_and_one_link_for_them_all);
    tcase_add_loop_test(tests, entering_an_indexed_collection_races_with_changing_the_element, 0, 4);
    tcase_add_test(tests, a_unique_index_refuses_a_duplicate_which_then_has_no_effect);
    tcase_add_loop_test(tests, two_cannot_commit_the_same_unique_key, 0, 2);
    tcase_add_test(tests, a_serializable_query_conflicts_only_with_changes_to_its_range);
    tcase_add_test(tests, an_index_that_was_dropped_or_never_kept_leaves_no_trace);
    tcase_add_test(tests, misuse_raises_and_changes_nothing);
    tcase_add_test(tests, a_scan_of_an_index_that_has_been_dropped_raises);
    return suite;
}

/* Objects, arrays, dicts and cursors, through the public API and a real stone. */
#include <gempool.h>
#include <math.h>

#include "tests/support/objects.h"

START_TEST(every_kind_of_value_comes_back_in_another_session)
{
    const gem_value values[] = {gem_nil(),
                                gem_bool(true),
                                gem_bool(false),
                                gem_int(INT64_MIN),
                                gem_int(INT64_MAX),
                                gem_double(-0.1),
                                gem_double(INFINITY),
                                gem_string(""),
                                gem_string_sized("h\xc3\xa9\0x", 5),
                                gem_bytes("\0\xff", 2),
                                gem_reference(gem_root())};
    const size_t count = sizeof values / sizeof *values;

    test_login(GEM_SNAPSHOT);
    gem_object *holders[] = {gem_new_object("Thing"), gem_new_dict()};
    gem_object *array = gem_new_array();
    for (size_t i = 0; i < count; i++) {
        gem_set(holders[0], gem_format("slot %zu", i), values[i]);
        gem_set(holders[1], gem_format("slot %zu", i), values[i]);
        gem_add(array, values[i]);
    }
    gem_set(gem_root(), 0, holders[0]);
    gem_set(gem_root(), 1, holders[1]);
    test_publish("array", array);

    test_login(GEM_SNAPSHOT);
    for (size_t i = 0; i < count; i++) {
        ck_assert(gem_equal(gem_get(gem_get_object(gem_root(), 0), gem_format("slot %zu", i)), values[i]));
        ck_assert(gem_equal(gem_get(gem_get_object(gem_root(), 1), gem_format("slot %zu", i)), values[i]));
        ck_assert(gem_equal(gem_get(gem_get_object(gem_root(), "array"), i), values[i]));
    }
    ck_assert_int_eq(gem_size(holders[0]), count);
    ck_assert_int_eq(gem_size(holders[1]), count);
    ck_assert_int_eq(gem_size(array), count);
    ck_assert_str_eq(gem_class_of(holders[0]), "Thing");
    ck_assert_int_eq(gem_kind_of(array), GEM_ARRAY);
}

START_TEST(getters_have_defaults_and_nil_is_not_missing)
{
    test_login(GEM_SNAPSHOT);
    gem_object *box = test_box(3);
    gem_set(box, "nothing", NULL);
    gem_set_bool(box, "flag", true);

    ck_assert_int_eq(gem_get_int_or(box, "absent", 9), 9);
    ck_assert_int_eq(gem_get_int_or(box, "value", 9), 3);
    ck_assert_str_eq(gem_get_string_or(box, "nothing", "else"), "else");
    ck_assert_ptr_null(gem_get_string_or(box, "absent", NULL));
    ck_assert_ptr_null(gem_get_object(box, "absent"));
    ck_assert_double_eq(gem_get_double(box, "value"), 3.0);
    ck_assert(gem_get_bool(box, "flag"));
    gem_set(box, "flag", false);
    ck_assert(!gem_get_bool(box, "flag"));
    gem_set(box, "flag", true);
    ck_assert(gem_get_bool(box, "flag"));
    ck_assert(gem_has(box, "nothing"));
    ck_assert(gem_remove(box, "nothing"));
    ck_assert(!gem_remove(box, "nothing"));
    ck_assert(!gem_has(box, "nothing"));
    ck_assert_int_eq(gem_size(box), 2);
}

START_TEST(what_is_reachable_persists_with_its_cycles_and_sharing)
{
    test_login(GEM_SNAPSHOT);
    gem_object *a = test_box(1);
    gem_object *b = test_box(2);
    gem_object *list = gem_new_array();
    gem_object *stray = test_box(3);
    gem_object *dropped = test_box(4);
    gem_set(a, "next", b);
    gem_set(b, "next", a);
    gem_set(stray, "next", a);
    gem_add(list, a);
    gem_add(list, a);
    gem_add(list, dropped);
    ck_assert_ptr_eq(gem_pop(list).object, dropped);
    test_publish("list", list);
    ck_assert_ptr_null(gem_find(gem_id(stray)));

    test_login(GEM_SNAPSHOT);
    ck_assert_ptr_eq(gem_get_object(list, 0), gem_get_object(list, 1));
    ck_assert_ptr_eq(gem_get_object(gem_get_object(gem_get_object(list, 0), "next"), "next"), a);
    ck_assert_ptr_eq(gem_find(gem_id(b)), b);
    ck_assert_ptr_null(gem_find(gem_id(stray)));
    ck_assert_ptr_null(gem_find(gem_id(dropped)));
}

START_TEST(a_long_chain_persists_without_deep_recursion)
{
    gem_object *head = NULL;
    int64_t length = 0;

    test_login(GEM_SNAPSHOT);
    for (int i = 0; i < 100000; i++) {
        gem_object *link = gem_new_object("Link");
        gem_set(link, "next", head);
        head = link;
    }
    test_publish("chain", head);
    for (; head != NULL; head = gem_get_object(head, "next"))
        length++;
    ck_assert_int_eq(length, 100000);
}

START_TEST(a_value_may_nearly_fill_temporary_object_space)
{
    const size_t size = 45 << 20;
    uint8_t *bytes = talloc_size(test_context(), size);

    for (size_t i = 0; i < size; i++)
        bytes[i] = (uint8_t)(i * 7 + i / 4093);
    test_login(GEM_SNAPSHOT);
    gem_object *file = gem_new_object("File");
    gem_set(file, "content", gem_bytes(bytes, size));
    gem_set(file, "name", "large");
    test_publish("file", file);
    test_kill_stone();

    test_login(GEM_SNAPSHOT);
    gem_set_option(GEM_OPTION_CACHE_SIZE, 1 << 20);
    ck_assert(gem_equal(gem_get_bytes(file, "content"), gem_bytes(bytes, size)));
}

static const char *keys_of(gem_cursor *cursor)
{
    char *text = test_format("%s", "");

    while (gem_next(cursor)) {
        gem_value key = gem_cursor_key(cursor);
        text = key.type == GEM_INT ? test_format("%s%d ", text, (int)key.integer)
                                   : test_format("%s'%s' ", text, key.string);
    }
    return text;
}

START_TEST(a_dict_scans_in_key_order_within_bounds)
{
    static const char *const names[] = {"b", "ab", "7", "a", ""};

    test_login(GEM_SNAPSHOT);
    gem_object *dict = gem_new_dict();
    for (int i = 0; i < 5; i++) {
        gem_set(dict, names[i], i);
        gem_set(dict, 7 - 4 * i, i);
    }
    /* The second time round, the same keys are read from the stone. */
    for (int round = 0; round < 2; round++) {
        ck_assert_str_eq(keys_of(gem_scan(dict)), "-9 -5 -1 3 7 '' '7' 'a' 'ab' 'b' ");
        ck_assert_str_eq(keys_of(gem_scan_reverse(gem_scan_where(gem_scan(dict), GEM_TO, 3))), "3 -1 -5 -9 ");
        ck_assert_str_eq(
            keys_of(gem_scan_where(gem_scan_where(gem_scan(dict), GEM_AFTER, -5), GEM_BEFORE, "7")),
            "-1 3 7 '' ");
        ck_assert_str_eq(keys_of(gem_scan_where(gem_scan(dict), GEM_PREFIX, "a")), "'a' 'ab' ");
        ck_assert_str_eq(keys_of(gem_scan_where(gem_scan_where(gem_scan(dict), GEM_FROM, 5), GEM_TO, 0)), "");
        test_publish("dict", dict);
        test_login(GEM_SNAPSHOT);
    }
}

START_TEST(a_collection_may_change_under_its_cursor)
{
    test_login(GEM_SNAPSHOT);
    gem_object *dict = gem_new_dict();
    gem_object *object = test_box(0);
    for (int i = 0; i < 4; i++)
        gem_set(dict, i * 10, i);
    gem_set(object, "b", 1);
    gem_set(object, "a", 2);
    gem_set(dict, "object", object);
    test_publish("dict", dict);

    gem_cursor *cursor = gem_scan(dict);
    ck_assert(gem_next(cursor));
    gem_remove(dict, 0);
    gem_remove(dict, 10);
    gem_set(dict, -1, 0);
    gem_set(dict, 25, 0);
    test_commit();
    ck_assert_str_eq(keys_of(cursor), "20 25 30 'object' ");

    cursor = gem_scan(object);
    ck_assert(gem_next(cursor));
    gem_remove(object, "value");
    gem_remove(object, "b");
    ck_assert_str_eq(keys_of(cursor), "'a' ");
}

START_TEST(strings_outlast_eviction_and_overwriting_but_not_a_scan)
{
    char filler[1000];

    memset(filler, 'x', sizeof filler);
    test_stone_settings("page-cache-size = 64K\n");
    test_login(GEM_SNAPSHOT);
    gem_object *dict = gem_new_dict();
    for (int i = 0; i < 3000; i++)
        gem_set(dict, i, gem_string_sized(filler, sizeof filler));
    gem_set(dict, "name", "first");
    test_publish("dict", dict);

    gem_set_option(GEM_OPTION_SPACE_SIZE, 100000);
    const char *first = gem_get_string(dict, "name");
    gem_set(dict, "name", "second");
    const char *second = gem_get_string(dict, "name");
    gem_set(dict, "name", "third");
    size_t total = 0;
    for (gem_cursor *each = gem_scan(dict); gem_next(each);)
        total += strlen(gem_as_string(gem_cursor_value(each)));
    ck_assert_uint_eq(total, 3000 * sizeof filler + 5);
    ck_assert_str_eq(first, "first");
    ck_assert_str_eq(second, "second");
}

static gem_handling count_and_resume(const gem_exception *exception, void *count)
{
    *(int *)count += gem_exception_is(exception, GEM_ALMOST_OUT_OF_MEMORY);
    return GEM_RESUME;
}

static void fill_the_space(void *data)
{
    (void)data;
    for (int i = 0; i < 100000; i++)
        gem_set(gem_root(), i, i);
}

START_TEST(the_space_warns_once_then_runs_out_and_an_abort_frees_it)
{
    int warnings = 0;

    test_login(GEM_SNAPSHOT);
    gem_set_option(GEM_OPTION_SPACE_SIZE, 1 << 20);
    const gem_exception *exception = gem_guard(fill_the_space, count_and_resume, &warnings);
    ck_assert_int_eq(warnings, 1);
    ck_assert_str_eq(gem_exception_class(exception), GEM_OUT_OF_MEMORY);
    gem_abort();
    ck_assert_uint_eq(gem_space_used(), 0);

    /* Rewriting one slot takes no more room. */
    gem_object *box = test_box(0);
    for (int i = 0; i < 100000; i++)
        gem_set(box, "value", i);
    ck_assert_uint_lt(gem_space_used(), 1000);
}

MISUSE(get_wrong_type, (void)gem_get_string(test_box(1), "value"))
MISUSE(get_missing, (void)gem_get_int(test_box(1), "other"))
MISUSE(use_null, gem_size(NULL))
MISUSE(use_aborted, gem_object *box = test_box(1); gem_abort(); gem_size(box))
MISUSE(store_aborted, gem_object *box = test_box(1); gem_abort(); gem_set(gem_root(), "box", box))
MISUSE(use_address, gem_size((gem_object *)&data))
MISUSE(index_past_end, gem_set(gem_new_array(), 1, 0))
MISUSE(index_by_name, gem_set(gem_new_array(), "a", 0))
MISUSE(slot_by_number, gem_set(test_box(1), 0, 0))
MISUSE(key_of_double, gem_set(gem_root(), 1.5, 0))
MISUSE(long_key, gem_set(gem_root(), gem_format("%1025d", 0), 0))
MISUSE(bad_text, gem_set(gem_root(), "a", "\xff"))
MISUSE(huge_unsigned, gem_set(gem_root(), "a", UINT64_MAX))
MISUSE(add_to_object, gem_add(test_box(1), 0))
MISUSE(step_after_end, gem_cursor *cursor = gem_scan(gem_root()); gem_next(cursor); gem_next(cursor))
MISUSE(step_after_abort, gem_cursor *cursor = gem_scan(gem_root()); gem_abort(); gem_next(cursor))
MISUSE(value_before_step, gem_cursor_value(gem_scan(gem_root())))
MISUSE(no_session, gem_use(NULL); gem_size(gem_root()))

static const struct test_misuse misuses[] = {
    {get_wrong_type, GEM_TYPE_ERROR, "is an integer, not a string"},
    {get_missing, GEM_TYPE_ERROR, "\"other\" of Box"},
    {use_null, GEM_TYPE_ERROR, "NULL"},
    {use_aborted, GEM_DEAD_OBJECT, "there is no object"},
    {store_aborted, GEM_DEAD_OBJECT, "there is no object"},
    {use_address, GEM_DEAD_OBJECT, "there is no object"},
    {index_past_end, GEM_RANGE_ERROR, "index 1 is outside an array of size 0"},
    {index_by_name, GEM_TYPE_ERROR, "must be an integer"},
    {slot_by_number, GEM_TYPE_ERROR, "must be a string"},
    {key_of_double, GEM_TYPE_ERROR, "not a double"},
    {long_key, GEM_LIMIT_ERROR, "1024 bytes, not 1025"},
    {bad_text, GEM_TYPE_ERROR, "UTF-8"},
    {huge_unsigned, GEM_RANGE_ERROR, "does not fit"},
    {add_to_object, GEM_TYPE_ERROR, "does not apply to an object"},
    {step_after_end, GEM_USAGE_ERROR, "closed"},
    {step_after_abort, GEM_USAGE_ERROR, "closed"},
    {value_before_step, GEM_USAGE_ERROR, "no entry"},
    {no_session, GEM_USAGE_ERROR, "no current session"},
};

/* Such a commit is sent in the order of its keys. */
START_TEST(a_large_commit_keeps_the_order_of_each_queue)
{
    test_login(GEM_SNAPSHOT);

    gem_object *queues[] = {test_publish("even", gem_new_queue()), test_publish("odd", gem_new_queue())};
    for (int i = 1000; i > 0; i--)
        gem_add(queues[i % 2], i);
    test_commit();
    for (int i = 1000; i > 0; i--)
        ck_assert_int_eq(gem_as_int(gem_queue_take(queues[i % 2])), i);
}

START_TEST(misuse_raises_and_changes_nothing)
{
    gem_session *session = test_login(GEM_SNAPSHOT);

    for (size_t i = 0; i < sizeof misuses / sizeof *misuses; i++) {
        test_raises(misuses[i].body, NULL, misuses[i].class_name, misuses[i].text);
        gem_use(session);
        test_commit();
        ck_assert_int_eq(gem_size(gem_root()), 0);
    }
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("db/objects");
    TCase *tests = test_case(suite, "objects");

    tcase_add_test(tests, every_kind_of_value_comes_back_in_another_session);
    tcase_add_test(tests, getters_have_defaults_and_nil_is_not_missing);
    tcase_add_test(tests, what_is_reachable_persists_with_its_cycles_and_sharing);
    tcase_add_test(tests, a_long_chain_persists_without_deep_recursion);
    tcase_add_test(tests, a_value_may_nearly_fill_temporary_object_space);
    tcase_add_test(tests, a_dict_scans_in_key_order_within_bounds);
    tcase_add_test(tests, a_collection_may_change_under_its_cursor);
    tcase_add_test(tests, strings_outlast_eviction_and_overwriting_but_not_a_scan);
    tcase_add_test(tests, the_space_warns_once_then_runs_out_and_an_abort_frees_it);
    tcase_add_test(tests, a_large_commit_keeps_the_order_of_each_queue);
    tcase_add_test(tests, misuse_raises_and_changes_nothing);
    return suite;
}

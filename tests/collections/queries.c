/* Queries: their plans, their conflicts and their misuse. differential.c checks their answers. */
#include <stdarg.h>

#include "db/collections/services.h"
#include "tests/collections/blog.h"

enum {
    POSTS = 1200
};

static gem_object *users[2];

static void set_up(int posts)
{
    blog_open(GEM_SERIALIZABLE);
    users[0] = new_user("ann");
    users[1] = new_user("bo");
    for (int i = 0; i < posts; i++)
        gem_set(new_post(test_format("p%d", i), users[i % 2], i), "tags",
                words(i == 7       ? "rare all"
                      : i % 3 == 0 ? "third all"
                                   : "all"));
    rivals_catch_up();
}

static gem_query *where(const char *field, const char *comparison, gem_value value)
{
    return gem_where(gem_select("posts"), field, comparison, value);
}

static gem_query *drafts(void)
{
    return where("state", "=", gem_string("draft"));
}

START_TEST(a_query_chooses_among_the_indexes_and_combines_them)
{
    set_up(POSTS);
    ck_assert_str_eq(gem_explain(gem_order(where("author", "=", gem_reference(users[0])), "id desc")),
                     "reads part of the index \"author, id desc\"");
    ck_assert_str_eq(gem_explain(gem_order(gem_where(drafts(), "score", ">", 5), "score desc")),
                     "reads part of the index \"state, score\"");
    ck_assert_str_eq(
        gem_explain(gem_where(where("author", "=", gem_reference(users[0])), "tags", "has", "third")),
        "reads part of the index \"author, id desc\", intersected with part of the index \"tags\"");
    ck_assert_str_eq(gem_explain(gem_limit(gem_order(gem_where(drafts(), "tags", "has", "all"), "score"), 5)),
                     "reads part of the index \"state, score\"; reads each record to check tags");
    ck_assert_str_eq(
        gem_explain(gem_limit(gem_order(gem_where(drafts(), "tags", "has", "rare"), "score"), 5)),
        "reads part of the index \"tags\"; reads each record to check state; sorts by score, id");
    ck_assert_str_eq(gem_explain(where("title", "prefix", gem_string("p"))),
                     "reads all of the collection, by id; reads each record to check title");
}

static char *advice;

static void take_advice(gem_priority priority, const char *format, ...)
{
    va_list arguments;

    ck_assert(priority == GEM_LOG_WARNING && advice == NULL);
    va_start(arguments, format);
    advice = talloc_vasprintf(test_context(), format, arguments);
    va_end(arguments);
}

START_TEST(a_wasteful_query_is_logged_once_with_the_index_that_would_help)
{
    set_up(POSTS);
    collection_services.log = take_advice;
    ck_assert_int_eq(gem_count(where("title", "prefix", gem_string("p"))), POSTS);
    ck_assert_ptr_null(advice);
    for (int i = 0; i < 2; i++)
        ck_assert_str_eq(all_of(gem_order(where("title", "=", gem_string("p9")), "score desc"), "score"),
                         "9");
    ASSERT_CONTAINS(advice, "Declare the index \"title, score desc\"");
}

/* Under serializable isolation, a commit is refused if another has changed any record that it read. */
START_TEST(a_count_or_a_sum_over_an_index_reads_no_record)
{
    set_up(10);
    ck_assert_int_eq(gem_count(gem_where(drafts(), "score", ">=", 7)), 3);
    ck_assert_int_eq(gem_sum(gem_where(drafts(), "score", "<", 5), "score").integer, 10);
    gem_set(gem_root(), "written", true);
    gem_use(second);

    gem_query *all = gem_select("posts");
    for (gem_object *post; (post = gem_query_next(all)) != NULL;)
        gem_set(post, "title", "changed");
    test_commit();
    IN(first, test_commit());
}

START_TEST(a_query_conflicts_with_a_record_that_enters_its_range_and_no_other)
{
    set_up(10);
    IN(first, gem_set(gem_root(), "low", gem_count(gem_where(drafts(), "score", "<", 5))));
    IN(second, gem_set(gem_root(), "high", gem_count(gem_where(drafts(), "score", ">", 50))));
    IN(third, new_post("new", users[0], 99), test_commit());
    IN(first, test_commit());
    IN(second, ck_assert(!gem_commit()));
}

START_TEST(a_loop_that_changes_its_records_ends_and_meets_each_once)
{
    int count = 0;

    set_up(10);

    gem_query *query = gem_order(_i == 0 ? drafts() : gem_select("posts"), "score");
    for (gem_object *post; (post = gem_query_next(query)) != NULL; count++) {
        gem_set(post, "score", gem_get_int(post, "score") + 3);
        new_post("more", users[0], 1000);
        if (count == 0)
            gem_delete(gem_query_next(where("title", "=", gem_string("p1"))));
        ck_assert_int_lt(count, 10);
    }
    ck_assert_int_eq(count, 9);
}

MISUSE(misspelt, where("scor", "=", gem_int(1)))
MISUSE(misspelt_order, gem_order(gem_select("posts"), "titel desc"))
MISUSE(injected_order, gem_order(gem_select("posts"), "score desc; drop"))
MISUSE(no_comparison, where("score", "==", gem_int(1)))
MISUSE(not_a_number, where("score", ">", gem_string("1 or 1=1")))
MISUSE(table_as_value, where("title", "=", gem_reference(gem_new_dict())))
MISUSE(equal_list, where("tags", "=", gem_string("a")))
MISUSE(sum_text, gem_sum(gem_select("posts"), "title"))
MISUSE(negative_limit, gem_limit(gem_select("posts"), -1))
MISUSE(no_search, gem_search(gem_select("posts"), "tea"))
MISUSE(bad_place, gem_query_resume(gem_select("posts"), "not a place"))
MISUSE(others_place, gem_query_next(gem_query_resume(gem_order(gem_select("posts"), "title"), data)))

START_TEST(misuse_raises)
{
    static const struct test_misuse misuses[] = {
        {misspelt, GEM_USAGE_ERROR, "did you mean score?"},
        {misspelt_order, GEM_USAGE_ERROR, "did you mean title?"},
        {injected_order, GEM_USAGE_ERROR, "only asc, desc or nocase"},
        {no_comparison, GEM_USAGE_ERROR, "no comparison"},
        {not_a_number, GEM_VALIDATION_ERROR, "score must be a number"},
        {table_as_value, GEM_VALIDATION_ERROR, "title must be text"},
        {equal_list, GEM_USAGE_ERROR, "is a list"},
        {sum_text, GEM_USAGE_ERROR, "cannot be summed"},
        {negative_limit, GEM_VALIDATION_ERROR, "at least 0"},
        {no_search, GEM_USAGE_ERROR, "has no search"},
        {bad_place, GEM_VALIDATION_ERROR, "cursor is not one"},
        {others_place, GEM_VALIDATION_ERROR, "cursor is not one"}};

    set_up(3);

    gem_query *query = gem_select("posts");
    gem_query_next(query);

    const char *place = gem_query_place(query);
    ASSERT_MISUSES(misuses, (void *)place);
    ck_assert_int_eq(gem_count(where("title", "=", gem_nil())) + gem_count(where("title", "~=", gem_nil())),
                     0);
    ck_assert_int_eq(gem_count(where("editor", "=", gem_string("999999"))), 0);
}

START_TEST(a_place_does_not_show_a_private_field)
{
    gem_declaration *declaration = declare_users();
    const char *names = "";
    const char *place = NULL;

    rivals_login(GEM_SERIALIZABLE);
    gem_declare_field(declaration, "token", "string", .private = true);
    if (_i == 1)
        gem_declare_index(declaration, "token");
    blog_apply();
    for (int i = 0; i < 5; i++)
        gem_create("users", GEM_FIELD("name", test_format("%d", i)),
                   GEM_FIELD("token", test_format("a long secret %d", 9 - i)));
    for (int pages = 0; pages < 3; pages++) {
        gem_query *query = gem_limit(gem_order(gem_select("users"), "token"), 2);
        names = test_format("%s%s;", names,
                            all_of(place != NULL ? gem_query_resume(query, place) : query, "name"));
        place = gem_query_place(query);
        ck_assert_uint_lt(strlen(place), strlen("secret"));
    }
    ck_assert_str_eq(names, "4 3;2 1;0;");
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("collections/queries");
    TCase *tests = test_case(suite, "queries");

    tcase_add_test(tests, a_query_chooses_among_the_indexes_and_combines_them);
    tcase_add_test(tests, a_wasteful_query_is_logged_once_with_the_index_that_would_help);
    tcase_add_test(tests, a_count_or_a_sum_over_an_index_reads_no_record);
    tcase_add_test(tests, a_query_conflicts_with_a_record_that_enters_its_range_and_no_other);
    tcase_add_loop_test(tests, a_loop_that_changes_its_records_ends_and_meets_each_once, 0, 2);
    tcase_add_test(tests, misuse_raises);
    tcase_add_loop_test(tests, a_place_does_not_show_a_private_field, 0, 2);
    return suite;
}

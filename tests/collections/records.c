/* Records: the checks of each write, ids, refs and deletion. */
#include "db/collections/services.h"
#include "db/collections/values.h"
#include "db/objects/edits.h"
#include "tests/collections/blog.h"

static gem_object *ann;
static gem_object *tea;

static void set_up(int isolation)
{
    blog_open((gem_isolation)isolation);
    ann = gem_create("users", GEM_FIELD("name", "ann"), GEM_FIELD("email", "Ann@example.com"));
    tea = gem_create("posts", GEM_FIELD("title", "tea"), GEM_FIELD("author", ann),
                     GEM_FIELD("tags", words("a b")));
    rivals_catch_up();
}

static gem_object *posts(void)
{
    return gem_get_object(gem_root(), "posts");
}

static gem_object *tags(void)
{
    return gem_get_object(tea, "tags");
}

static gem_query *tagged(const char *tag)
{
    return gem_where(gem_select("posts"), "tags", "has", tag);
}

START_TEST(a_record_is_an_object_under_its_id_with_its_defaults_and_times)
{
    set_up(GEM_SNAPSHOT);
    ck_assert_ptr_eq(gem_get_object(posts(), gem_get(tea, "id")), tea);
    ck_assert_ptr_eq(gem_record("posts", test_format("%lld", (long long)gem_get_int(tea, "id"))), tea);
    ck_assert(gem_record("posts", "tea") == NULL && gem_record("users", gem_get(tea, "id")) == NULL);
    ck_assert_str_eq(keys_of(gem_scan(tea)), "id created_at updated_at title author tags score state");
    ck_assert_str_eq(gem_get_string(tea, "state"), "draft");
    ck_assert_int_eq(gem_size(gem_get_object(ann, "follows")), 0);
    ck_assert_str_eq(gem_class_of(tea), "posts");
    ck_assert(gem_equal(gem_get(tea, "created_at"), gem_get(tea, "updated_at")));
    assert_verifies();
}

static int64_t now;

static int64_t fake_now(void)
{
    return now += 1000;
}

START_TEST(any_change_sets_updated_at)
{
    collection_services.now_ms = fake_now;
    set_up(GEM_SNAPSHOT);
    gem_set(tea, "extra", gem_new_dict());
    ck_assert_int_eq(gem_get_int(tea, "updated_at"), 3);
    gem_add(tags(), "c");
    ck_assert_int_eq(gem_get_int(tea, "updated_at"), 4);
    gem_set(gem_get_object(tea, "extra"), "inner", gem_new_dict());
    gem_set(gem_get_object(gem_get_object(tea, "extra"), "inner"), "deep", 1);
    ck_assert_int_eq(gem_get_int(tea, "updated_at"), 6);
    ck_assert_int_eq(gem_get_int(tea, "created_at"), 2);
}

MISUSE(wrong_type, gem_set(tea, "score", "7"))
MISUSE(below_min, gem_set(tea, "score", -1))
MISUSE(too_long, gem_set(ann, "name", "abcdefghijk"))
MISUSE(no_title, gem_remove(tea, "title"))
MISUSE(misspelt, gem_set(tea, "titel", "x"))
MISUSE(set_id, gem_set(tea, "id", 1))
MISUSE(not_in_enum, gem_set(tea, "state", "lost"))
MISUSE(wrong_collection, gem_set(tea, "author", tea))
MISUSE(plain_author, gem_set(tea, "author", gem_new_object("User")))
MISUSE(bad_element, gem_add(tags(), 7))
MISUSE(long_list, gem_set(tea, "tags", words("a b c d e")))
MISUSE(record_in_json, gem_set(tea, "extra", ann))
MISUSE(same_email, gem_create("users", GEM_FIELD("name", "bo"), GEM_FIELD("email", "ANN@example.com")))
MISUSE(all_at_once, gem_create("users", GEM_FIELD("follows", 1), GEM_FIELD("email", "ann@example.com")))
MISUSE(half_right, gem_update(tea, GEM_FIELD("title", "new"), GEM_FIELD("score", 0.5)))
MISUSE(store_a_number, gem_set(posts(), 1, 1))
MISUSE(store_twice, gem_set(posts(), 1, tea))
MISUSE(store_empty, gem_set(posts(), 1, gem_new_object("Post")))
MISUSE(replace_the_dict, gem_set(gem_root(), "posts", gem_new_dict()))
MISUSE(no_collection, gem_create("post", GEM_FIELD("title", "x")))
MISUSE(index_misspelt, gem_new_index(posts(), "by title", "titel"))

START_TEST(a_write_that_breaks_the_declaration_raises_and_changes_nothing)
{
    static const struct test_misuse misuses[] = {
        {wrong_type, GEM_VALIDATION_ERROR, "score must be an integer"},
        {below_min, GEM_VALIDATION_ERROR, "score must be at least 0"},
        {too_long, GEM_VALIDATION_ERROR, "name must have at most 10 characters"},
        {no_title, GEM_VALIDATION_ERROR, "title is required"},
        {misspelt, GEM_USAGE_ERROR, "posts has no field \"titel\": did you mean title?"},
        {set_id, GEM_USAGE_ERROR, "only gempool sets"},
        {not_in_enum, GEM_VALIDATION_ERROR, "state must be one of draft, sent"},
        {wrong_collection, GEM_VALIDATION_ERROR, "author must be a record of users"},
        {plain_author, GEM_VALIDATION_ERROR, "author must be a record of users"},
        {bad_element, GEM_VALIDATION_ERROR, "tags has an element that must be text"},
        {long_list, GEM_VALIDATION_ERROR, "tags must have at most 4 elements"},
        {record_in_json, GEM_VALIDATION_ERROR, "extra must be JSON"},
        {same_email, GEM_VALIDATION_ERROR, "email is already taken"},
        {half_right, GEM_VALIDATION_ERROR, "score must be an integer"},
        {store_a_number, GEM_TYPE_ERROR, "table of named fields"},
        {store_twice, GEM_TYPE_ERROR, "no record yet"},
        {store_empty, GEM_VALIDATION_ERROR, "title is required; author is required"},
        {replace_the_dict, GEM_USAGE_ERROR, "cannot be replaced"},
        {no_collection, GEM_USAGE_ERROR, "did you mean posts?"},
        {index_misspelt, GEM_USAGE_ERROR, "did you mean title?"},
        {all_at_once, GEM_VALIDATION_ERROR,
         "follows must be a list; name is required; email is already taken"}};
    const char *problem;

    set_up(GEM_SNAPSHOT);
    ASSERT_MISUSES(misuses, NULL);
    ck_assert_str_eq(gem_invalid_field(2, &problem), "email");
    ck_assert_str_eq(problem, "is already taken");
    ck_assert_ptr_null(gem_invalid_field(3, &problem));
    test_commit();
    ck_assert_int_eq(gem_commit_result(), GEM_RESULT_READ_ONLY);
}

static const struct {
    const char *type;
    const char *text;
    const char *becomes; /* as JSON has it, or the problem */
} conversions[] = {{"integer", " 42 ", "42"},
                   {"integer", "4.0", "4"},
                   {"integer", "4.5", "must be an integer"},
                   {"integer", "0x10", "must be an integer"},
                   {"integer", "99999999999999999999", "must be an integer"},
                   {"integer", " ", "is required"},
                   {"number", "-1.5e1", "-15"},
                   {"number", "nan", "must be a number"},
                   {"number", "1e999", "must be a number"},
                   {"number", "1,5", "must be a number"},
                   {"boolean", "on", "true"},
                   {"boolean", "FALSE", "false"},
                   {"boolean", "maybe", "must be true or false"},
                   {"time", "2030-01-31", "2030-01-31T00:00:00.000Z"},
                   {"time", "2030-01-31T09:30", "2030-01-31T09:30:00.000Z"},
                   {"time", "1969-12-31 23:59:59.25-01:30", "1970-01-01T01:29:59.250Z"},
                   {"time", "0900-01-01T00:00:00.007Z", "0900-01-01T00:00:00.007Z"},
                   {"time", "2030-02-30", "must be a time"},
                   {"time", "03/04/2030", "must be a time"},
                   {"email", " a.b@c.de ", "a.b@c.de"},
                   {"email", "a@b", "must be an email address"},
                   {"email", "a@b.c\nBcc: d", "must be an email address"},
                   {"password", "$argon2id$v=19$m=8,t=1,p=1$c2FsdA$aGFzaA", "and not a hash"},
                   {"string", "", "is required"},
                   {"string", "\xff", "must be text"}};

MISUSE(create_from_text, tea = gem_create("things", {"it", gem_string(data), true}))

START_TEST(text_from_outside_is_converted)
{
    char room[TIME_TEXT_SIZE];

    rivals_login(GEM_SNAPSHOT);
    for (size_t i = 0; i < sizeof conversions / sizeof *conversions; i++) {
        gem_declare_field(gem_declare_collection("things"), "it", conversions[i].type);

        const gem_exception *exception = gem_guard(create_from_text, NULL, (void *)conversions[i].text);
        gem_value it = exception != NULL ? gem_string(gem_exception_message(exception)) : gem_get(tea, "it");
        const char *text = it.type == GEM_STRING                      ? it.string
                           : it.type == GEM_BOOL                      ? (it.boolean ? "true" : "false")
                           : strcmp(conversions[i].type, "time") == 0 ? time_write(it, room)
                                                                      : test_format("%g", gem_as_double(it));
        ASSERT_CONTAINS(text, conversions[i].becomes);
        gem_abort();
    }
}

MISUSE(add_a_tag, gem_add(tags(), "e"))

START_TEST(a_list_belongs_to_one_record_and_is_checked_and_indexed_as_it_changes)
{
    set_up(GEM_SNAPSHOT);
    gem_object *other =
        gem_create("posts", GEM_FIELD("title", "other"), GEM_FIELD("author", ann), GEM_FIELD("tags", tags()));
    gem_object *old = tags();
    gem_add(old, "c");
    gem_set(old, 0, "c");
    gem_add(old, "d");
    test_raises(add_a_tag, NULL, GEM_VALIDATION_ERROR, "at most 4");
    ck_assert_str_eq(values_of(gem_scan(gem_get_object(other, "tags"))), "a b");
    ck_assert_str_eq(all_of(tagged("a"), "title"), "other");
    ck_assert_str_eq(all_of(tagged("c"), "title"), "tea");
    ck_assert_str_eq(gem_as_string(gem_pop(old)), "d");
    ck_assert_int_eq(gem_count(tagged("d")), 0);

    gem_object *new = words("x");
    gem_set(tea, "tags", new);
    gem_add(new, "y");
    gem_add(old, 7);
    ck_assert_str_eq(all_of(tagged("y"), "title"), "tea");
    ck_assert_int_eq(gem_count(tagged("c")), 0);
    test_commit();
    assert_verifies();
}

START_TEST(ids_rise_from_commit_to_commit_and_cause_no_conflict)
{
    gem_session *sessions[3];
    int64_t last = 0;

    set_up(GEM_SERIALIZABLE);
    memcpy((void *)sessions, (gem_session *[]){first, second, third}, sizeof sessions);
    for (int i = 0; i < 30; i++) {
        IN(sessions[i * i % 7 % 3], gem_abort());

        int64_t id = gem_get_int(new_user("u"), "id");
        ck_assert_int_gt(id, last);
        last = id;
        test_commit();
    }
    IN(first, gem_abort(), new_post("1", ann, 0));
    IN(second, gem_abort(), new_post("2", ann, 0), test_commit());
    IN(first, test_commit());

    /* One that the program chose is passed, even once it has been deleted. */
    gem_object *own = gem_new_object("User");
    gem_set(own, "name", "own");
    gem_set(gem_get_object(gem_root(), "users"), 5000000, own);
    ck_assert_int_eq(gem_get_int(own, "id"), 5000000);
    ck_assert(gem_remove(gem_get_object(gem_root(), "users"), 5000000));
    ck_assert_int_gt(gem_get_int(new_user("u"), "id"), 5000000);
}

MISUSE(delete_tea, gem_delete(tea))
MISUSE(read_tea, gem_get(tea, "title"))
MISUSE(write_tea, gem_set(tea, "title", "x"))
MISUSE(refer_to_tea, gem_set(data, "parent", tea))

START_TEST(deleting_refuses_cascades_or_clears)
{
    set_up(GEM_SNAPSHOT);
    gem_object *bo = new_user("bo");
    gem_object *reply = new_post("reply", bo, 0);
    gem_update(reply, GEM_FIELD("parent", tea), GEM_FIELD("editor", ann));
    gem_set(new_post("own reply", ann, 0), "parent", tea);
    for (int i = 0; i < 3; i++)
        gem_add(gem_get_object(bo, "follows"), i == 1 ? bo : ann);
    gem_set(gem_root(), "featured", tea);
    test_commit();
    ck_assert_str_eq(all_of(gem_where(gem_select("users"), "follows", "has", ann), "name"), "bo");

    test_raises(delete_tea, NULL, GEM_STILL_REFERENCED, "still the parent of a record of posts");
    ck_assert_str_eq(all_of(gem_select("posts"), "title"), "tea reply own reply");
    gem_remove(reply, "parent");
    ck_assert(gem_delete(ann) && !gem_delete(ann));
    ck_assert_str_eq(all_of(gem_select("posts"), "title"), "reply");
    ck_assert(!gem_has(reply, "editor"));
    ck_assert(gem_size(gem_get_object(bo, "follows")) == 1 &&
              gem_get_object(gem_get_object(bo, "follows"), 0) == bo);
    ck_assert(gem_find(gem_id(tea)) == NULL && gem_record("posts", gem_get(tea, "id")) == NULL);
    test_raises(read_tea, NULL, GEM_DEAD_OBJECT, "has been deleted");
    test_raises(write_tea, NULL, GEM_DEAD_OBJECT, "has been deleted");
    test_raises(refer_to_tea, reply, GEM_VALIDATION_ERROR, "must be a record of posts");
    gem_create("users", GEM_FIELD("name", "ann"), GEM_FIELD("email", "ann@example.com"));
    test_commit();
    gem_collect(NULL, NULL);
    assert_verifies();
}

START_TEST(a_deletion_races_with_a_new_ref_under_either_isolation)
{
    set_up(_i % 2);
    IN(first, gem_delete(ann));
    IN(second, new_post("late", ann, 0));
    IN(_i < 2 ? first : second, test_commit());
    IN(_i < 2 ? second : first, ck_assert(!gem_commit()));
}

START_TEST(a_new_ref_does_not_race_with_a_change_of_its_record)
{
    set_up(_i);
    IN(first, gem_set(ann, "name", "anne"));
    IN(second, new_post("late", ann, 0));
    IN(first, test_commit());
    IN(second, test_commit());
}

static void plant(gem_object *object, gem_value key, gem_value value)
{
    edit_make(&(struct edit){EDIT_SET, transaction_current(), object, key, value, false});
}

MISUSE(plant_wrong_type, plant(tea, gem_string("score"), gem_string("7")))
MISUSE(plant_no_default, plant(tea, gem_string("score"), gem_nil()))
MISUSE(plant_wrong_id, plant(tea, gem_string("id"), gem_int(1)))
MISUSE(plant_lost_author,
       edit_make(&(struct edit){EDIT_REMOVE, transaction_current(), gem_get_object(gem_root(), "users"),
                                gem_get(ann, "id"), gem_nil(), false}))
MISUSE(plant_shared_list, plant(tea, gem_string("tags"), gem_reference(words("a"))))
MISUSE(plant_no_index, gem_drop_index(posts(), "declared: tags[]"))
MISUSE(plant_other_dict, plant(gem_root(), gem_string("posts"), gem_int(1)))

static const struct test_misuse faults[] = {
    {plant_wrong_type, NULL, "in which score must be an integer"},
    {plant_no_default, NULL, "in which score is missing"},
    {plant_wrong_id, NULL, "in which id must be the key"},
    {plant_lost_author, NULL, "in which author must be a record of users"},
    {plant_shared_list, NULL, "is not the record's own"},
    {plant_no_index, NULL, "posts lacks its index \"tags\""},
    {plant_other_dict, NULL, "posts is not under the root"}};

START_TEST(verify_finds_a_planted_fault)
{
    set_up(GEM_SNAPSHOT);
    faults[_i].body(NULL);
    test_commit();

    struct test_outcome outcome = GEMPOOL(test_repository(), "verify");
    ASSERT_CONTAINS(outcome.out, faults[_i].text);
    ck_assert_int_eq(outcome.status, 1);
}

START_TEST(collections_survive_an_export)
{
    struct test_home *other = test_home_new();
    const char *file = test_format("%s/export", test_folder());

    set_up(GEM_SNAPSHOT);
    gem_set(gem_root(), "gone", new_user("bo"));
    gem_delete(gem_get_object(gem_root(), "gone"));
    test_commit();
    test_write_file(file, GEMPOOL_OK(test_repository(), "export"));
    GEMPOOL_OK(other, "import", file);
    ASSERT_CONTAINS(GEMPOOL_OK(other, "verify"), "found no damage");

    gem_session *session = gem_login(other->path);
    ck_assert_str_eq(all_of(tagged("b"), "title"), "tea");
    test_raises(bad_element, NULL, GEM_VALIDATION_ERROR, "must be text");
    ck_assert_int_gt(gem_get_int(new_user("cy"), "id"),
                     gem_get_int(gem_get_object(gem_root(), "gone"), "id"));
    gem_logout(session);
}

START_TEST(changes_to_a_list_keep_no_old_versions_of_its_record)
{
    set_up(GEM_SNAPSHOT);
    gem_set(tea, "title", test_format("%100000s", "long"));

    size_t before = gem_space_used();
    for (int i = 0; i < 100; i++)
        gem_set(tags(), 0, test_format("%d", i));
    ck_assert_uint_lt(gem_space_used(), before + 500000);
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("collections/records");
    TCase *tests = test_case(suite, "records");

    tcase_add_test(tests, a_record_is_an_object_under_its_id_with_its_defaults_and_times);
    tcase_add_test(tests, any_change_sets_updated_at);
    tcase_add_test(tests, a_write_that_breaks_the_declaration_raises_and_changes_nothing);
    tcase_add_test(tests, text_from_outside_is_converted);
    tcase_add_test(tests, a_list_belongs_to_one_record_and_is_checked_and_indexed_as_it_changes);
    tcase_add_test(tests, ids_rise_from_commit_to_commit_and_cause_no_conflict);
    tcase_add_test(tests, deleting_refuses_cascades_or_clears);
    tcase_add_loop_test(tests, a_deletion_races_with_a_new_ref_under_either_isolation, 0, 4);
    tcase_add_loop_test(tests, a_new_ref_does_not_race_with_a_change_of_its_record, 0, 2);
    tcase_add_loop_test(tests, verify_finds_a_planted_fault, 0, sizeof faults / sizeof *faults);
    tcase_add_test(tests, collections_survive_an_export);
    tcase_add_test(tests, changes_to_a_list_keep_no_old_versions_of_its_record);
    return suite;
}

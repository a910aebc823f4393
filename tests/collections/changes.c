/* Changing a declaration, and adopting a dict. */
#include "db/collections/access.h"
#include "db/collections/own.h"
#include "db/collections/prepare.h"
#include "db/collections/services.h"
#include "db/objects/table.h"
#include "tests/collections/blog.h"

static gem_object *note;

static gem_declaration *notes(void)
{
    gem_declaration *declaration = gem_declare_collection("notes");

    gem_declare_field(declaration, "title", "string");
    return declaration;
}

static void declare_first(void)
{
    gem_declaration *declaration = notes();

    gem_declare_field(declaration, "excerpt", "string");
    gem_declare_index(declaration, "excerpt");
}

static void set_up(void)
{
    rivals_login(GEM_SNAPSHOT);
    declare_first();
    blog_apply();
    note = gem_create("notes", GEM_FIELD("title", "one"), GEM_FIELD("excerpt", "x"));
    gem_create("notes", GEM_FIELD("title", "two"), GEM_FIELD("excerpt", "x"));
    rivals_catch_up();
}

/* As in a gem that started before the last change. */
static void be_old_code(void)
{
    declare_first();
    own_named("notes")->applied = true;
}

MISUSE(apply, gem_apply_declarations())
MISUSE(set_excerpt, gem_set(note, "excerpt", "y"))

START_TEST(a_new_field_gets_its_default_in_stored_records_and_in_the_old_codes)
{
    set_up();

    gem_declaration *next = notes();
    gem_declare_field(next, "excerpt", "string");
    gem_declare_field(next, "stars", "integer", .default_value = gem_int(3));
    gem_declare_field(next, "tags", "list", .of = "string", .default_json = "[\"new\"]");
    gem_declare_index(next, "tags, stars");

    gem_value updated = gem_get(note, "updated_at");
    blog_apply();
    ck_assert(gem_equal(gem_get(note, "updated_at"), updated));
    ck_assert_str_eq(all_of(gem_where(gem_select("notes"), "tags", "has", "new"), "stars"), "3 3");
    ck_assert_ptr_null(gem_index(gem_get_object(gem_root(), "notes"), "declared: excerpt"));
    be_old_code();

    gem_object *late = gem_create("notes", GEM_FIELD("title", "three"), GEM_FIELD("excerpt", "z"));
    ck_assert_int_eq(gem_get_int(late, "stars"), 3);
    ck_assert_str_eq(keys_of(gem_scan(late)), "id created_at updated_at title excerpt");
    ck_assert_str_eq(all_of(gem_where(gem_select("notes"), "excerpt", "=", "z"), "title"), "three");
    test_commit();
    assert_verifies();
}

static void declare_renamed(const char *name, const char *was)
{
    gem_declaration *next = notes();

    gem_declare_field(next, name, "string", .was = was);
    gem_declare_index(next, name);
}

START_TEST(a_renamed_field_keeps_its_data_for_new_code_and_old)
{
    set_up();
    declare_renamed("summary", "excerpt");
    blog_apply();
    gem_set(note, "summary", "new");
    test_raises(set_excerpt, NULL, GEM_USAGE_ERROR, "did you mean summary?");
    ck_assert_str_eq(keys_of(gem_scan(note)), "id created_at updated_at title summary");
    ck_assert_str_eq(all_of(gem_order(gem_select("notes"), "summary"), "summary"), "new x");
    test_commit();

    be_old_code();
    ck_assert_str_eq(gem_get_string(note, "excerpt"), "new");
    set_excerpt(NULL);
    test_commit();

    declare_renamed("summary", NULL);
    blog_apply();
    declare_renamed("abstract", "summary");
    blog_apply();
    ck_assert_str_eq(gem_get_string(note, "abstract"), "y");

    gem_declaration *reuse = notes();
    gem_declare_field(reuse, "abstract", "string");
    gem_declare_field(reuse, "excerpt", "integer", .optional = true);
    test_raises(apply, NULL, GEM_USAGE_ERROR, "abstract has the data that was stored as excerpt");
    declare_first();
    blog_apply();
    ck_assert_str_eq(all_of(gem_select("notes"), "excerpt"), "y x");
}

START_TEST(a_was_that_comes_too_late_is_refused)
{
    set_up();
    gem_declare_field(notes(), "summary", "string", .optional = true);
    blog_apply();
    declare_renamed("summary", "excerpt");
    test_raises(apply, NULL, GEM_USAGE_ERROR, "copy the values in a migration");
}

START_TEST(a_field_that_the_code_drops_keeps_its_data)
{
    set_up();
    notes();
    blog_apply();
    test_raises(set_excerpt, NULL, GEM_USAGE_ERROR, "no field");
    gem_set(note, "title", "changed");

    gem_object *bare = gem_create("notes", GEM_FIELD("title", "bare"));
    test_commit();
    be_old_code();
    set_excerpt(NULL);
    test_commit();

    declare_first();
    test_raises(apply, NULL, GEM_USAGE_ERROR, "excerpt is required");
    gem_set(bare, "excerpt", "z");
    test_commit();
    blog_apply();
    ck_assert_str_eq(all_of(gem_select("notes"), "excerpt"), "y x z");
}

START_TEST(a_declaration_that_the_records_do_not_meet_names_them_and_changes_nothing)
{
    set_up();

    const char *before = strchr(GEMPOOL_OK(test_repository(), "export"), '\n');
    long long id = gem_get_int(note, "id");
    gem_declare_field(notes(), "excerpt", "integer");
    test_raises(apply, NULL, GEM_USAGE_ERROR,
                test_format("2 stored records of notes do not fit its declaration: in record %lld, excerpt "
                            "must be an integer",
                            id));
    gem_declare_field(notes(), "excerpt", "string", .unique = true);
    test_raises(apply, NULL, GEM_USAGE_ERROR, test_format("under the keys %lld and ", id));
    gem_declare_field(notes(), "shelf", "string", .unique = true, .default_value = gem_string("top"));
    test_raises(apply, NULL, GEM_USAGE_ERROR, "the same shelf comes again");
    gem_declare_field(notes(), "summary", "string", .optional = true, .was = "exerpt");
    test_raises(apply, NULL, GEM_USAGE_ERROR, "did you mean excerpt?");
    gem_declare_field(notes(), "owner", "ref", .to = "user", .optional = true);
    test_raises(apply, NULL, GEM_USAGE_ERROR, "\"user\", which is no collection");
    ck_assert_str_eq(strchr(GEMPOOL_OK(test_repository(), "export"), '\n'), before);
}

static const char *take_steps(struct preparation *preparation, int most)
{
    const char *failure = NULL;

    for (bool more = true; more && failure == NULL && most-- > 0;) {
        more = preparation_step(preparation, 1, &failure);
        failure = failure != NULL ? test_format("%s", failure) : NULL;
        test_commit();
    }
    return failure;
}

START_TEST(a_record_that_old_code_spoils_after_the_check_brings_the_old_declaration_back)
{
    set_up();

    gem_declaration *strict = notes();
    gem_declare_field(strict, "excerpt", "string", .max = gem_int(1));

    struct preparation *preparation = preparation_new(test_context());
    ck_assert_ptr_null(take_steps(preparation, 2));
    be_old_code();
    IN(second, gem_set(note, "excerpt", "too long"), test_commit());
    IN(third, gem_set(note, "excerpt", "longer still"));
    own_named("notes")->replaced = true;
    strict->replaced = false;
    IN(first, gem_abort());
    ASSERT_CONTAINS(take_steps(preparation, 100), "excerpt must have at most 1 character");

    be_old_code();
    gem_set(note, "excerpt", "long again");
    ck_assert_str_eq(gem_explain(gem_where(gem_select("notes"), "excerpt", "=", "x")),
                     "reads part of the index \"excerpt\"");
}

START_TEST(a_writer_that_began_before_the_change_is_refused)
{
    set_up();
    IN(second, gem_create("notes", GEM_FIELD("title", "late"), GEM_FIELD("excerpt", "too long")));
    gem_declare_field(notes(), "excerpt", "string", .max = gem_int(1));
    IN(first, gem_apply_declarations());
    IN(second, ck_assert(!gem_commit()));
}

static gem_object *plain(gem_object *object, const char *slot, gem_value value)
{
    gem_set(object, slot, value);
    return object;
}

/* Users by their names, one of them a dict as format 1 stored {}; and posts in a list. */
static void store_plain_blog(void)
{
    gem_object *users =
        plain(gem_new_dict(), "ann", gem_reference(plain(gem_new_dict(), "name", gem_string("ann"))));
    gem_object *posts = object_new(GEM_ARRAY | TRAIT_TABLE | TRAIT_PART, NULL);
    gem_object *shared = words("a b");

    for (int i = 0; i < 3; i++) {
        note = plain(gem_new_object("Post"), "title", gem_string(test_format("p%d", i)));
        gem_add(posts,
                plain(plain(plain(note, "author", gem_get(users, "ann")), "tags", gem_reference(shared)),
                      "legacy", gem_int(i)));
    }
    gem_set(gem_root(), "users", users);
    gem_set(gem_root(), "posts", posts);
    gem_new_index(posts, "by title", "title");
    rivals_catch_up();
}

START_TEST(dicts_are_adopted_with_their_keys_as_ids)
{
    rivals_login(GEM_SNAPSHOT);
    store_plain_blog();
    declare_users();
    declare_posts();
    if (_i == 0)
        blog_apply();
    ck_assert_str_eq(all_of(gem_where(gem_select("posts"), "author", "=", "ann"), "id"), "1 2 3");
    ck_assert_ptr_eq(gem_record("posts", 3), note);
    ck_assert_str_eq(gem_class_of(note), "Post");
    ck_assert_str_eq(gem_get_string(gem_record("users", "ann"), "id"), "ann");
    gem_add(gem_get_object(note, "tags"), "c");
    gem_set(note, "title", "a");
    ck_assert_str_eq(all_of(gem_where(gem_select("posts"), "tags", "has", "c"), "legacy"), "2");
    ck_assert_str_eq(keys_of(gem_scan(gem_index(gem_get_object(gem_root(), "posts"), "by title"))), "3 1 2");
    ck_assert_int_gt(gem_get_int(new_post("new", gem_record("users", "ann"), 0), "id"), 3);
    test_commit();
    assert_verifies();

    ck_assert(gem_drop_collection("posts") && gem_drop_collection("users") && !gem_drop_collection("users"));
    gem_set(note, "anything", 1);
    gem_set(gem_root(), "users", 1);
    test_commit();
    assert_verifies();
}

START_TEST(a_dict_that_cannot_be_adopted_stays_as_it_was)
{
    rivals_login(GEM_SNAPSHOT);
    store_plain_blog();
    if (_i == 0)
        gem_set(note, "author", gem_new_object("User"));
    else
        gem_set(gem_get_object(gem_root(), "posts"), "again", _i == 1 ? gem_reference(note) : gem_int(7));
    test_commit();

    const char *before = strchr(GEMPOOL_OK(test_repository(), "export"), '\n');
    declare_users();
    declare_posts();
    test_raises(apply, NULL, GEM_USAGE_ERROR,
                (const char *[]){"in record 3, author must be a record of users", "also under another key",
                                 "in record \"again\", it must be a table"}[_i]);
    ck_assert_str_eq(strchr(GEMPOOL_OK(test_repository(), "export"), '\n'), before);
}

MISUSE(no_type, gem_declare_field(data, "a", "int"))
MISUSE(own_id, gem_declare_field(data, "id", "integer"))
MISUSE(twice, gem_declare_field(data, "title", "text"))
MISUSE(bad_name, gem_declare_field(data, "a b", "text"))
MISUSE(no_target, gem_declare_field(data, "a", "ref"))
MISUSE(bad_default, gem_declare_field(data, "a", "integer", .min = gem_int(1), .default_value = gem_int(0)))
MISUSE(misspelt_index, gem_declare_index(data, "titel"))

START_TEST(a_declaration_that_cannot_work_raises_where_it_is_made)
{
    static const struct test_misuse misuses[] = {{no_type, GEM_USAGE_ERROR, "did you mean integer?"},
                                                 {own_id, GEM_USAGE_ERROR, "every record has"},
                                                 {twice, GEM_USAGE_ERROR, "two fields"},
                                                 {bad_name, GEM_USAGE_ERROR, "letters, digits"},
                                                 {no_target, GEM_USAGE_ERROR, "needs to"},
                                                 {bad_default, GEM_USAGE_ERROR, "must be at least 1"},
                                                 {misspelt_index, GEM_USAGE_ERROR, "did you mean title?"}};
    gem_declaration *declaration = notes();

    ASSERT_MISUSES(misuses, declaration);
    gem_declare_field(declaration, "a", "text");
}

START_TEST(a_small_table_is_checked_before_it_is_adopted)
{
    rivals_login(GEM_SNAPSHOT);
    store_plain_blog();

    gem_object *ann = plain(gem_get_object(note, "author"), "visits", gem_int(1));
    gem_object *users =
        plain(object_new(GEM_OBJECT | TRAIT_TABLE | TRAIT_PART, TABLE_CLASS), "ann", gem_reference(ann));
    gem_set(gem_root(), "users", plain(users, "bo", gem_reference(gem_new_object("User"))));
    test_commit();
    declare_users();
    declare_posts();
    test_raises(apply, NULL, GEM_USAGE_ERROR, "in record \"bo\", name is required");
    ck_assert(!gem_has(ann, "id"));
    gem_remove(users, "bo");
    test_commit();
    blog_apply();
    ck_assert_str_eq(all_of(gem_where(gem_select("posts"), "author", "=", "ann"), "id"), "1 2 3");
    ASSERT_CONTAINS(collections_as_json(), "\"visits\"");
}

/* Begins to adopt one note, and stops once the declaration is stored. */
static struct preparation *begin_adopting(gem_declaration *declaration, const char *slot, gem_object *value)
{
    note = plain(plain(gem_new_dict(), "title", gem_string("one")), slot, gem_reference(value));
    gem_set(gem_root(), declaration->name, plain(gem_new_dict(), "one", gem_reference(note)));
    test_commit();

    struct preparation *preparation = preparation_new(test_context());
    while (!collection_exists(declaration->name))
        ck_assert_ptr_null(take_steps(preparation, 1));
    rivals_catch_up();
    return preparation;
}

START_TEST(an_adoption_conflicts_with_a_change_to_what_it_takes)
{
    gem_declaration *declaration = notes();
    const char *failure = NULL;

    rivals_login(GEM_SNAPSHOT);
    gem_declare_field(declaration, "tags", _i / 2 == 0 ? "json" : "list",
                      .of = _i / 2 == 0 ? NULL : "string");

    gem_object *tags = words("a");
    struct preparation *preparation = begin_adopting(declaration, "tags", tags);
    IN(second, _i / 2 == 2 ? gem_set(note, "unseen", 1) : gem_add(tags, "b"));
    IN(first, preparation_step(preparation, 1, &failure));
    ck_assert_ptr_nonnull(gem_collection_of(note));
    IN(_i % 2 == 0 ? first : second, test_commit());
    IN(_i % 2 == 0 ? second : first, ck_assert(!gem_commit()));
}

START_TEST(an_adoption_refuses_a_writer_that_replaces_the_dict)
{
    rivals_login(GEM_SNAPSHOT);
    gem_set(gem_root(), "notes", gem_new_dict());
    rivals_catch_up();
    IN(second, gem_set(gem_root(), "notes", gem_new_dict()));
    notes();
    IN(first, gem_apply_declarations());
    IN(second, ck_assert(!gem_commit()));
}

START_TEST(a_deletion_during_an_adoption_deals_with_every_ref)
{
    blog_open(GEM_SNAPSHOT);

    gem_object *ann = new_user("ann");
    gem_declaration *declaration = notes();
    gem_declare_field(declaration, "owner", "ref", .to = "users", .on_delete = "clear");

    struct preparation *preparation = begin_adopting(declaration, "owner", ann);
    IN(first, gem_delete(ann));
    IN(second,
       gem_set(gem_get_object(gem_root(), "notes"), "two",
               plain(plain(gem_new_object("Note"), "title", gem_string("two")), "owner", gem_reference(ann))),
       test_commit());
    IN(first, ck_assert(!gem_commit()), gem_abort(), gem_delete(ann), test_commit());
    ck_assert_ptr_null(take_steps(preparation, 100));
    ck_assert_str_eq(all_of(gem_where_missing(gem_select("notes"), "owner", true), "title"), "one two");
    assert_verifies();
}

static const char *fake_hash(const char *password)
{
    return test_format("$argon2(%s)", password);
}

static void declare_secret(const char *type)
{
    gem_declare_field(notes(), "excerpt", type);
}

static const char *assigned(const char *value)
{
    gem_set(note, "excerpt", value);
    return gem_get_string(note, "excerpt");
}

START_TEST(a_password_is_hashed_once_whichever_code_sets_it)
{
    set_up();
    collection_services.hash_password = fake_hash;
    declare_secret("password");
    /* As a migration would, for passwords that were stored as they came. */
    gem_query *all = gem_select("notes");
    for (gem_object *each; (each = gem_query_next(all)) != NULL;)
        gem_set(each, "excerpt", gem_get(each, "excerpt"));
    test_commit();
    blog_apply();
    ck_assert_str_eq(assigned("$argon2(x)"), "$argon2(x)");

    be_old_code();
    ck_assert_str_eq(assigned("$argon2(a)"), "$argon2(a)");
    test_raises(set_excerpt, NULL, GEM_VALIDATION_ERROR, "must be a password's hash");

    own_named("notes")->replaced = true;
    ck_assert_str_eq(assigned("$argon2(b)"), "$argon2(b)");
    ck_assert_str_eq(assigned("c"), "$argon2(c)");
    test_commit();

    declare_secret("string");
    blog_apply();
    declare_secret("password");
    own_named("notes")->applied = true;
    ck_assert_str_eq(assigned("d"), "$argon2(d)");
    ck_assert(field_of_record(note, gem_string("excerpt")).is_private);
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("collections/changes");
    TCase *tests = test_case(suite, "changes");

    tcase_add_test(tests, a_new_field_gets_its_default_in_stored_records_and_in_the_old_codes);
    tcase_add_test(tests, a_renamed_field_keeps_its_data_for_new_code_and_old);
    tcase_add_test(tests, a_was_that_comes_too_late_is_refused);
    tcase_add_test(tests, a_field_that_the_code_drops_keeps_its_data);
    tcase_add_test(tests, a_declaration_that_the_records_do_not_meet_names_them_and_changes_nothing);
    tcase_add_test(tests, a_record_that_old_code_spoils_after_the_check_brings_the_old_declaration_back);
    tcase_add_test(tests, a_writer_that_began_before_the_change_is_refused);
    tcase_add_loop_test(tests, dicts_are_adopted_with_their_keys_as_ids, 0, 2);
    tcase_add_loop_test(tests, a_dict_that_cannot_be_adopted_stays_as_it_was, 0, 3);
    tcase_add_test(tests, a_declaration_that_cannot_work_raises_where_it_is_made);
    tcase_add_test(tests, a_small_table_is_checked_before_it_is_adopted);
    tcase_add_loop_test(tests, an_adoption_conflicts_with_a_change_to_what_it_takes, 0, 6);
    tcase_add_test(tests, an_adoption_refuses_a_writer_that_replaces_the_dict);
    tcase_add_test(tests, a_deletion_during_an_adoption_deals_with_every_ref);
    tcase_add_test(tests, a_password_is_hashed_once_whichever_code_sets_it);
    return suite;
}

/* Declared collections behind nginx: restarts with changed declarations while requests go on, and types. */
#include "tests/lua/serving.h"

#define ROUTES(field)                                                                                        \
    "gem.route('POST', '/add', function()\n"                                                                 \
    "  local pet = Pets:create { " field " = 'x' }\n"                                                        \
    "  pet." field " = pet." field " .. 'y'\n"                                                               \
    "  return Pets:where('id', pet.id):where('" field "', 'xy'):first() or error 'lost'\n"                   \
    "end)\n"                                                                                                 \
    "gem.route('GET', '/first', function() return Pets:first() end)\n"

#define FIRST_FIELDS "fields = { name = 'string', colour = { 'string', default = 'red' } }"

enum {
    PETS = 2500 /* too many for an index to be filled at once */
};

static void write_app(const char *declaration, const char *rest)
{
    test_write_file(site_file("app.lua"),
                    test_format("local gem = require 'gempool'\n"
                                "local Pets = %s%s%s\n%s",
                                declaration != NULL ? "gem.collection('pets', { " : "nil",
                                declaration != NULL ? declaration : "", declaration != NULL ? " })" : "",
                                rest));
}

static const char *shell(const char *code)
{
    return GEMPOOL_OK(site.home, "shell", "-e", test_format("local Pets = gem.collection 'pets'; %s", code));
}

static void serve_pets(void)
{
    write_app(FIRST_FIELDS, ROUTES("name"));
    site_serve(test_home_new(), site_file("app.lua"), 2, NULL);
    shell(test_format("for n = 1, %d do Pets:create { name = 'pet ' .. n } end; assert(gem.commit())", PETS));
}

static void add_pet(struct load *load, struct http_client *client, unsigned *seed)
{
    struct http_reply reply = http_ask(client, "POST /add");

    (void)seed;
    if (reply.status != 200)
        load_fail(load, reply);
}

/* Returns how many records the requests made. */
static long restart_under_load(struct test_outcome *outcome)
{
    struct load *load = load_start(site.home->http_port, 2, 20000, add_pet);

    load_await(load, 10);
    *outcome = GEMPOOL(site.home, "restart", SITE_NAME);
    return load_stop(load);
}

static long restart_well(void)
{
    struct test_outcome outcome;
    long added = restart_under_load(&outcome);

    test_succeeded(outcome, "restart");
    GEMPOOL_OK(site.home, "verify");
    return added;
}

static const char *first_pet(void)
{
    return http_ok(http_ask(site.client, "GET /first"));
}

START_TEST(a_new_field_a_rename_and_a_removal_are_right_while_gems_overlap)
{
    serve_pets();
    write_app("fields = { title = { 'string', was = 'name' }, legs = { 'integer', default = 4 } },"
              "indexes = { 'legs', 'title' }",
              ROUTES("title"));

    long added = restart_well();
    ck_assert_str_eq(
        shell("return Pets:count(), Pets:where('legs', 4):count(), Pets:where('title', 'xy'):count()"),
        test_format("%ld\t%ld\t%ld\n", PETS + added, PETS + added, added));
    ASSERT_CONTAINS(first_pet(), "\"legs\":4,\"title\":\"pet 1\"}");
    ck_assert_ptr_null(strstr(first_pet(), "colour"));

    write_app("fields = { name = 'string', colour = { 'string', default = 'blue' } }", ROUTES("name"));
    restart_well();
    ASSERT_CONTAINS(first_pet(), "\"colour\":\"red\",\"name\":\"pet 1\"}");
}
END_TEST

static const struct {
    const char *declaration;
    const char *complaint;
} misfits[] = {{"fields = { name = { 'string', max = 7 } }", "name must have at most 7 characters"},
               {"fields = { name = 'string', owner = 'string' }", "owner is required"},
               {"fields = { name = 'string', colour = { 'string', unique = true } }", "colour"},
               {"fields = { name = { 'string', uniq = true } }", "did you mean unique?"}};

START_TEST(a_declaration_that_does_not_fit_fails_the_restart_and_the_old_code_goes_on)
{
    struct test_outcome outcome;

    serve_pets();
    write_app(misfits[_i].declaration, ROUTES("name"));
    restart_under_load(&outcome);
    ck_assert_int_ne(outcome.status, 0);
    ASSERT_CONTAINS(outcome.err, misfits[_i].complaint);
    ASSERT_CONTAINS(http_ok(http_ask(site.client, "POST /add")), "\"colour\":\"red\",\"name\":\"xy\"}");
}
END_TEST

START_TEST(a_migration_fills_a_new_required_field)
{
    serve_pets();
    write_app("fields = { name = 'string', size = 'integer' }",
              "gem.migration('sizes', function() for pet in Pets:each() do pet.size = #pet.name end end)\n"
              "gem.route('GET', '/first', function() return Pets:first() end)\n");
    GEMPOOL_OK(site.home, "restart", SITE_NAME);
    ASSERT_CONTAINS(first_pet(), "\"name\":\"pet 1\",\"size\":5}");
    ck_assert_str_eq(shell("return Pets:where('size', gem.missing):count()"), "0\n");
}
END_TEST

#define PLAIN_PETS                                                                                           \
    "gem.migration('pets', function(root)\n"                                                                 \
    "  root.pets = gem.dict()\n"                                                                             \
    "  for n = 1, 2500 do root.pets[n] = { name = 'pet ' .. n, unseen = n } end\n"                           \
    "end)\n"

START_TEST(a_migration_that_misses_a_record_is_undone_and_the_old_code_goes_on)
{
    serve_pets();
    write_app(
        "fields = { name = 'string', size = 'integer' }",
        "gem.migration('sizes', function() for pet in Pets:offset(1):each() do pet.size = 1 end end)\n");
    ASSERT_CONTAINS(GEMPOOL(site.home, "restart", SITE_NAME).err, "1 stored record of pets does not fit");
    ASSERT_CONTAINS(first_pet(), "\"name\":\"pet 1\"");
}
END_TEST

START_TEST(a_dict_is_adopted_while_the_old_code_adds_to_it)
{
    write_app(NULL, PLAIN_PETS "gem.route('POST', '/add', function()\n"
                               "  gem.root.pets[gem.random_token()] = { name = 'xy' }\n"
                               "  return true\n"
                               "end)\n");
    site_serve(test_home_new(), site_file("app.lua"), 2, NULL);
    write_app(FIRST_FIELDS ", indexes = { 'name' }", PLAIN_PETS ROUTES("name"));

    long added = restart_well();
    ASSERT_CONTAINS(first_pet(), "{\"id\":1,");
    ASSERT_CONTAINS(first_pet(), "\"colour\":\"red\",\"name\":\"pet 1\"}");
    ck_assert_str_eq(shell("return Pets:where('colour', 'red'):count(), Pets:where('name', 'xy'):count()"),
                     test_format("%ld\t%ld\n", PETS + added, added));
}
END_TEST

static struct http_reply post_form(const char *path, const char *form)
{
    http_send(site.client, test_format("POST %s", path), "", form);
    return http_receive(site.client);
}

START_TEST(a_handler_in_c_takes_the_listed_fields_of_a_form)
{
    site_serve(test_home_new(), test_built("tests/lua/.libs/notes.so"), 1, NULL);

    const char *note = http_ok(post_form("/notes", "text=tea&owner=you&origin=x"));
    const char *path = test_format("/notes/%ld", number_in_text(note, "id"));
    ASSERT_CONTAINS(note, "Z\",\"text\":\"tea\",\"stars\":null,\"owner\":\"me\"}");
    ASSERT_CONTAINS(http_ok(post_form(path, "stars=3&text=no")), "\"text\":\"tea\",\"stars\":3,");

    struct http_reply reply = post_form("/notes", "stars=6");
    ck_assert_int_eq(reply.status, 422);
    ck_assert_str_eq(reply.body, "{\"error\":\"stars must be at most 5; text is required\","
                                 "\"fields\":{\"stars\":\"must be at most 5\",\"text\":\"is required\"}}");
}
END_TEST

START_TEST(the_types_have_the_collections_of_the_home)
{
    site_serve(test_home_new(), test_source("tests/lua/collections/blog.lua"), 1, NULL);

    const char *types = GEMPOOL_OK(site.home, "types");
    ASSERT_CONTAINS(types, "---@field public readers users.Record[]\n");
    ASSERT_CONTAINS(types, "---@field public due? number\n");
    ASSERT_CONTAINS(types, "---@field first fun(self: posts.Query): posts.Record?\n");
    ASSERT_CONTAINS(types, "users.Collection\nfunction gem.collection(");
    test_write_file(site_file("types.lua"), types);
    GEMPOOL_OK(site.home, "shell", site_file("types.lua"));
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("lua/changes");
    TCase *tests = test_case(suite, "changes");

    tcase_add_test(tests, a_new_field_a_rename_and_a_removal_are_right_while_gems_overlap);
    tcase_add_loop_test(tests, a_declaration_that_does_not_fit_fails_the_restart_and_the_old_code_goes_on, 0,
                        sizeof misfits / sizeof misfits[0]);
    tcase_add_test(tests, a_migration_fills_a_new_required_field);
    tcase_add_test(tests, a_migration_that_misses_a_record_is_undone_and_the_old_code_goes_on);
    tcase_add_test(tests, a_dict_is_adopted_while_the_old_code_adds_to_it);
    tcase_add_test(tests, a_handler_in_c_takes_the_listed_fields_of_a_form);
    tcase_add_test(tests, the_types_have_the_collections_of_the_home);
    return suite;
}

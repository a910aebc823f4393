/* `gempool space` and `gempool path`: what takes the room, and what keeps it. */
#include <inttypes.h>

#include "db/objects/system_objects.h"
#include "tests/control/data/ledger.h"

static struct test_home *home;

static void log_in(void)
{
    home = test_repository();
    test_login(GEM_SNAPSHOT);
}

static char *id_text(gem_object *object)
{
    return test_format("%" PRIu64, gem_id(object));
}

static const char *row(const char *json, const char *class_name)
{
    const char *found = strstr(json, test_format("\"class\":\"%s\"", class_name));

    ck_assert_msg(found != NULL, "no %s in %s", class_name, json);
    return found;
}

START_TEST(space_counts_each_class_and_garbage_apart)
{
    gem_object *photos = test_publish("photos", gem_new_array());

    for (int i = 0; i < 10; i++) {
        gem_object *photo = gem_new_object("Photo");
        gem_set(photo, "data", test_format("%0100000d", i));
        gem_add(photos, photo);
    }
    gem_set(gem_root(), "odd", gem_new_object("\033[31m"));
    gem_pop(photos);
    ledger_write(0, 1000);

    char *json = GEMPOOL_OK(home, "space", "--json");
    ck_assert_int_eq(number_in_text(row(json, "Photo"), "objects"), 9);
    /* The key, the kind, the class, the slot's name, and its value. */
    ck_assert_int_eq(number_in_text(row(json, "Photo"), "bytes"), 9L * (8 + 2 + 8 + 7 + 100005));
    ck_assert_int_eq(number_in_text(row(json, "Array"), "records"), 2 + 9);
    ck_assert(row(json, "Photo") < row(json, "Dict") && row(json, "Dict") < row(json, "Array"));
    ck_assert_int_eq(number_in_text(strstr(json, "\"largest\""), "id"), gem_id(ledger()));
    ck_assert_int_gt(number_in_text(json, "log.*"), 0);

    gem_pop(photos);
    test_commit();
    ck_assert_int_eq(number_in_text(row(GEMPOOL_OK(home, "space", "--json"), "(garbage)"), "objects"), 1);
    GEMPOOL_OK(home, "collect");

    char *table = GEMPOOL_OK(home, "space");
    ASSERT_CONTAINS(table, "8            8          800240  Photo\n");
    ck_assert(strstr(table, "garbage") == NULL && strchr(table, '\033') == NULL);
}
END_TEST

START_TEST(path_shows_a_shortest_way_through_every_kind)
{
    gem_object *dict = test_publish("the \"shop\"", gem_new_dict());
    gem_object *chain[] = {gem_new_array(), gem_new_queue(), gem_new_bag(), test_box(0), test_box(1)};
    gem_object *detour = test_box(0);

    gem_set(gem_root(), "a detour", detour);
    gem_set(dict, 7, chain[0]);
    gem_add(chain[0], dict);
    for (int i = 0; i < 3; i++)
        gem_add(chain[i], chain[i + 1]);
    gem_set(chain[3], "owner", chain[4]);
    for (int i = 0; i < 5; i++) {
        gem_set(detour, "value", test_box(0));
        detour = gem_get_object(detour, "value");
    }
    gem_set(detour, "value", chain[4]);
    test_commit();
    ck_assert_str_eq(GEMPOOL_OK(home, "path", id_text(chain[4])),
                     test_format("the root\n  [\"the \\\"shop\\\"\"] -> Dict %s\n  [7] -> Array %s\n"
                                 "  [1] -> Queue %s\n  (an element) -> Bag %s\n  (an element) -> Box %s\n"
                                 "  .owner -> Box %s\n",
                                 id_text(dict), id_text(chain[0]), id_text(chain[1]), id_text(chain[2]),
                                 id_text(chain[3]), id_text(chain[4])));
    ck_assert_str_eq(GEMPOOL_OK(home, "path", "1"), "the root\n");
}
END_TEST

START_TEST(path_tells_what_else_keeps_an_object_or_that_nothing_does)
{
    gem_object *part = system_object("shop", "task ids", gem_new_dict);
    gem_object *box = test_publish("box", test_box(0));

    ASSERT_CONTAINS(GEMPOOL_OK(home, "path", id_text(part)), "the applications' parts\n  [\"shop\"] -> Dict");
    gem_remove(gem_root(), "box");
    test_commit();
    ASSERT_REFUSED(GEMPOOL(home, "path", id_text(box)), "nothing leads to object");
    ASSERT_REFUSED(GEMPOOL(home, "path", "18446744073709551615"), "there is no object");
    ck_assert_int_eq(GEMPOOL(home, "path", "12x").status, 2);
    ck_assert_int_eq(GEMPOOL(home, "path", "18446744073709551616").status, 2);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("space");
    TCase *tests = test_case(suite, "space");

    tcase_add_checked_fixture(tests, log_in, NULL);
    tcase_add_test(tests, space_counts_each_class_and_garbage_apart);
    tcase_add_test(tests, path_shows_a_shortest_way_through_every_kind);
    tcase_add_test(tests, path_tells_what_else_keeps_an_object_or_that_nothing_does);
    return suite;
}
